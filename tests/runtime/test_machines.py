"""Caches that cannot hold code, spaces that PETSc cannot number, and limits on memory."""

import os
import resource
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from mpi4py import MPI

from fem_eig import InputError
from fem_eig.runtime import compiler, indices
from fem_eig.runtime.memory import available_bytes


@pytest.mark.parametrize("flag", ["ST_RDONLY", "ST_NOEXEC"])
def test_a_cache_that_cannot_hold_code_gives_way_to_a_folder_that_can(tmp_path, monkeypatch, flag):
    if not hasattr(os, flag):
        pytest.skip("This system does not report it.")
    allowed = tmp_path / "allowed"
    allowed.mkdir()
    monkeypatch.setenv("FEM_EIG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(allowed))
    assert compiler.cache_folder().parent == tmp_path / "cache"
    monkeypatch.setattr(
        os,
        "statvfs",
        lambda folder: SimpleNamespace(f_flag=0 if Path(folder) == allowed else getattr(os, flag)),
    )
    assert compiler.cache_folder().parent == allowed
    monkeypatch.delenv("XDG_RUNTIME_DIR")
    with pytest.raises(InputError, match=r"noexec\. Set FEM_EIG_CACHE"):
        compiler.cache_folder()


def test_rows_are_counted_over_all_ranks_and_entries_on_each():
    most = indices.LARGEST_INDEX
    indices.require_indices(most, 4 * most, 4)
    with pytest.raises(InputError, match=r"entries on a rank.*more ranks"):
        indices.require_indices(most, 4 * most, 3)
    with pytest.raises(InputError, match=r"unknowns.*64-bit"):
        indices.require_indices(most + 1, most + 1, 1000)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_each_ulimit_on_memory_counts(monkeypatch, kind):
    limit = psutil.Process().memory_info().vms
    monkeypatch.setattr(
        resource, "getrlimit", lambda asked: [limit if asked == kind else resource.RLIM_INFINITY]
    )
    assert available_bytes(MPI.COMM_SELF) < limit
