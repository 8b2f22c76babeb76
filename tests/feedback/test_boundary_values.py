"""The manual's recipes for boundary values as controls give what true Dirichlet values do."""

import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from cases import at, clamp, function
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import dx, grad, inner

import dolfinx_sparsectl as sc

PAGE = Path(__file__).parents[2] / "docs/formulations.md"
RECIPES = pytest.mark.parametrize("name", ["cooled", "penalised"], ids=["Nitsche", "penalty"])


def recipe(square, name):
    """What the page's block gives to `design`. The wall is x = 0, and x = 1 is held."""
    text = PAGE.read_text(encoding="utf-8")
    block = re.search(r"^## Boundary values$.*?```python\n(.*?)```", text, re.DOTALL | re.MULTILINE)
    names = {"np": np, "ufl": ufl, "mesh": dmesh, "dx": dx, "grad": grad, "inner": inner}
    names |= {"square": square, "P1": fem.functionspace(square, ("Lagrange", 1))}
    names["held"] = lambda space: clamp(space, at(0, 1))
    names["design"] = lambda a, **data: {"a": a} | data
    exec(block[1], names)
    return names[name]


@RECIPES
def test_a_settled_state_converges_to_that_of_dirichlet_values(comm, name):
    """The values `1 + cos πy` on the wall give a harmonic function."""

    def exact(x):
        return 1 - x[0] + np.cos(np.pi * x[1]) * np.sinh(np.pi * (1 - x[0])) / np.sinh(np.pi)

    errors = []
    for cells in (8, 16):
        stated = recipe(dmesh.create_unit_square(comm, cells, cells), name)
        profile = sc.Actuators(
            1, radius=0.5, at=[(0, 0.5)], footprint=lambda x: 1 + np.cos(np.pi * (x[1] + 0.5))
        )
        design = sc.place(sc.ControlProblem(**stated), actuators=profile)
        state = design.state()
        misses = state.x.array / design.dials()[0] - function(state.function_space, exact).x.array
        errors.append(max(comm.allgather(np.max(abs(misses), initial=0))))
    assert errors[1] < errors[0] / 3 < 0.02


@RECIPES
def test_a_loop_in_time_follows_the_series_for_dirichlet_values(comm, name):
    """With one value on the whole wall, the square is a rod with the modes `sin kπx`."""
    stated, period = recipe(dmesh.create_unit_square(comm, 24, 24), name), 0.05
    v, y = stated["a"].arguments()
    stated |= {"rate": inner(y, v) * dx, "target": 0.0}
    load = sc.RandomLoads([10 * ufl.conj(v) * dx], correlation_time=1)
    design = sc.place(
        sc.ControlProblem(**stated, uncertainty=[load]),
        actuators=sc.Actuators(1, radius=0.5, at=[(0, 0.5)], footprint=lambda x: 1),
        sensors=sc.Sensors(1, noise=0.1, at=[(0.25, 0.5)]),
        period=period,
    )
    run = design.simulate(12, problem=sc.ControlProblem(**stated))
    waves, before = np.pi * np.arange(1, 20), 0.0
    modes, signals = 0 * waves, []
    for value in run.dials[:, 0]:
        signals.append(before * (1 - 0.25) + modes @ np.sin(0.25 * waves))
        modes = (modes - 2 * (value - before) / waves) * np.exp(-(waves**2) * period)
        before = value
    noise = 0.1 * np.random.default_rng(0).standard_normal(12)
    assert design.stability == "proven"
    assert run.readings[:, 0] - noise == pytest.approx(signals, abs=0.01 * np.max(np.abs(signals)))
