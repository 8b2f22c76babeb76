"""The interfaces of DOLFINx versions that may not be installed, as mocks."""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import pytest
from dolfinx import mesh as dmesh

from dolfinx_sparsectl.runtime import compat
from dolfinx_sparsectl.runtime.errors import InputError


def create_fan(comm, triangles):
    """Triangles that share one edge."""
    cells = np.array([[0, 1, 2 + i] for i in range(triangles)])
    points = np.vstack([np.zeros(3), np.ones(3), np.eye(3)])
    own = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    return compat.create_mesh(comm, cells[own], points[own], element)


@pytest.mark.parametrize("triangles", [2, 3])
def test_the_ghost_mode_as_an_argument(comm, monkeypatch, triangles):
    def create_mesh(
        comm, cells, e, x, partitioner=None, ghost_mode=None, max_facet_to_cell_links=2
    ):
        return partitioner, ghost_mode, max_facet_to_cell_links

    monkeypatch.setattr(dmesh, "create_mesh", create_mesh)
    monkeypatch.delattr(dmesh, "create_cell_partitioner", raising=False)
    assert create_fan(comm, triangles) == (None, dmesh.GhostMode.shared_facet, triangles)


def test_a_version_without_joints_refuses_them_on_every_rank(comm, monkeypatch):
    monkeypatch.setattr(dmesh, "create_mesh", lambda comm, cells, x, e, partitioner: "a mesh")
    assert create_fan(comm, 2) == "a mesh"
    with pytest.raises(InputError, match=r"3 cells .* T-joints"):
        create_fan(comm, 3)


@dataclass(frozen=True)
class Wrapper:
    """Made anew at each access, and equal if it wraps the same map."""

    wrapped: object


@pytest.mark.parametrize("wrap", [lambda bare: bare, Wrapper])
def test_same_index_map(comm, wrap):
    one, twin = (dmesh.create_unit_square(comm, 2, 2).topology for _ in range(2))
    assert compat.same_index_map(wrap(one.index_map(0)), wrap(one.index_map(0)))
    assert not compat.same_index_map(wrap(one.index_map(0)), wrap(twin.index_map(0)))
