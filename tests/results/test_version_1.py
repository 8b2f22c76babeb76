"""Every release must open the folder `version_1`. Never write it again.

It is `solve(reduce(Scenarios(…, WEIGHTS), modes=100), beta=BETA, method=ProjectedNIRLS(tol=1e-13))`
for the problems of `scenarios`, saved on three ranks.
"""

import re
from pathlib import Path

from mpi4py import MPI

import cases
import independent
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc

SAVE = Path(__file__).parent / "version_1"
BETA, WEIGHTS, AMPLITUDES = 0.04, (1, 3), np.array([0.7, -1.3])


def scenarios(comm):
    """Two reactions, each with two random loads and a random flux through the boundary."""
    mesh = dmesh.create_unit_square(comm, 4, 4)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = [cases.load(space, lambda x, i=i: 9 * x[i] ** 2) for i in range(2)]
    sources = [
        independent.Loads(forms, [[1.0, 0.3], [0.3, 0.5]], [0.4, -0.2]),
        independent.Field(ufl.ds, gamma=4, power=2, shift=3, mean=0.5),
    ]
    return [
        {
            "a": (
                ufl.inner(ufl.grad(y), ufl.grad(v)) - cases.constant(mesh, shift) * ufl.inner(y, v)
            )
            * ufl.dx,
            "target": lambda x: x[0] - x[1] ** 2,
            "uncertainty": sources,
            "alpha": 1e-3,
        }
        for shift in (-8.0, -20.0)
    ]


def flux(x):
    return np.sin(4 * x[0]) + 2 * x[1]


@pytest.fixture(scope="module")
def expected():
    """The independent solution, its nodes, and its control in each scenario."""

    def task(alone):
        problems = [independent.Problem(**stated) for stated in scenarios(alone)]
        solution, space = independent.solve(problems, BETA, weights=WEIGHTS), problems[0].space
        points = space.tabulate_dof_coordinates()
        edge = points[np.isclose(abs(points[:, :2] - 0.5).max(axis=1), 0.5)]
        controls = [law.control(np.append(AMPLITUDES, flux(edge.T))) for law in solution.laws]
        return solution, points[independent.order(space), :2], controls

    return cases.on_first_rank(MPI.COMM_WORLD, task)


def test_it_agrees_with_the_independent_solver(comm, expected):
    solution, _, controls = expected
    law = sc.load(SAVE, comm)
    assert 0 < law.coverage < 1
    assert (law.beta, law.method) == (BETA, "ProjectedNIRLS")
    assert sum(device.size for device in law.devices) == pytest.approx(solution.coverage)
    cases.assert_agrees(law, solution)
    for scenario, control in enumerate(controls):
        found = law.control(AMPLITUDES, flux, scenario=scenario)
        assert cases.distance(found, control) < cases.FIELDS


def test_the_recipe_of_the_manual_agrees_with_the_independent_solver(expected):
    page = (Path(__file__).parents[2] / "docs/saved-format.md").read_text(encoding="utf-8")
    recipe = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], recipe)
    _, nodes, controls = expected
    for scenario, control in enumerate(controls):
        points, u = recipe["apply_law"](SAVE, AMPLITUDES, flux, scenario=scenario)
        order = np.lexsort(points.T)
        assert np.allclose(points[order], nodes)
        assert np.max(abs(u[order] - control)) < cases.FIELDS * np.max(abs(control))


def test_bad_realisations_are_refused(comm):
    law, last = sc.load(SAVE, comm), comm.rank == comm.size - 1
    for values, cause in [
        ((AMPLITUDES,), "number of realisations"),
        ((np.ones(2 + last), flux), "0 has the wrong size"),
        (([0, np.nan if last else 0], flux), "0 is not finite"),
        ((AMPLITUDES, np.ones(16)), "1 has the wrong size"),
        ((AMPLITUDES, lambda x: np.nan * x[0]), "1 is not finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            law.control(*values, scenario=0)
