"""Layouts of the office that one might choose by hand, as control regions. All is collective."""

import numpy as np
import ufl
from common import Array
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc


def area_of(domain: sc.Domain, result: sc.Result) -> float:
    """The area of a layout in m²."""
    own = fem.assemble_scalar(fem.form(result.support * domain.dx())).real
    return domain.mesh.comm.allreduce(own)


def layouts(domain: sc.Domain, area: float) -> dict[str, ufl.Measure]:
    """Two even grids of round heaters and a strip along the façade, each of at least this area."""
    mesh, comm = domain.mesh, domain.mesh.comm
    cellwise = fem.functionspace(mesh, ("DG", 0))
    owned = cellwise.dofmap.index_map.size_local
    centres = cellwise.tabulate_dof_coordinates()[:, :2]
    form = fem.form(ufl.conj(ufl.TestFunction(cellwise)) * domain.dx("floor"))
    areas = fem.assemble_vector(form).array[:owned].real
    room = np.concatenate(comm.allgather(mesh.geometry.x[:, :2])).max(axis=0)

    def nearest(distances: Array) -> ufl.Measure:
        everywhere = np.concatenate(comm.allgather(np.c_[distances[:owned], areas]))
        radii, sizes = everywhere[np.argsort(everywhere[:, 0])].T
        radius = radii[np.searchsorted(np.cumsum(sizes), area * (1 - 1e-12))]
        cells = domain.cells("floor")
        cells = cells[distances[cellwise.dofmap.list[cells, 0]] <= radius]
        tags = dmesh.meshtags(mesh, 2, cells, 1)
        return ufl.Measure("dx", mesh, subdomain_data=tags, subdomain_id=1)

    def grid(columns: int, rows: int) -> ufl.Measure:
        spacing = room / (columns, rows)
        return nearest(np.linalg.norm(centres % spacing - spacing / 2, axis=1))

    strip = nearest(centres[:, 1])
    return {"grid of 4 × 3": grid(4, 3), "grid of 7 × 6": grid(7, 6), "strip at the façade": strip}
