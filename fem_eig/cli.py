"""The `fem-eig` command. DOLFINx and MPI are imported only once there is work for them."""

import argparse
import json
import os
import re
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import fem_eig
from fem_eig import gallery
from fem_eig.errors import InputError, SolverError, unknown
from fem_eig.options import OPTIONS

DONE, FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 1, 2, 3, 130
"""The exit statuses."""

_DIM_HELP = "of a closed surface in a file: 3 is the solid inside it"


class _Parser(argparse.ArgumentParser):
    """A parser that raises InputError in place of exiting, and prints on one rank only."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that -1e-3 is no flag.

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if _is_first_rank():
            super()._print_message(message, file)


def _is_first_rank() -> bool:
    """Tell whether this is rank 0. Before MPI is loaded, the launcher's variables say."""
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parser() -> _Parser:
    parser = _Parser(
        prog="fem-eig",
        description="Eigenvalues of elliptic operators to a stated tolerance. Runs under mpirun as it is.",
        epilog="Exit status: 0 done, 2 bad input, 3 not converged (the result is still printed).",
    )
    parser.add_argument("--version", action="version", version=f"fem-eig {fem_eig.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    solve = commands.add_parser(
        "solve", help="solve a problem", description="Flags override the problem file."
    )
    solve.set_defaults(run=_solve)
    solve.add_argument(
        "source", metavar="SOURCE", help="a problem file, a gallery name, or a mesh or CAD file"
    )
    for name, option in OPTIONS.items():
        if option.arguments == 0:
            solve.add_argument(_flag(name), action=argparse.BooleanOptionalAction, help=option.help)
        else:
            solve.add_argument(_flag(name), nargs=2 if option.arguments == 2 else None, help=option.help)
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
    listing.set_defaults(run=_gallery)
    listing.add_argument("name", metavar="NAME", nargs="?")

    info = commands.add_parser("info", help="describe a mesh or CAD file: its groups, and what was skipped")
    info.set_defaults(run=_info)
    info.add_argument("source", metavar="FILE")
    info.add_argument("--dim", help=_DIM_HELP)
    return parser


def _print_once(text: str, stream: Any = None) -> None:
    if _is_first_rank():
        print(text, file=stream or sys.stdout, flush=True)


def _gallery(arguments: argparse.Namespace) -> int:
    if arguments.name:
        _print_once(gallery.path(arguments.name).read_text().rstrip())
    else:
        width = max(map(len, gallery.names()))
        _print_once("\n".join(f"{name:{width}}  {gallery.title(name)}" for name in gallery.names()))
    return DONE


def _read_problem(arguments: argparse.Namespace) -> "fem_eig.Problem":
    """Build the problem in a problem file, a gallery entry or a mesh file. Flags override its [domain]."""
    from fem_eig.problem.files import build_problem, read_tables  # isort: skip
    from mpi4py import MPI

    from fem_eig.formats import SUFFIXES

    comm, source, path = MPI.COMM_WORLD, arguments.source, Path(arguments.source)
    if not path.suffix and not comm.bcast(os.path.isfile(path)):
        if source.lower() not in gallery.names():
            raise unknown("file or gallery problem", source, gallery.names())
        path = gallery.path(source)
    if path.name.lower().endswith(SUFFIXES):
        tables: dict[str, Any] = {"domain": {"file": path.name}, "operator": {}, "boundary": {}, "solve": {}}
    else:
        tables = read_tables(path, comm)
    cells, size = getattr(arguments, "cells", None), getattr(arguments, "size", None)
    if cells or size:  # Either flag replaces both keys, which exclude each other.
        tables["domain"] = {
            key: value for key, value in tables["domain"].items() if key not in ("cells", "size")
        }
    flags = {"cells": cells[0] if cells and len(cells) == 1 else cells, "size": size, "dim": arguments.dim}
    tables["domain"] = tables["domain"] | {key: value for key, value in flags.items() if value is not None}
    return build_problem(tables, path.parent, comm)


def _info(arguments: argparse.Namespace) -> int:
    from fem_eig.formats import describe

    _print_once(describe(_read_problem(arguments).domain))
    return DONE


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse now what could not be written after the solve."""
    from mpi4py import MPI

    from fem_eig.output.files import WRITERS
    from fem_eig.output.writing import PICTURE_SUFFIXES, require_writable

    for path in arguments.output:
        require_writable(MPI.COMM_WORLD, path, WRITERS)
    if arguments.plot:
        require_writable(MPI.COMM_WORLD, arguments.plot, PICTURE_SUFFIXES)


def _solve(arguments: argparse.Namespace) -> int:
    from fem_eig.driver import solve
    from fem_eig.output.tables import as_json

    _check_outputs(arguments)
    began = time.perf_counter()
    problem = _read_problem(arguments)
    start = fem_eig.load(arguments.start) if arguments.start else None
    reading = time.perf_counter() - began
    options = {name: getattr(arguments, name) for name in OPTIONS}
    spectrum = solve(problem, **options, start=start, progress=not arguments.quiet)
    spectrum.seconds = {**spectrum.seconds, "total": spectrum.seconds["total"] + reading, "reading": reading}
    _print_once(json.dumps(as_json(spectrum)) if arguments.json else str(spectrum))
    for path in arguments.output:
        spectrum.save(path)
    if arguments.plot:
        spectrum.plot(path=arguments.plot)
    return DONE if spectrum.converged else NOT_CONVERGED


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status. Collective."""
    # The solver keeps BLAS to one thread; starting the others would only cost time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"fem-eig: warning: {message}", file=sys.stderr
            )
            parser = _parser()
            arguments, rest = parser.parse_known_args(argv)
            if rest and rest[0].startswith("--"):
                extras = ["cells", "size", "dim", "start", "json", "plot", "output", "quiet"]
                raise unknown("flag", rest[0], map(_flag, [*OPTIONS, *extras]))
            if rest:
                parser.error(f"unexpected {' '.join(rest)}")
            return arguments.run(arguments)
    except InputError as error:
        _print_once(f"fem-eig: error: {error}", sys.stderr)
        return BAD_INPUT
    except SolverError as error:
        _print_once(f"fem-eig: failed: {error}", sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        _print_once("fem-eig: interrupted before any step had finished.", sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
