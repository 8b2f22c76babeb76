"""How good the layouts are: against their bounds, the paper's method and rivals. Use one rank."""

import argparse
from collections.abc import Callable, Iterator

import numpy as np
import problems
import ufl
from dolfinx import fem

import dolfinx_sparsectl as sc


def on_square(number: int) -> sc.ControlProblem:
    """The paper's Problem 1 or 3 on 44×44 squares, with the first eight modes of its flux."""
    given = problems.forms(44)
    y, v = ufl.TrialFunction(given.space), ufl.TestFunction(given.space)
    x, waves = ufl.SpatialCoordinate(given.space.mesh), np.pi * np.arange(1, 9)
    flux = sc.RandomLoads(
        [
            2**0.5 * ufl.sin(fem.Constant(given.space.mesh, k) * x[1]) * v * given.side
            for k in waves
        ],
        covariance=np.diag(problems.GAMMA / waves**2),
    )
    shared = {"bcs": [given.bc], "uncertainty": [flux], "control_element": ("DG", 0)}
    if number == 3:
        return sc.ControlProblem(given.a, alpha=problems.ALPHA, **shared)
    bumps = ufl.sin(2 * np.pi * x[0]) * ufl.sin(2 * np.pi * x[1]) * ufl.exp(2 * x[0]) / 6
    a = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
    return sc.ControlProblem(a, target=bumps, alpha=1e-5, **shared)


def areas() -> Iterator[str]:
    """`place` against its bound and against the layout that a price finds."""
    yield "| problem | coverage | `solve`, refitted | `place` | lower bound | `layout_gap` |"
    yield "|---" * 6 + "|"
    for name, problem, coverages in (
        ("office", problems.Office().problem(), (0.02, 0.07, 0.1)),
        ("Problem 1", on_square(1), (0.02, 0.1)),
        ("Problem 3", on_square(3), (0.02, 0.1)),
    ):
        model = sc.reduce(problem)
        for coverage in coverages:
            priced, best = sc.solve(model, coverage=coverage), sc.place(model, coverage=coverage)
            costs = (priced.refit().objective, best.objective, best.lower_bound)
            cells = " | ".join(f"{cost:.5g}" for cost in costs)
            yield f"| {name} | {coverage} | {cells} | {best.layout_gap:.2%} |"


def devices() -> Iterator[str]:
    """Heaters in the office, for known loads."""
    yield "| heaters | objective | lower bound |\n|---|---|---|"
    model = sc.reduce(problems.Office().problem())
    for count in (2, 3, 6, 12):
        design = sc.place(model, actuators=sc.Actuators(count, radius=0.25))
        yield f"| {count} | {design.objective:.4g} | {design.lower_bound:.3g} |"


def apart(points: np.ndarray, count: int, gap: float, rank: Callable) -> np.ndarray:
    """One after another, the point that `rank` puts first among those clear of the chosen ones."""
    chosen, free = [], np.ones(len(points), dtype=bool)
    for _ in range(count):
        chosen.append(np.argmax(np.where(free, rank(chosen), -np.inf)))
        free &= np.linalg.norm(points - points[chosen[-1]], axis=1) > gap
    return points[chosen]


def even_grid(points: np.ndarray, columns: int, rows: int, gap: float) -> np.ndarray:
    """The points nearest to the middles of equal boxes."""
    low, span = points.min(axis=0), np.ptp(points, axis=0)
    goals = low + span * (np.argwhere(np.ones((columns, rows))) + 0.5) / (columns, rows)
    return apart(points, len(goals), gap, lambda c: -np.linalg.norm(points - goals[len(c)], axis=1))


def pivoted_qr(points: np.ndarray, snapshots: np.ndarray, count: int, gap: float) -> np.ndarray:
    """The pivots of the leading left singular vectors."""
    modes = np.linalg.svd(snapshots, full_matrices=False)[0][:, :count]

    def remainder(chosen: list[int]) -> np.ndarray:
        basis = np.linalg.qr(modes[chosen].T)[0]
        return np.linalg.norm(modes - modes @ basis @ basis.T, axis=1)

    return apart(points, count, gap, remainder)


def rivals_of(problem: sc.ControlProblem, radius: float, noise: float) -> list[float]:
    """For six devices and four sensors, our objective and then those of the three rivals."""
    model, source, gap = sc.reduce(problem), problem.uncertainty[0], 2.01 * radius
    dense, draws = sc.solve(model, beta=0), [source.sample(seed) for seed in range(200)]
    idle = sc.solve(model, beta=2 * model.beta_max)
    allowed = dense.support.x.array > 0
    centres = dense.mean.function_space.tabulate_dof_coordinates()[allowed, :2]
    controls = np.column_stack([dense.control(m).x.array[allowed] for m in draws])
    states = np.column_stack([idle.state(m).x.array.copy() for m in draws])
    spots = idle.state(draws[0]).function_space.tabulate_dof_coordinates()[:, :2]

    def cost(fixed: np.ndarray | None = None, sensors: np.ndarray | None = None) -> float:
        return sc.place(
            model,
            actuators=sc.Actuators(6, radius=radius, at=fixed),
            sensors=sc.Sensors(4, noise=noise, at=sensors),
        ).objective

    def drawn(points: np.ndarray, count: int, gap: float) -> np.ndarray:
        return apart(points, count, gap, lambda _: random.random(len(points)))

    random, shapes = np.random.default_rng(0), ((6, 1), (3, 2), (2, 3), (1, 6))
    grids = [cost(even_grid(centres, *shape, gap), even_grid(spots, 2, 2, 0)) for shape in shapes]
    guesses = [cost(drawn(centres, 6, gap), drawn(spots, 4, 0)) for _ in range(100)]
    varying = states - states.mean(axis=1, keepdims=True)
    pivots = cost(pivoted_qr(centres, controls, 6, gap), pivoted_qr(spots, varying, 4, 0))
    return [cost(), min(grids), min(guesses), pivots]


def rivals() -> Iterator[str]:
    """The rivals' objectives over ours."""
    yield "| problem | our objective | even grids | best of 100 random | pivoted QR |"
    yield "|---" * 5 + "|"
    for name, problem, radius, noise in (
        ("office", problems.Office().problem(), 0.25, 0.1),
        ("Problem 1", on_square(1), 0.05, 1e-3),
        ("Problem 3", on_square(3), 0.05, 1e-3),
    ):
        ours, *theirs = rivals_of(problem, radius, noise)
        yield f"| {name} | {ours:.4g} | {' | '.join(f'{cost / ours:.2f}×' for cost in theirs)} |"


if __name__ == "__main__":
    tables = {table.__name__: table for table in (areas, devices, rivals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="one table in place of all")
    only = parser.parse_args().only
    for name in [only] if only else tables:
        print(*tables[name](), "", sep="\n", flush=True)
