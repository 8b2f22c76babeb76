import gc
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """A temporary folder that is the same on every rank."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(autouse=True)
def _synchronise(comm):
    """Free distributed objects at the same point on every rank."""
    yield
    gc.collect()
    comm.barrier()


@pytest.fixture(autouse=True, scope="module")
def _freeze():
    """Spare the collection after each test a walk through all that earlier modules imported."""
    gc.collect()
    gc.freeze()
