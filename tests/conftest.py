import gc
import signal

import pytest
from hypothesis import settings
from mpi4py import MPI

import fem_eig.geometry  # noqa: F401 - loads the stack in the order that it needs

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=200)
settings.load_profile("seeded")

comm = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def synchronised():
    """Destructors are collective, so under MPI they must run at the same point on every rank."""
    yield
    if comm.size > 1:
        gc.collect()
        comm.barrier()


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return comm.bcast(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def _hear_interrupts():
    """A shell starts background jobs with SIGINT ignored, and the package respects that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
