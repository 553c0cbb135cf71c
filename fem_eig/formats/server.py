"""The child process behind `Worker`. It runs as a script, so as not to load DOLFINx and MPI."""

import os
import pickle
import pkgutil
import sys
import threading
import time
from typing import Any


def parse(path: str, file_format: str) -> Any:
    """As `meshio.read`, which prints and exits where this raises."""
    from meshio._helpers import reader_map

    return reader_map[file_format](path)


def limit_sizes(centres: Any, sizes: Any, growth: float) -> None:
    """Keep gmsh's cells below sizes (n,) at centres (n, 3), plus `growth` times the distance from there."""
    import gmsh

    def limit(_dim: int, _tag: int, x: float, y: float, z: float, size: float) -> float:
        return min(size, (sizes + growth * ((centres - (x, y, z)) ** 2).sum(axis=1) ** 0.5).min())

    if len(sizes):
        gmsh.model.mesh.setSizeCallback(limit)
    else:
        gmsh.model.mesh.removeSizeCallback()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _serve() -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for stream in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
    sys.path[:] = pickle.load(requests)
    while requests.peek(1):
        name, arguments, keywords = pickle.load(requests)
        try:
            module, _, attribute = name.partition(".")
            result = pkgutil.resolve_name(f"{module}:{attribute}")(*arguments, **keywords)
            reply = pickle.dumps((result, None))
        except Exception as error:
            reply = pickle.dumps((None, str(error) or type(error).__name__))
        replies.write(reply)
        replies.flush()


if __name__ == "__main__":
    _serve()
