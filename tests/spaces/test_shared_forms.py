"""Forms that differ only in their Constants are loaded once, and all others apart."""

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx import mesh as dmesh

from dolfinx_sparsectl.spaces.assembly import assemble_rows, sharing_forms


def test_each_matrix_has_its_own_constants_functions_and_tags(comm, monkeypatch):
    mesh = dmesh.create_unit_square(comm, 4, 4)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    functions = [fem.Function(space), fem.Function(space)]
    functions[0].x.array[:] = 1
    functions[1].x.array[:] = 2
    halves = [dmesh.locate_entities(mesh, 2, lambda x, i=i: x[i] < 0.51) for i in range(2)]
    measures = [ufl.dx(1, subdomain_data=dmesh.meshtags(mesh, 2, half, 1)) for half in halves]

    def form(size, function, measure):
        shift = fem.Constant(mesh, default_scalar_type(size))
        wind = fem.Constant(mesh, np.array([1, -size], dtype=default_scalar_type))
        return ufl.inner(shift * function * y + ufl.dot(wind, ufl.grad(y)), v) * measure

    cases = [(2, 0, 0), (3, 0, 0), (3, 1, 0), (3, 0, 1), (5, 0, 1)]
    forms = [form(size, functions[i], measures[j]) for size, i, j in cases]
    apart = [assemble_rows(one).toarray() for one in forms]
    loaded, load = [], fem.form
    monkeypatch.setattr(fem, "form", lambda one: loaded.append(one) or load(one))
    with sharing_forms():
        for one, expected in zip(forms, apart, strict=True):
            np.testing.assert_allclose(assemble_rows(one).toarray(), expected, atol=1e-14)
    assert len(loaded) == 3
