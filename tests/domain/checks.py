"""Measurements of a domain that need no compiled form."""

import basix
import numpy as np
from dolfinx import mesh as dmesh

from dolfinx_sparsectl.runtime import compat


def count(domain, entities, codimension=0):
    topology = domain.mesh.topology
    owned = topology.index_map(topology.dim - codimension).size_local
    return domain.mesh.comm.allreduce(int(np.sum(entities < owned)))


def volume(domain, *groups):
    """Integrate the Jacobian of the coordinate map over the owned cells of `groups`."""
    mesh, d = domain.mesh, domain.mesh.topology.dim
    shape = basix.CellType[mesh.topology.cell_name()]
    degree = mesh.ufl_domain().ufl_coordinate_element().degree
    element = basix.create_element(
        basix.ElementFamily.P, shape, degree, basix.LagrangeVariant.equispaced
    )
    points, weights = basix.make_quadrature(shape, 6)
    cells = domain.cells(*groups)
    cells = cells[cells < mesh.topology.index_map(d).size_local]
    x = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells]]
    jacobian = np.einsum("dqn,cng->cqdg", element.tabulate(1, points)[1:, :, :, 0], x)
    gram = np.linalg.det(jacobian @ jacobian.swapaxes(2, 3))
    return mesh.comm.allreduce(float(np.sum(np.sqrt(gram) * weights)))


def assert_facets_at(domain, group, x):
    """The group holds exactly the local facets, ghosts included, in the plane at `x`."""
    mesh, d = domain.mesh, domain.mesh.topology.dim - 1
    expected = dmesh.locate_entities(mesh, d, lambda p: np.isclose(p[0], x))
    found = domain.facets(group)
    assert found.dtype == np.int32
    assert mesh.comm.allreduce(int(not np.array_equal(found, np.sort(expected)))) == 0
    assert count(domain, found, 1) > 0
