"""Each cell of the table in docs/choosing.md says what that call does with that kind of problem."""

from functools import cache
from pathlib import Path

from mpi4py import MPI

import cases
import plants
import pytest
import ufl
from dolfinx import fem

import dolfinx_sparsectl as sc

PAGE = (Path(__file__).parents[2] / "docs/choosing.md").read_text(encoding="utf-8")
SECTION = PAGE.split("## Calls and problems")[1].split("\n## ")[0]
HEAD, _, *ROWS = (line[2:-2].split(" | ") for line in SECTION.splitlines() if line.startswith("|"))
CELLS = {
    (call, kind): cell for call, *row in ROWS for kind, cell in zip(HEAD[1:], row, strict=True)
}


def scenarios(slab):
    other = slab | {"a": plants.on_space(slab["a"], 1.2)}
    return sc.Scenarios([plants.problem(slab), plants.problem(other)])


def complex_problem(slab):
    if not cases.COMPLEX:
        pytest.skip("needs a complex build")
    return plants.problem(slab | {"a": plants.on_space(slab["a"], 1, 0, 2j)})


def with_inputs(slab):
    setpoint = cases.constant(plants.space_of(slab["a"]).mesh, 0.5)
    return plants.problem(slab | {"target": setpoint, "inputs": {"setpoint": setpoint}})


def nonlinear(slab):
    y = fem.Function(plants.space_of(slab["a"]))
    v = ufl.TestFunction(y.function_space)
    F = ufl.action(slab["a"], y) + ufl.inner(y**3, v) * ufl.dx
    stated = {name: value for name, value in slab.items() if name != "a"}
    stated["uncertainty"] = [plants.source(own) for own in slab["uncertainty"]]
    return sc.NonlinearControlProblem(F, y, samples=8, **stated)


def horizon(slab):
    return sc.Horizon(plants.problem(slab), time=None, end=1, steps=4, initial=0)


# The columns, each made from the arguments of a small problem in time.
KINDS = {
    "linear": plants.problem,
    "`Scenarios`": scenarios,
    "complex": complex_problem,
    "`alpha=0`": lambda slab: plants.problem(slab | {"alpha": 0}),
    "with `inputs`": with_inputs,
    "nonlinear": nonlinear,
    "`Horizon`": horizon,
}

PLACES = [(0.5, 0.25), (1.0, 0.75)]
HEATERS = {"actuators": sc.Actuators(1, radius=0.1, at=PLACES)}
HARDWARE = HEATERS | {"sensors": sc.Sensors(1, noise=0.02, at=[(0.6, 0.4)])}
BOUNDS = {"bounds": (-20, 20)}

# The rows.
CALLS = {
    "`solve`, `path`": (sc.solve, {"beta": 1e-2}),
    "`solve(bounds=)`": (sc.solve, {"beta": 1e-2} | BOUNDS),
    "`solve_deterministic`": (sc.solve_deterministic, {"beta": 1e-2}),
    "`place(coverage=)`": (sc.place, {"coverage": 0.3}),
    "`place(coverage=, bounds=)`": (sc.place, {"coverage": 0.3} | BOUNDS),
    "`place(actuators=, sensors=)`": (sc.place, HARDWARE),
    "`place(actuators=, gap=)`": (sc.place, HEATERS | {"gap": 0.1}),
    "`place(period=)`": (sc.place, HARDWARE | {"period": 0.1}),
}

# For a cell with a condition, the arguments that break it.
BREACHES = {
    "for β > 0": {"beta": 0},
    "for β > 0, or with two bounds": {"beta": 0},
    "without bounds": BOUNDS,
    "without sensors": {},
    "without `limits`": {"actuators": sc.Actuators(1, radius=0.1, at=PLACES, limits=(0, 1))},
}


@cache
def model(kind):
    return sc.reduce(KINDS[kind](plants.slab(MPI.COMM_WORLD, n=4, alpha=1e-3)))


@pytest.mark.filterwarnings("ignore:The problem has a rate")
@pytest.mark.parametrize(("call", "kind"), CELLS)
def test_cell(call, kind):
    function, arguments = CALLS[call]
    cell = CELLS[call, kind]
    if cell != "no":
        without = {"sensors": None} if cell == "without sensors" else {}
        result = function(model(kind), **arguments | without)
        assert result.objective < result.uncontrolled_objective
    if cell == "cannot follow them":
        with pytest.raises(sc.InputError, match="cannot follow"):
            result.control([0, 0], inputs={"setpoint": 1})
    elif cell != "yes":
        breach = {} if cell == "no" else BREACHES[cell]
        with pytest.raises(sc.InputError, match=r"complex|alpha|α|nonlinear|Nonlinear|Horizon"):
            function(model(kind), **arguments | breach)
