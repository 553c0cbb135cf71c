"""The `fem-eig` command. DOLFINx and MPI are imported only once there is work for them."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence

from fem_eig import gallery
from fem_eig.cli.arguments import parse_arguments
from fem_eig.cli.console import BAD_INPUT, DONE, FAILED, NO_RESULT, abandon_output, print_once
from fem_eig.errors import InputError, SolverError
from fem_eig.runtime.stack import load_stack


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status. Collective."""
    # The solver keeps BLAS to one thread; starting the others would only cost time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"fem-eig: warning: {message}", file=sys.stderr
            )
            arguments = parse_arguments(argv)
            if arguments.command == "gallery":
                return _print_gallery(arguments.name)
            load_stack()
            from fem_eig.cli import commands

            return getattr(commands, arguments.command)(arguments)
    except InputError as error:
        print_once(f"fem-eig: error: {error}", sys.stderr)
        return BAD_INPUT
    except SolverError as error:
        print_once(f"fem-eig: failed: {error}", sys.stderr)
        return FAILED
    except KeyboardInterrupt as interrupt:  # The commands give it the signal's number, if this rank got one.
        print_once(NO_RESULT, sys.stderr)
        return 128 + (next(iter(interrupt.args), None) or signal.SIGINT)
    except BrokenPipeError:
        abandon_output()
        return FAILED


def _print_gallery(name: str | None) -> int:
    if name:
        print_once(gallery.path(name).read_text().rstrip())
    else:
        width = max(map(len, gallery.names()))
        print_once("\n".join(f"{name:{width}}  {gallery.title(name)}" for name in gallery.names()))
    return DONE
