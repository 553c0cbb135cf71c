"""Importing the package beside DOLFINx."""

import pytest
from launching import ROOT, python

import fem_eig
from fem_eig import errors


def test_dolfinx_may_be_imported_later_and_mpi_waits_until_then():
    run = python(
        "-c", "import sys, fem_eig; assert 'mpi4py.MPI' not in sys.modules; from dolfinx import mesh"
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("has_metadata", [True, False])
def test_an_old_dolfinx_is_named(tmp_path, has_metadata):
    (tmp_path / "dolfinx").mkdir()
    (tmp_path / "dolfinx" / "__init__.py").write_text("__version__ = '0.9.0'")
    if has_metadata:
        (tmp_path / "fenics_dolfinx-0.9.0.dist-info").mkdir()
    script = "import fem_eig" if has_metadata else "from fem_eig import solve"
    run = python("-c", script, PYTHONPATH=f"{tmp_path}:{ROOT}")
    assert "ImportError: fem_eig needs DOLFINx 0.11, but this is DOLFINx 0.9.0" in run.stderr


def test_a_solver_error_can_be_caught_by_its_public_name():
    assert "SolverError" in fem_eig.__all__
    assert fem_eig.SolverError is errors.SolverError
