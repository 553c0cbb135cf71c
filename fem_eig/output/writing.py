"""Writing a file whole or not at all, from data that is spread over the ranks."""

import contextlib
import errno
import os
import secrets
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from fem_eig.errors import InputError, brief
from fem_eig.runtime.parallel import Comm, collective, on_root

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


@contextlib.contextmanager
def _temporary_file(path: Path) -> Iterator[Path]:
    """A hidden name in the folder of `path`, removed afterwards. An OSError becomes an InputError."""
    target = path.resolve()
    # Most file systems allow names of 255 bytes.
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        yield temporary
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = (
            "Make room, or choose another disk"
            if is_full
            else "Choose a path in an existing, writable folder"
        )
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {cure}.") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def require_writable(comm: Comm, path: Any, suffixes: Collection[str]) -> Path:
    """Check a path that the user gave, before any work is spent on it. Collective.

    Args:
        comm: The ranks that will write.
        path: What the user gave.
        suffixes: The extensions allowed, in lower case with their dot.

    Returns:
        The path, with `~` expanded.

    Raises:
        InputError: If it has another extension, or no file can be made there.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a path, not {brief(path)}.")
    target = Path(os.path.expanduser(path))
    if target.suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot tell what to write to {target}: end the name in one of {', '.join(suffixes)}."
        )

    def try_writing() -> None:
        with _temporary_file(target) as temporary:
            if target.is_dir():
                raise IsADirectoryError(0, "it is a folder")
            if target.exists() and not os.access(target, os.W_OK):
                raise PermissionError(0, "it is read-only")
            temporary.touch()

    on_root(comm, try_writing)
    return target


def write_file(
    comm: Comm, path: Path, write: Callable[[IO[bytes], Iterator[Any]], object], parts: Sequence[Any] = ()
) -> None:
    """Let rank 0 write under another name, and give the file its own once it is complete. Collective.

    Args:
        comm: The ranks that hold the data.
        path: The file.
        write: Rank 0 calls it with the open file, and an iterator over the first part of each rank, then
            the second of each, and so on. They arrive one at a time, so no rank holds the whole.
        parts: This rank's data. Every rank has as many parts.

    Raises:
        InputError: On every rank, if the file cannot be written. An older file is then left as it was.
    """
    private = comm.Dup()  # So that no message of the user's is taken for a part.
    with collective(comm), contextlib.ExitStack() as cleanup:
        cleanup.callback(private.Free)
        if comm.rank > 0:
            for part in parts:
                private.ssend(part, 0)
            return
        received = (private.recv(source=rank) if rank else own for own in parts for rank in range(comm.size))
        # After a failure, the other ranks are still waiting to send.
        cleanup.callback(lambda: [None for _ in received])
        with _temporary_file(path) as temporary:
            with open(temporary, "wb") as file:
                write(file, received)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path.resolve())
