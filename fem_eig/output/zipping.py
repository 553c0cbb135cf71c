"""Uncompressed zip files of .npy arrays, of which each rank writes, checks and reads only its share."""

import io
import math
import os
import zipfile
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import IO

import numpy as np
from mpi4py import MPI

from fem_eig.output.writing import atomically
from fem_eig.runtime.parallel import Array, Comm, collective, exscan, local_range

_POLYNOMIAL, _ONE = 0xEDB88320, 1 << 31
"""CRC-32's, and the polynomial 1; the highest bit stands for the lowest power."""


def _times(a: int, b: int) -> int:
    product = 0
    for power in range(32):
        product ^= b * bool(a & _ONE >> power)
        b = b >> 1 ^ _POLYNOMIAL * (b & 1)
    return product


def _checksum(comm: Comm, piece: bytes) -> int:
    """The CRC-32 of all ranks' pieces in a row: each byte that follows a piece multiplies its own by x^8."""
    following = comm.allreduce(len(piece)) - exscan(comm, len(piece)) - len(piece)
    own, factor = zlib.crc32(piece), _ONE >> 8
    while following:
        own = _times(own, factor) if following & 1 else own
        factor, following = _times(factor, factor), following >> 1
    return comm.allreduce(own, MPI.BXOR)


def write_zip(comm: Comm, path: Path, texts: Mapping[str, str], arrays: Mapping[str, Array]) -> None:
    """Rank 0's texts, and as NAME.npy each array's rows from all ranks in order. Collective."""
    with atomically(comm, path) as writer:
        members = []
        for name, rows in arrays.items():
            dtype, head = "<f8" if rows.dtype.kind == "f" else "<i8", io.BytesIO()
            shape = (comm.allreduce(len(rows)), *rows.shape[1:])
            np.lib.format.write_array_header_1_0(
                head, {"descr": dtype, "fortran_order": False, "shape": shape}
            )
            piece = head.getvalue() * (comm.rank == 0) + rows.astype(dtype).tobytes()
            member = zipfile.ZipInfo(f"{name}.npy")
            member.header_offset, member.CRC = writer.size, _checksum(comm, piece)
            member.file_size = member.compress_size = comm.allreduce(len(piece))
            writer.append(member.FileHeader(zip64=True) * (comm.rank == 0) + piece)
            members.append(member)

        def finish(file: IO[bytes]) -> None:
            with zipfile.ZipFile(file, "w") as archive:
                archive.infolist().extend(members)
                for name, text in texts.items():
                    archive.writestr(name, text)

        writer.append_on_root(finish)


def read_arrays(comm: Comm, path: Path, texts: Collection[str]) -> dict[str, Array]:
    """An even share of each member's rows, texts aside. Raises BadZipFile if one is damaged. Collective."""
    with collective(comm), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename not in texts]
    arrays = {}
    for member in members:
        with collective(comm), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            own = local_range(comm, member.file_size)
            file.seek(own.start)
            piece = file.read(len(own))
        if _checksum(comm, piece) != member.CRC:
            raise zipfile.BadZipFile(f"{member.filename} is damaged")
        with collective(comm), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            own, row_bytes = local_range(comm, shape[0]), math.prod(shape[1:]) * dtype.itemsize
            file.seek(own.start * row_bytes, os.SEEK_CUR)
            rows = np.frombuffer(file.read(len(own) * row_bytes), dtype)
            arrays[member.filename.removesuffix(".npy")] = rows.reshape(len(own), *shape[1:]).copy()
    return arrays
