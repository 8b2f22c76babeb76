"""Redraw Li and Stadler's spectra and convergence panels, and measure the numbers in their text.

Their problems are solved on n × n squares, each cut into two triangles. The parts are

    spectra       the eigenvalues of A⁻*A⁻¹, for n = 16, 32, 64 and 128
    convergence   IRLS, NIRLS and the default solver on Problem 3, for n = 32, 64, 128 and 256
    numbers       truncation, and NIRLS on each problem
    accuracy      the default solver against the continuum limits, for n = 32, 64 and 128

All four take minutes. For a first look, try --sizes 16 24 --size 16.
"""

import warnings
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from common import Array, command_line, say
from dolfinx import fem
from dolfinx import mesh as dmesh
from drawing import write
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import dolfinx_sparsectl as sc

# For Problems 1, 2 and 3.
ALPHA = {1: 1e-5, 2: 5e-5, 3: 5e-5}
BETA = {1: 1e-3, 2: 1e-3, 3: 5e-4}
RANK = {1: 180, 2: 180, 3: 150}
MODES = {1: 16, 2: 64, 3: 16}
KAPPA = {1: 0.0, 2: 0.0, 3: 12.0}
# The objective and the coverage in the continuum, from a cosine/sine collocation solver on
# 256 × 256 points, without finite elements or low rank.
LIMITS = {
    "Problem 1": (1.496337e-2, 0.366),
    "Problem 2": (2.577466e-2, 0.775),
    "Problem 3": (5.21164e-4, 0.236),
    "Problem 1, deterministic": (1.777671e-2, 0.302),
}
PARTS = ("spectra", "convergence", "numbers", "accuracy")

parser = command_line(__doc__)
parser.add_argument("--only", choices=PARTS, help="one part in place of all")
parser.add_argument("--size", type=int, default=128, help="n where it is fixed (%(default)s)")
parser.add_argument("--sizes", type=int, nargs="+", help="n where it varies (as listed above)")
parser.add_argument("--randomized", action="store_true", help="not Lanczos, also up to n = 128")
args = parser.parse_args()


def bumps(x: Array) -> Array:
    """The target of Problems 1 and 2."""
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]) * np.exp(2 * x[0]) / 6


def problem(number: int, n: int, *, with_target: bool = True) -> sc.ControlProblem:
    """One of the three problems."""
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def right(x: Array) -> Array:
        return np.isclose(x[0], 1)

    def ends(x: Array) -> Array:
        return np.isclose(x[1], 0) | np.isclose(x[1], 1)

    if number == 2:
        field = sc.EllipticField(mesh, ufl.dx, gamma=400, power=2, zero_on=right)
    else:
        left = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
        ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, 1, np.sort(left), 1))
        field = sc.EllipticField(mesh, ds(1), gamma=4, power=1, zero_on=ends)
    fixed = fem.locate_dofs_geometrical(V, lambda x: right(x) | ends(x))
    shift = fem.Constant(mesh, KAPPA[number] ** 2)
    return sc.ControlProblem(
        (ufl.inner(ufl.grad(y), ufl.grad(v)) - shift * y * v) * ufl.dx,
        bcs=[fem.dirichletbc(0.0, fixed, V)],
        target=bumps if with_target and number != 3 else 0,
        uncertainty=[field],
        alpha=ALPHA[number],
    )


@cache
def model(number: int, n: int) -> sc.ReducedModel:
    """The setup, with the paper's rank and number of modes."""
    # The paper allows either eigensolver. Block solves make the second one faster on fine meshes.
    solver = sc.Randomized(oversampling=30) if args.randomized or n > 128 else sc.Lanczos()
    return sc.reduce(problem(number, n), rank=RANK[number], modes=MODES[number], eigensolver=solver)


@cache
def run(number: int, n: int, method: sc.IRLS | sc.NIRLS | sc.ProjectedNIRLS) -> sc.Result:
    """Solve at the paper's β."""
    return sc.solve(model(number, n), beta=BETA[number], method=method)


def exact_eigenvalues(number: int, count: int) -> Array:
    """The largest eigenvalues of A⁻*A⁻¹ in the continuum, by separation of variables."""
    i, j = np.ogrid[1:100, 1:100]
    values = (np.pi**2 * ((i - 0.5) ** 2 + j**2) - KAPPA[number] ** 2) ** -2.0
    return np.sort(values, axis=None)[::-1][:count]


def spectra() -> None:
    """The paper's Figure 4."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    rows = ["problem     n  largest eigenvalue  last one kept"]
    panels = {1: "(a) Problems 1 and 2", 3: "(b) Problem 3"}
    for axes, (number, title) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        curves = {n: model(number, n).eigenvalues for n in args.sizes or (16, 32, 64, 128)}
        for n, values in (curves | {"exact": exact_eigenvalues(number, RANK[number])}).items():
            style = {"color": "k", "ls": ":", "label": n} if n == "exact" else {"label": f"n = {n}"}
            axes.semilogy(np.arange(1, len(values) + 1), values, **style)
            rows.append(f"{number:7}{n:>6}{values[0]:20.4e}{values[-1]:15.4e}")
        for shown in (1, 2) if number == 1 else (3,):
            axes.axhline(ALPHA[shown], color="0.5", linestyle="--", linewidth=1)
            axes.text(RANK[number] - 2, 1.15 * ALPHA[shown], f"α of Problem {shown}", ha="right")
        axes.set(title=title, xlabel="eigenvalue number", xlim=(0, RANK[number]), ylim=(1e-8, 0.1))
        axes.legend()
    say("\n".join(rows))
    write(figure, args.output / "spectra.png")


def panel(axes: Axes, title: str, results: dict[str, sc.Result], *, by_cost: bool = True) -> None:
    """Draw and tabulate ‖G_r‖ for some runs."""
    rows = [f"{title:<28}{'iterations':>11}{'cost':>8}{'|G_r|':>10}{'gap':>10}"]
    for label, result in results.items():
        steps = result.history
        x = [step.cost for step in steps] if by_cost else np.arange(1, len(steps) + 1)
        style = {"label": label, "color": "0.5"} if label == "or-IRLS" else {"label": label}
        if label.startswith("default"):
            labelled = any(line.get_label() == "default" for line in axes.lines)
            style = {"label": None if labelled else "default", "color": "k", "marker": "."}
        axes.semilogy(x, [step.gradient_norm for step in steps], **style)
        rows.append(
            f"{label:<28}{len(steps):11}{steps[-1].cost:8.0f}{steps[-1].gradient_norm:10.1e}"
            f"{result.gap:10.1e}"
        )
    axes.set(title=title, xlabel="cost in IRLS steps" if by_cost else "iteration", ylabel="‖$G_r$‖")
    axes.set(xlim=(0, 160 if by_cost else 60), ylim=(1e-8, 1e2))
    axes.legend(loc="upper right")
    say("\n".join(rows))


def convergence() -> None:
    """The paper's Figure 5, for Problem 3, with the default solver beside its methods."""
    n, sizes = args.size, args.sizes or (32, 64, 128, 256)
    # As in the paper, IRLS is cut off after 150 steps, long before it converges.
    with warnings.catch_warnings(action="ignore", category=sc.ConvergenceWarning):
        irls = {"IRLS": run(3, n, sc.IRLS(max_iterations=150))}
        relaxed = {"or-IRLS": run(3, n, sc.IRLS(theta=1.5, max_iterations=150))}
    default = {"default": run(3, n, sc.ProjectedNIRLS())}
    by_steps = {f"{k} CG steps": run(3, n, sc.NIRLS(cg_iterations=k)) for k in (3, 8, 15)}
    by_eps = {f"ε = 1e-{k}": run(3, n, sc.NIRLS(eps=10.0**-k)) for k in (4, 6, 8)}
    by_size = {f"n = {size}": run(3, size, sc.NIRLS()) for size in sizes}
    defaults = {f"default, n = {size}": run(3, size, sc.ProjectedNIRLS()) for size in sizes}

    figure = Figure(figsize=(10, 7), layout="constrained")
    (a, b), (c, d) = figure.subplots(2, 2)
    panel(a, "(a) over-relaxation", irls | relaxed | default)
    panel(b, "(b) CG steps of NIRLS", relaxed | by_steps | default)
    panel(c, "(c) smoothing of NIRLS", relaxed | by_eps | default)
    panel(d, "(d) mesh size", relaxed | by_size | defaults, by_cost=False)
    write(figure, args.output / "convergence.png")


def numbers() -> None:
    """What the paper says about truncation, and NIRLS on each of its problems."""
    n = args.size
    for number in (1, 2, 3):
        nirls, best = run(number, n, sc.NIRLS()), run(number, n, sc.ProjectedNIRLS())
        exact = exact_eigenvalues(number, RANK[number] + 500)
        terms = exact / (exact + ALPHA[number])
        # Without a target, the uncontrolled objective is half the variance of the state.
        centred = problem(number, n, with_target=False)
        cuts = {k: sc.reduce(centred, rank=0, modes=k) for k in (8, 16, 32, 64)}
        variance = 2 * sc.solve(cuts[64], beta=2 * cuts[64].beta_max).uncontrolled_objective
        left = ", ".join(f"{k}: {cut.omitted_variance / variance:.1e}" for k, cut in cuts.items())
        status = "converged" if nirls.converged else "NOT CONVERGED"
        say(
            f"Problem {number}, n = {n}, rank {nirls.rank}, {nirls.modes} modes\n"
            f"  NIRLS                       {status} after {nirls.iterations} iterations\n"
            f"  objective, coverage         {best.objective:.6e}, {best.coverage:.1%}\n"
            f"  excess objective of NIRLS   {nirls.objective / best.objective - 1:.1e}\n"
            f"  truncation bound            {model(number, n).truncation_bound():.2e}\n"
            f"  with the exact spectrum     {terms[RANK[number] :].sum() / terms.sum():.2e}\n"
            f"  variance left out by modes  {left}"
        )


def accuracy() -> None:
    """The discretisation error, with the default solver and its own choice of rank and modes."""
    sizes = args.sizes or (32, 64, 128)
    setups = {number: [sc.reduce(problem(number, n)) for n in sizes] for number in (1, 2, 3)}
    cases = {f"Problem {k}": [sc.solve(m, beta=BETA[k]) for m in setups[k]] for k in setups}
    cases["Problem 1, deterministic"] = [sc.solve_deterministic(m, beta=BETA[1]) for m in setups[1]]
    rows = [f"{'':<24}    n     objective     error  coverage    error      gap  order"]
    for name, results in cases.items():
        objective, coverage = LIMITS[name]
        errors = np.array([result.objective / objective - 1 for result in results])
        orders = -np.diff(np.log(abs(errors))) / np.diff(np.log(sizes))
        for i, (n, result) in enumerate(zip(sizes, results, strict=True)):
            rows.append(
                f"{name:<24}{n:5}{result.objective:14.6e}{errors[i]:+10.2e}{result.coverage:10.4f}"
                f"{result.coverage - coverage:+9.4f}{result.gap:9.1e}"
                + (f"{orders[i - 1]:7.2f}" if i else "")
            )
    say("\n".join(rows))


for part in (spectra, convergence, numbers, accuracy):
    if args.only in (None, part.__name__):
        part()
