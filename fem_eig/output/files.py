"""Saving a result in the format that a path's extension names."""

import json
from pathlib import Path
from typing import Any

from fem_eig.output.archive import write_archive
from fem_eig.output.result import Result
from fem_eig.output.tables import as_json
from fem_eig.output.vtk import write_vtu
from fem_eig.output.writing import require_writable, write_file

CSV_FORMAT = 1


def _write_text(result: Result, path: Path, text: str) -> None:
    write_file(result._comm, path, lambda file, _: file.write(text.encode()))


def _write_json(result: Result, path: Path) -> None:
    _write_text(result, path, json.dumps(as_json(result), indent=1) + "\n")


def _write_csv(result: Result, path: Path) -> None:
    columns = (result.values, result.errors, result.lower, result.upper)
    lines = ["k,value,error,lower,upper,converged,format"]
    for k in range(len(result)):
        numbers = ["" if column is None else repr(float(column[k])) for column in columns]
        lines.append(
            ",".join([str(result._first + k + 1), *numbers, json.dumps(result.converged), str(CSV_FORMAT)])
        )
    _write_text(result, path, "\n".join(lines) + "\n")


WRITERS = {".csv": _write_csv, ".json": _write_json, ".vtu": write_vtu, ".femeig": write_archive}


def save(result: Result, path: Any) -> None:
    """Write the result with the one of `WRITERS` that the path's extension names. Collective."""
    target = require_writable(result._comm, path, WRITERS)
    WRITERS[target.suffix.lower()](result, target)
