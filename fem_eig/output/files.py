"""Saving a spectrum in the format that a path's extension names."""

import json
from pathlib import Path
from typing import Any

from fem_eig.output.archive import write_archive
from fem_eig.output.tables import as_json
from fem_eig.output.vtk import write_vtu
from fem_eig.output.writing import atomically, require_writable
from fem_eig.spectrum import Spectrum

CSV_FORMAT = 1


def _write_text(spectrum: Spectrum, path: Path, text: str) -> None:
    with atomically(spectrum._grid.comm, path) as writer:
        writer.append_on_root(lambda file: file.write(text.encode()))


def _write_json(spectrum: Spectrum, path: Path) -> None:
    _write_text(spectrum, path, json.dumps(as_json(spectrum), indent=1) + "\n")


def _write_csv(spectrum: Spectrum, path: Path) -> None:
    columns = (spectrum.values, spectrum.errors, spectrum.lower, spectrum.upper)
    lines = ["k,value,error,lower,upper,converged,format"]
    for k in range(len(spectrum)):
        numbers = ["" if column is None else repr(float(column[k])) for column in columns]
        lines.append(
            ",".join(
                [str(spectrum._first + k + 1), *numbers, json.dumps(spectrum.converged), str(CSV_FORMAT)]
            )
        )
    _write_text(spectrum, path, "\n".join(lines) + "\n")


WRITERS = {".csv": _write_csv, ".json": _write_json, ".vtu": write_vtu, ".femeig": write_archive}


def save(spectrum: Spectrum, path: Any) -> None:
    """Collective."""
    target = require_writable(spectrum._grid.comm, path, WRITERS)
    WRITERS[target.suffix.lower()](spectrum, target)
