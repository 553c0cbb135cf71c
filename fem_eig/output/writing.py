"""Writing a file whole or not at all, from arrays that stay spread over the ranks."""

import contextlib
import os
import secrets
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO, Any

from fem_eig.errors import InputError, brief
from fem_eig.runtime.parallel import Comm, collective, on_root

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def _cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. Choose a path in an existing, writable folder."
    )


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

    def attempt() -> None:
        try:
            if target.is_dir():
                raise IsADirectoryError(0, "it is a folder")
            if target.exists() and not os.access(target, os.W_OK):
                raise PermissionError(0, "it is read-only")
            trial = _beside(target.resolve())
            trial.touch()
            trial.unlink()
        except OSError as error:
            raise _cannot_write(target, error) from None

    on_root(comm, attempt)
    return target


class Writer:
    """A file that rank 0 has open. Every method is collective, and raises on all ranks."""

    def __init__(self, comm: Comm, path: Path) -> None:
        self._comm, self._path = comm, path
        self.file: IO[bytes]

    def do(self, action: Callable[[], object]) -> None:
        """Run an action on rank 0."""
        with collective(self._comm):
            try:
                if self._comm.rank == 0:
                    action()
            except OSError as error:
                raise _cannot_write(self._path, error) from None

    def in_rank_order(self, piece: bytes, write: Callable[[bytes], object]) -> None:
        """Pass each rank's piece to `write` on rank 0, which holds only one at a time."""
        comm, most = self._comm, 2**28
        for source, size in enumerate(comm.allgather(len(piece))):
            for start in range(0, size, most):
                part = piece[start : start + most]
                if source and comm.rank == source:
                    comm.send(part, 0)
                if source and comm.rank == 0:
                    part = comm.recv(source=source)
                self.do(lambda part=part: write(part))  # type: ignore[misc]


@contextlib.contextmanager
def atomically(comm: Comm, path: Path) -> Iterator[Writer]:
    """Write under another name, and give the file its own only once it is complete."""
    target, writer = path.resolve(), Writer(comm, path)
    partial = _beside(target)

    def finish() -> None:
        writer.file.flush()
        os.fsync(writer.file.fileno())
        os.replace(partial, target)

    writer.do(lambda: setattr(writer, "file", open(partial, "wb")))  # noqa: SIM115 - closed below
    try:
        yield writer
        writer.do(finish)
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                writer.file.close()
            partial.unlink(missing_ok=True)
