"""`python -m pcrlb_jax` is the `pcrlb` command."""

from pcrlb_jax._cli.launch import launch

raise SystemExit(launch())
