"""Forms assembled to plain arrays and sparse matrices over the owned degrees of freedom."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..linalg.scalars import COMPLEX_BUILD, Scalars, narrowed
from ..linalg.sparse import local_rows
from ..runtime import compat
from ..runtime.parallel import Array, Indices, largest, require, total
from .complex_forms import conjugated, is_multilinear, with_build_scalars
from .nodes import Nodes
from .region import Region
from .values import is_complex

_shared: ContextVar[dict[Hashable, tuple[fem.Form, ufl.Form]] | None] = ContextVar(
    "forms", default=None
)


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of degrees of freedom that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


@contextmanager
def sharing_forms() -> Iterator[None]:
    """During the block, bilinear forms that differ only in their Constants are loaded once."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


def _compile(form: ufl.Form) -> fem.Form:
    return fem.form(_prepared(form))


def _compile_bilinear(form: ufl.Form) -> tuple[fem.Form, Scalars | None]:
    """The compiled form, and the Constants to assemble it with if they may not be its own."""
    prepared, shared = _prepared(form), _shared.get()
    if shared is None:
        return fem.form(prepared), None
    # The signature has all of a form but the objects that hold its data.
    mesh = prepared.integrals()[0].ufl_domain().ufl_cargo()
    spaces = [argument.ufl_function_space() for argument in prepared.arguments()]
    tags = [integral.subdomain_data() for integral in prepared.integrals()]
    key = (prepared.signature(), *map(id, (mesh, *spaces, *tags, *prepared.coefficients())))
    if largest(mesh.comm, key not in shared):
        shared[key] = fem.form(prepared), prepared  # No other object may take those ids.
    values = [np.empty(0), *(constant.value.ravel() for constant in prepared.constants())]
    return shared[key][0], np.concatenate(values, dtype=PETSc.ScalarType)


def _owned_rows(matrix: la.MatrixCSR) -> sp.csr_array:
    """The summed rows of an assembled matrix without blocks, with global column numbers."""
    matrix.scatter_reverse()
    rows, columns = matrix.index_map(0), matrix.index_map(1)
    starts = matrix.indptr[: rows.size_local + 1]
    numbers = np.concatenate([np.arange(*columns.local_range), columns.ghosts])
    indices = numbers.astype(PETSc.IntType)[matrix.indices[: starts[-1]]]
    owned = (matrix.data[: starts[-1]].copy(), indices, starts.astype(PETSc.IntType))
    result = sp.csr_array(owned, shape=(rows.size_local, columns.size_global))
    result.sort_indices()
    return result


def _prepared(form: ufl.Form) -> ufl.Form:
    """The form as this build of DOLFINx takes it."""
    domain = form.integrals()[0].ufl_domain()
    if COMPLEX_BUILD and form.arguments() and not is_multilinear(form):
        require(
            domain.ufl_cargo().comm,
            not is_complex(form),
            "A form with complex data must conjugate its test function in every term: write "
            "ufl.inner(y, v) in place of y * v.",
        )
        form = conjugated(form)
    # DOLFINx reads the tags of each kind of integral from the first one.
    tags = {
        i.integral_type(): i.subdomain_data()
        for i in form.integrals()
        if i.subdomain_data() is not None
    }
    if "exterior_facet" in tags:
        tags["exterior_facet"] = compat.tags_for_ds(tags["exterior_facet"])
    integrals = [
        i.reconstruct(subdomain_data=tags.get(i.integral_type())) for i in form.integrals()
    ]
    return with_build_scalars(ufl.Form(integrals), domain)


def assemble_scalar(form: ufl.Form) -> float:
    """Assemble the real part of a functional over all ranks."""
    return scalar_assembler(form)()


def scalar_assembler(form: ufl.Form) -> Callable[[], float]:
    """Compile a functional once, to assemble it for the values that its data have at each call."""
    compiled = _compile(form)
    return lambda: total(compiled.mesh.comm, np.real(fem.assemble_scalar(compiled)))


def assemble_vector(form: ufl.Form, space: fem.FunctionSpace) -> Scalars:
    """Assemble a linear form on `space`."""
    return vector_assembler(form, space)()


def vector_assembler(form: ufl.Form, space: fem.FunctionSpace) -> Callable[[], Scalars]:
    """Compile a linear form once, to assemble it for the values that its data have at each call."""
    compiled = _compile(form)
    vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs, compiled.dtype)

    def assemble() -> Scalars:
        vector.array[:] = 0
        fem.assemble_vector(vector.array, compiled)
        vector.scatter_reverse(la.InsertMode.add)
        return narrowed(space.mesh.comm, vector.array[: owned_size(space)].copy())

    return assemble


def assemble_rows(
    form: ufl.Form, rows: Indices | None = None, columns: Indices | None = None
) -> sp.csr_array:
    """Assemble a bilinear form, and keep the given owned rows and columns, or all."""
    compiled, constants = _compile_bilinear(form)
    scalar = all(v.ufl_function_space().dofmap.index_map_bs == 1 for v in form.arguments())
    if scalar and rows is None and columns is None:
        # DOLFINx fills a matrix of its own faster than one of PETSc.
        return _owned_rows(fem.assemble_matrix(compiled, constants=constants))
    matrix = fem_petsc.assemble_matrix(compiled, constants=constants)
    matrix.assemble()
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
    result = local_rows(matrix)
    matrix.destroy()
    return result


def rows_assembler(form: ufl.Form) -> Callable[[], sp.csr_array]:
    """Compile a bilinear form once, to assemble it for the values that its data have at each call.

    The rows keep their zeros, and so their pattern.
    """
    compiled = _compile(form)
    matrix = fem.create_matrix(compiled)
    row_size, column_size = matrix.block_size
    starts = np.array(matrix.indptr[: matrix.index_map(0).size_local + 1])
    numbers = matrix.index_map(1).local_to_global(np.array(matrix.indices[: starts[-1]]))
    shape = ((len(starts) - 1) * row_size, matrix.index_map(1).size_global * column_size)
    # Where each entry of the sorted rows lies among the matrix's blocks, counted from one.
    places = 1 + np.arange(starts[-1] * row_size * column_size).reshape(-1, row_size, column_size)
    pattern = sp.bsr_array((places, numbers, starts), shape=shape).tocsr()
    pattern.sort_indices()
    order = pattern.data - 1

    def assemble() -> sp.csr_array:
        matrix.data[:] = 0
        fem.assemble_matrix(matrix, compiled)
        matrix.scatter_reverse()
        return sp.csr_array((matrix.data[order], pattern.indices, pattern.indptr), shape=shape)

    return assemble


def nodal_weights(nodes: Nodes, region: Region) -> Array:
    """The integral over `region` of each node's basis function."""
    test = ufl.TestFunction(nodes.space)
    component = test[(0,) * len(nodes.shape)] if nodes.shape else test
    integrals = assemble_vector(region.integral(ufl.conj(component)), nodes.space)
    return integrals[nodes.indices * nodes.block_size].real
