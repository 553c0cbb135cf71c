"""The command's arguments."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import fem_eig
from fem_eig.cli.console import is_first_rank
from fem_eig.errors import InputError, unknown
from fem_eig.options import OPTIONS

_DIM_HELP = "of a closed surface in a file: 3 is the solid inside it"


class _Parser(argparse.ArgumentParser):
    """A parser that raises InputError in place of exiting, and prints on one rank only."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that -1e-3 is no flag.

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if is_first_rank():
            super()._print_message(message, file)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def create_parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    parser = _Parser(
        prog="fem-eig",
        description="Eigenvalues of elliptic operators to a stated tolerance. Runs under mpirun as it is.",
        epilog="Exit status: 0 done, 2 bad input, 3 not converged (the result is still printed), "
        "130 or 143 stopped by Ctrl-C or SIGTERM with no result.",
    )
    parser.add_argument("--version", action="version", version=f"fem-eig {fem_eig.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    solve = commands.add_parser(
        "solve", help="solve a problem", description="Flags override the problem file."
    )
    solve.set_defaults(command="solve")
    solve.add_argument(
        "source", metavar="SOURCE", help="a problem file, a gallery name, or a mesh or CAD file"
    )
    for name, option in OPTIONS.items():
        if option.arguments == 0:
            solve.add_argument(_flag(name), action=argparse.BooleanOptionalAction, help=option.help)
        else:
            solve.add_argument(_flag(name), nargs=2 if option.arguments == 2 else None, help=option.help)
    solve.add_argument("--kind", help="the equation: membrane, acoustic or plate")
    solve.add_argument("--speed", help="the speed of sound for --kind acoustic, in mesh units per second")
    solve.add_argument("--density", help="the density")
    solve.add_argument("--cells", nargs="+", help="boxes along each axis of a box's first mesh")
    solve.add_argument("--size", help="the cell size of the first mesh")
    solve.add_argument("--dim", help=_DIM_HELP)
    solve.add_argument("--start", metavar="FILE", help="reuse the mesh and modes of a saved .femeig result")
    solve.add_argument("--json", action="store_true", help="print the result as one JSON object")
    solve.add_argument("--plot", metavar="FILE", help="draw the modes (.png, .pdf, .svg)")
    solve.add_argument(
        "--output",
        metavar="FILE",
        action="append",
        default=[],
        help="save as .csv, .json, .vtu or .femeig; repeatable",
    )
    solve.add_argument("--quiet", action="store_true", help="show no progress")

    listing = commands.add_parser(
        "gallery", help="list the built-in problems, or print one as a problem file"
    )
    listing.set_defaults(command="gallery")
    listing.add_argument("name", metavar="NAME", nargs="?")

    info = commands.add_parser("info", help="describe a mesh or CAD file: its groups, and what was skipped")
    info.set_defaults(command="info")
    info.add_argument("source", metavar="FILE")
    info.add_argument("--dim", help=_DIM_HELP)
    info.add_argument("--plot", metavar="FILE", help="draw the boundaries with their names and numbers")
    for command in (solve, info):
        command.add_argument(
            "--set",
            metavar="NAME=VALUE",
            action="append",
            default=[],
            help="override one of the [parameters] of the problem file; repeatable",
        )
    return parser


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse a command line. Raises InputError, with the nearest flag if one is unknown."""
    parser = create_parser()
    arguments, rest = parser.parse_known_args(argv)
    if rest and rest[0].startswith("--"):
        names = [name for name in vars(arguments) if name not in ("command", "source", "name")]
        raise unknown("flag", rest[0], map(_flag, names))
    if rest:
        parser.error(f"unexpected {' '.join(rest)}")
    return arguments
