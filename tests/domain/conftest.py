import sys

import pytest


@pytest.fixture
def without_vtk(monkeypatch):
    monkeypatch.setitem(sys.modules, "vtkmodules", None)


@pytest.fixture
def noticed(comm, caplog):
    """Tells every rank whether rank 0 has logged some words."""
    return lambda words: comm.bcast(words in caplog.text)
