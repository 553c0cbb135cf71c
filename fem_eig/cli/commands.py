"""The commands that need FEniCSx: `solve` and `info`. Both are collective."""

import argparse
import contextlib
import json
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_eig import driver, gallery
from fem_eig.cli.console import BAD_INPUT, DONE, NOT_CONVERGED, print_once
from fem_eig.cli.delivery import Delivery
from fem_eig.errors import unknown
from fem_eig.formats import SUFFIXES, describe
from fem_eig.options import OPTIONS
from fem_eig.output.tables import as_json
from fem_eig.output.writing import PICTURE_SUFFIXES, require_writable
from fem_eig.problem.files import build_problem, read_tables
from fem_eig.problem.parameters import parse_settings
from fem_eig.problem.problem import Problem
from fem_eig.runtime.supervision import Supervisor, supervising
from fem_eig.spectrum import Spectrum, load


def solve(arguments: argparse.Namespace) -> int:
    """Solve, print the result and write the files. Returns the exit status."""

    def as_text(spectrum: Spectrum) -> str:
        return json.dumps(as_json(spectrum)) if arguments.json else str(spectrum)

    with (
        _supervise(arguments.source, not arguments.quiet) as supervisor,
        Delivery(MPI.COMM_WORLD, supervisor, as_text, arguments.output, arguments.plot) as delivery,
    ):
        began = time.perf_counter()
        problem = _read_problem(arguments)
        start = load(arguments.start) if arguments.start else None
        reading = time.perf_counter() - began
        options = {name: getattr(arguments, name) for name in OPTIONS}
        supervisor.show("solving")
        spectrum = driver.solve(problem, **options, start=start)
        spectrum.seconds |= {"total": spectrum.seconds["total"] + reading, "reading": reading}
        if not delivery.deliver(spectrum):
            return BAD_INPUT
    return DONE if spectrum.converged else NOT_CONVERGED


def info(arguments: argparse.Namespace) -> int:
    """Describe a domain, and draw it if asked. Returns the exit status."""
    target = arguments.plot and require_writable(MPI.COMM_WORLD, arguments.plot, PICTURE_SUFFIXES)
    with _supervise(arguments.source, True) as supervisor:
        domain = _read_problem(arguments).domain
        text = describe(domain)
        supervisor.watchdog.settle()
        print_once(text)
        if target:
            from fem_eig.output.plots import plot_boundaries  # Matplotlib is slow to load.

            supervisor.show(f"drawing {target}")
            plot_boundaries(domain, target)
    return DONE


@contextlib.contextmanager
def _supervise(source: str, show_progress: bool) -> Iterator[Supervisor]:
    """Supervise a command that begins by reading `source`, and keep warnings off its line of progress."""
    with supervising(MPI.COMM_WORLD, show_progress, is_command=True) as supervisor, warnings.catch_warnings():
        show = warnings.showwarning

        def settle_and_show(*warning: Any, **more: Any) -> None:
            supervisor.watchdog.settle()
            show(*warning, **more)

        warnings.showwarning = settle_and_show
        supervisor.show(f"reading {source}")
        try:
            yield supervisor
        except KeyboardInterrupt:
            raise KeyboardInterrupt(supervisor.signal) from None


def _read_problem(arguments: argparse.Namespace) -> Problem:
    """Build the problem in a problem file, a gallery entry or a mesh file. Flags override its tables."""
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
    flags = {key: getattr(arguments, key, None) for key in ("kind", "speed", "density")}
    tables["operator"] = tables["operator"] | {
        key: value for key, value in flags.items() if value is not None
    }
    return build_problem(tables, path.parent, comm, parse_settings(arguments.set))
