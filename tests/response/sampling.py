"""A Monte Carlo loop of plain DOLFINx solves."""

import cases
import independent
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem


def simulate(arguments, amplitudes, controls):
    """The cost of each draw, by assembling its loads and solving. It runs on one rank."""
    a, space, sources = arguments["a"], cases.space_of(arguments), arguments["uncertainty"]
    mesh, y, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    acts_on, weight = arguments.get("acts_on", v), arguments.get("weight", 1)
    element = (*arguments.get("control_element", ("Lagrange", 1)), acts_on.ufl_shape)
    u, state = fem.Function(fem.functionspace(mesh, element)), fem.Function(space)
    region = arguments.get("control", ufl.dx)
    m = cases.constant(mesh, np.zeros((len(sources), 3)))
    # DOLFINx 0.9 takes no form in which only some measures have tags.
    force, load = fem.form(weight * ufl.inner(u, acts_on) * region), -ufl.action(a, state)
    for i, source in enumerate(sources):
        for j, form in enumerate(getattr(source, "forms", ())):
            load += m[i, j] * form.integrals()[0].integrand() * ufl.dx
    target = arguments.get("target", 0)
    target = cases.function(space, target) if type(target).__name__ == "function" else target
    misfit = ufl.replace(arguments.get("track", y), {y: state}) - target
    load, tracking = fem.form(load), fem.form(weight * ufl.inner(misfit, misfit) / 2 * ufl.dx)

    shapes = [bc for source in sources for bc in getattr(source, "shapes", ())]
    bcs = [*arguments.get("bcs", ()), *shapes]
    fixed = np.concatenate([np.zeros(0, int), *(bc.dof_indices()[0] for bc in bcs)])
    border = [
        fem.assemble_vector(fem.form(ufl.inner(n, v) * ufl.dx)).array
        for n in arguments.get("nullspace", ())
    ]
    border = np.reshape(border, (-1, len(state.x.array)))
    inner_border = border.copy()
    inner_border[:, fixed] = 0
    operator = fem.assemble_matrix(fem.form(a), bcs).to_dense()
    corner = np.zeros((len(border),) * 2)
    factor = scipy.linalg.lu_factor(np.block([[operator, inner_border.T], [inner_border, corner]]))
    costs, order = [], independent.order(u.function_space)
    for draw, control in zip(amplitudes, controls, strict=True):
        m.value, state.x.array[:] = draw, 0
        u.x.array.reshape(len(order), -1)[order] = control
        for bc in arguments.get("bcs", ()):
            bc.set(state.x.array)
        for source, values in zip(sources, draw, strict=True):
            for shape, value in zip(getattr(source, "shapes", ()), values, strict=False):
                lifted = np.zeros_like(state.x.array)
                shape.set(lifted)
                state.x.array[:] += value * lifted
        vector = fem.assemble_vector(load).array + fem.assemble_vector(force).array
        vector[fixed] = 0
        change = scipy.linalg.lu_solve(factor, np.append(vector, -border @ state.x.array))
        state.x.array[:] += change[: len(vector)]
        costs.append(fem.assemble_scalar(tracking).real)
    first = ufl.TestFunction(u.function_space)
    first = ufl.conj(first[0] if first.ufl_shape else first)
    nodal = fem.assemble_vector(fem.form(weight * first * region)).array.real
    efforts = np.sum(abs(controls) ** 2, axis=2) @ nodal.reshape(len(order), -1)[order, 0] / 2
    return np.array(costs) + arguments["alpha"] * efforts
