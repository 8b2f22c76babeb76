"""Forms assembled to plain arrays and sparse matrices over the owned degrees of freedom."""

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..linalg.sparse import SparseMatrix, local_rows
from ..runtime.parallel import Array, Indices, total
from .nodes import Nodes
from .region import Region


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of degrees of freedom that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def assemble_scalar(form: ufl.Form) -> float:
    """Assemble a functional over all ranks."""
    compiled = fem.form(form)
    return total(compiled.mesh.comm, fem.assemble_scalar(compiled))


def assemble_vector(form: ufl.Form, space: fem.FunctionSpace) -> Array:
    """Assemble a linear form on `space`, which UFL may have simplified to nothing."""
    if not form.arguments():
        return np.zeros(owned_size(space))
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: owned_size(space)].copy()


def assemble_matrix(
    form: ufl.Form, rows: Indices | None = None, columns: Indices | None = None
) -> SparseMatrix:
    """Assemble a bilinear form, and keep the given owned rows and columns, or all."""
    matrix = fem_petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    comm = matrix.comm.tompi4py()
    if rows is not None or columns is not None:
        selections = [
            PETSc.IS().createGeneral(
                (np.arange(*span) if chosen is None else chosen + span[0]).astype(PETSc.IntType),
                comm=matrix.comm,
            )
            for chosen, span in (
                (rows, matrix.getOwnershipRange()),
                (columns, matrix.getOwnershipRangeColumn()),
            )
        ]
        whole, matrix = matrix, matrix.createSubMatrix(*selections)
        for item in (whole, *selections):
            item.destroy()
    result = SparseMatrix(comm, local_rows(matrix), matrix.local_size[1])
    matrix.destroy()
    return result


def nodal_weights(nodes: Nodes, region: Region) -> Array:
    """The integral over `region` of each node's basis function."""
    test = ufl.TestFunction(nodes.space)
    component = test[(0,) * len(nodes.shape)] if nodes.shape else test
    integrals = assemble_vector(region.integral(component), nodes.space)
    return integrals[nodes.indices * nodes.block_size]
