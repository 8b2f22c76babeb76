"""The matrix that takes a state to the values of a linear expression at some points."""

from typing import Any

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type

from ..linalg.scalars import Scalars
from ..linalg.sparse import SparseMatrix
from ..runtime import compat
from ..runtime.errors import InputError
from .complex_forms import with_build_scalars
from .forms import check_linear, is_single_valued
from .points import Spots
from .quadrature import check_pointwise
from .region import Region
from .state import StateSpace

# UFL's estimate of a degree grows without bound with each function that is no polynomial.
_HIGHEST_DEGREE = 8
# Values that are tabulated at once: 32 MiB of real numbers.
_CHUNK_ENTRIES = 2**22


def check_reads(reads: Any, space: StateSpace, region: Region, name: str) -> None:
    """Refuse an expression that has no value at a point of the region."""
    facet_terms = (ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)
    if isinstance(reads, ufl.core.expr.Expr) and extract_type(reads, facet_terms):
        raise InputError(
            f"Sensors cannot read a normal, a jump or one side of a facet, which {name} holds. "
            "Give Sensors a reads= without."
        )
    check_linear(reads, 1, space, region, name)
    check_pointwise(reads, name)
    if region.is_interior and not is_single_valued(reads):
        raise InputError(
            f"The region of Sensors has interior facets, so {name} must be continuous."
        )


def reading_matrix(space: StateSpace, reads: Any, spots: Spots) -> SparseMatrix:
    """A row for each component of `reads` at each of this rank's spots. Collective."""
    size, count = int(np.prod(reads.ufl_shape)), len(spots.cells)
    width = space.comm.allreduce(space.rows)
    whole = sp.csr_array((count * size, width))
    for part, block in enumerate(space.blocks):
        own = space.alone(reads, 1, part)
        if not extract_type(own, ufl.Argument):
            continue
        dofmap = block.dofmap
        names = np.append(np.arange(*dofmap.index_map.local_range), dofmap.index_map.ghosts)
        dofs = dofmap.list[spots.cells][:, :, None] * dofmap.bs + np.arange(dofmap.bs)
        nodes, components = np.divmod(
            dofs.reshape(count, dofs.shape[1] * dofmap.bs), dofmap.index_map_bs
        )
        columns = space.global_rows(part, names[nodes] * dofmap.index_map_bs + components)
        values = _basis_values(block, own, spots, columns.shape[1])
        starts = columns.shape[1] * np.arange(count * size + 1)
        entries = (values.ravel(), np.repeat(columns, size, axis=0).ravel(), starts)
        whole = whole + sp.csr_array(entries, shape=whole.shape)
    return SparseMatrix(space.comm, whole, space.rows)


def _basis_values(space: fem.FunctionSpace, reads: Any, spots: Spots, dofs: int) -> Scalars:
    """The values of `reads` for each basis function, of shape (spots, components, dofs of a cell).

    A compiled expression has fixed points, so `reads` is interpolated in each cell at its degree.
    """
    mesh, size = space.mesh, int(np.prod(reads.ufl_shape))
    bent = not mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    degree = estimate_total_polynomial_degree(expand_derivatives(reads)) + 3 * bent
    element = basix.create_element(
        basix.ElementFamily.P,
        mesh.basix_cell(),
        min(int(np.max(degree)), _HIGHEST_DEGREE),
        basix.LagrangeVariant.gll_warped,
        discontinuous=True,
    )
    expression = fem.Expression(with_build_scalars(reads, mesh), element.points, comm=mesh.comm)
    # DOLFINx cannot orient cells with two kinds of facet, nor build a space on them that needs it.
    if mesh.basix_cell().name not in ("prism", "pyramid"):
        compat.create_cell_permutations(mesh)
    whole = None
    if compat.orients_by_position(space) and len(spots.cells):
        whole = expression.eval(mesh, np.arange(spots.cells.max() + 1, dtype=np.int32))
    step, parts = max(1, _CHUNK_ENTRIES // (element.dim * size * dofs)), [np.empty((0, size, dofs))]
    for start in range(0, len(spots.cells), step):
        some = slice(start, start + step)
        cells = np.ascontiguousarray(spots.cells[some], dtype=np.int32)
        values = expression.eval(mesh, cells) if whole is None else whole[cells]
        values = values.reshape(len(cells), element.dim, size, dofs)
        table = element.tabulate(0, np.ascontiguousarray(spots.reference[some]))[0, :, :, 0]
        parts.append(np.einsum("np,npcd->ncd", table, values))
    return np.concatenate(parts)
