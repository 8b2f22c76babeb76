"""Differences between DOLFINx versions. Those that may not be installed are mocks."""

from dataclasses import dataclass
from types import SimpleNamespace

import basix.ufl
import cases
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh

from dolfinx_sparsectl.runtime import compat
from dolfinx_sparsectl.runtime.errors import InputError
from dolfinx_sparsectl.spaces.assembly import assemble_scalar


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


def test_ds_leaves_out_the_interior_facets_of_its_tag(comm):
    mesh = dmesh.create_unit_square(comm, 4, 4)
    facets = dmesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 0.5))
    ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, 1, np.sort(facets), 1))
    assert assemble_scalar(cases.constant(mesh, 1.0) * ds(1)) == pytest.approx(1)


def test_cell_permutations_have_a_method_of_their_own_in_0_12():
    calls = []
    topology = SimpleNamespace(
        create_entity_permutations=lambda dim: calls.append(dim),
        create_cell_permutations=lambda: calls.append("cells"),
    )
    compat.create_cell_permutations(SimpleNamespace(topology=topology))
    assert calls == ["cells"]
