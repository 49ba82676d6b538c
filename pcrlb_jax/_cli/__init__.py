"""The `pcrlb` command."""

import io
import os
import sys
from collections.abc import Sequence

import cyclopts

import pcrlb_jax as pcrlb
from pcrlb_jax._cli.bound import bound
from pcrlb_jax._cli.bracket import bracket
from pcrlb_jax._cli.calibrate import calibrate
from pcrlb_jax._cli.compare import compare
from pcrlb_jax._cli.sensitivity import sensitivity
from pcrlb_jax._util import is_out_of_memory

app = cyclopts.App(
    name="pcrlb",
    help="How well could any estimator know this hidden state?",
    version=pcrlb.__version__,
    default_parameter=cyclopts.Parameter(negative=()),
    result_action="return_value",
)
app.command(bound)
app.command(bracket)
app.command(calibrate)
app.command(compare)
app.command(sensitivity)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal has ± and é
    try:
        app(arguments)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (pcrlb.InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        print("error: Out of memory. Use fewer particles, records or steps.", file=sys.stderr)
        return 1
    return 0
