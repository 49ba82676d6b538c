"""`python -m pcrlb_jax` is the `pcrlb` command."""

from pcrlb_jax._cli import main

raise SystemExit(main())
