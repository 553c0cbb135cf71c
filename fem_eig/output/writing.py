"""Writing a file whole or not at all, from arrays that stay spread over the ranks."""

import contextlib
import os
import secrets
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

from fem_eig.errors import InputError, brief
from fem_eig.runtime.parallel import Comm, collective, exscan, on_root

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


@contextlib.contextmanager
def _refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose a path in an existing, writable folder "
            "that every rank can reach."
        ) from None


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")


def require_writable(comm: Comm, path: Any, suffixes: Collection[str]) -> Path:
    """The path, if it has one of the extensions and a file can be made there. Collective."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a path, not {brief(path)}.")
    target = Path(os.path.expanduser(path))
    if target.suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot tell what to write to {target}: end the name in one of {', '.join(suffixes)}."
        )

    @_refusing(target)
    def attempt() -> None:
        if target.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(0, "it is read-only")
        trial = _beside(target.resolve())
        trial.touch()
        trial.unlink()

    on_root(comm, attempt)
    return target


class Writer:
    """A growing file, to which each rank writes for itself. Methods are collective, and raise on all."""

    def __init__(self, comm: Comm, path: Path, partial: Path) -> None:
        self._comm, self._path, self._partial = comm, path, partial
        self.size = 0

    def append(self, piece: bytes) -> None:
        """Add every rank's piece, in rank order."""
        self._write(
            self.size + exscan(self._comm, len(piece)), (lambda file: file.write(piece)) if piece else None
        )

    def append_on_root(self, write: Callable[[IO[bytes]], object]) -> None:
        """Add what a function writes, which only rank 0 calls."""
        self._write(self.size, write if self._comm.rank == 0 else None)

    def _write(self, position: int, write: Callable[[IO[bytes]], object] | None) -> None:
        with collective(self._comm), _refusing(self._path):
            if write is not None:
                with open(self._partial, "r+b") as file:
                    file.seek(position)
                    write(file)
                    file.flush()
                    os.fsync(file.fileno())
                    position = file.tell()
        self.size = self._comm.allreduce(position, MPI.MAX)


@contextlib.contextmanager
def atomically(comm: Comm, path: Path) -> Iterator[Writer]:
    """Write under another name, and give the file its own only once it is complete."""
    target = path.resolve()
    partial = comm.bcast(_beside(target))
    try:
        on_root(comm, _refusing(path)(partial.touch))
        yield Writer(comm, path, partial)
        on_root(comm, _refusing(path)(lambda: os.replace(partial, target)))
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                partial.unlink()
