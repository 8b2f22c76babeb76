"""The core that all reweighting methods share: the optimal control for fixed weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ...linalg.petsc_state import Options
from ...linalg.shell import conjugate_gradients
from ...linalg.tall import less_product, row_dots, row_pieces
from ...runtime.errors import SolverError
from ...runtime.parallel import Array, Indices, Mask, sum_arrays, sum_each, total
from .costs import ControlCost


@dataclass(frozen=True)
class Quadratic:
    """A low-rank model of a tracking cost, expanded about a control Z₀ with the adjoint P₀.

    Its adjoint at Z is `P₀ − U (UᵀZ − UᵀZ₀)`. This equals the defect correction
    `E ← P₀ + U UᵀZ₀`, but adds no large terms that cancel when H ≫ α.

    Attributes:
        factor: U, with `U Uᵀ ≈ H`.
        adjoint: P₀, of shape (rows, 1 + modes).
        offset: UᵀZ₀, the same on every rank.
        constant: The cost at Z₀ plus ⟨P₀, Z₀⟩.
    """

    factor: Array
    adjoint: Array
    offset: Array
    constant: float

    @classmethod
    def at_zero(cls, factor: Array, loads: Array, uncontrolled: float) -> "Quadratic":
        """The paper's truncated problem."""
        return cls(factor, loads, np.zeros((factor.shape[1], loads.shape[1])), uncontrolled)

    def on(self, rows: Indices) -> "Quadratic":
        """The model for controls that vanish outside `rows`."""
        return Quadratic(self.factor[rows], self.adjoint[rows], self.offset, self.constant)

    def adjoint_at(self, coefficients: Array) -> Array:
        """The adjoint for the control with `UᵀZ = offset + coefficients`."""
        return less_product(self.adjoint, self.factor, coefficients)

    def adjoint_squares(self, coefficients: Array) -> Array:
        """The squared length of each row of `adjoint_at`, without its memory."""
        squares = np.empty(len(self.adjoint))
        for piece in row_pieces(len(squares)):
            part = less_product(self.adjoint[piece], self.factor[piece], coefficients)
            squares[piece] = row_dots(part, part)
        return squares

    def value_at(self, comm: MPI.Comm, control: Array) -> float:
        """The model's cost of a control. Collective."""
        change = sum_arrays(comm, self.factor.T @ control) - self.offset
        linear = total(comm, row_dots(self.adjoint, control))
        return self.constant - linear + float(np.sum(change**2)) / 2


class Woodbury:
    """The minimiser `Z = D P` of a model plus `½ ⟨Z, D⁻¹ Z⟩`, for a diagonal D ≥ 0.

    Only the small matrix `K = I + Uᵀ D U` is factorised, to which rows with d = 0 add nothing.
    `products` is `Uᵀ D [U, P₀]` over all ranks, if that is known.

    Attributes:
        root: L⁻ᵀ for `K = L Lᵀ`, so that `K⁻¹ = root rootᵀ`.
        coefficients: `UᵀZ − UᵀZ₀`.
    """

    def __init__(
        self, comm: MPI.Comm, model: Quadratic, gains: Array, products: Array | None = None
    ) -> None:
        self._comm, self.model, self.gains = comm, model, gains
        products = sum_arrays(comm, _products(model, gains)) if products is None else products
        gram, loads = np.split(products, [len(products)], axis=1)
        self.root = inverse_root(gram)
        self.coefficients = self.root @ (self.root.T @ (loads - model.offset))

    @cached_property
    def adjoint(self) -> Array:
        """The adjoint P at the minimiser, of shape (rows, 1 + modes)."""
        return self.model.adjoint_at(self.coefficients)

    @cached_property
    def control(self) -> Array:
        """The minimiser Z, of shape (rows, 1 + modes)."""
        return self.gains[:, None] * self.adjoint

    @property
    def constant(self) -> float:
        """The minimum plus `½ ⟨P, D P⟩`, in a form on which round-off in K acts only squared."""
        model, change = self.model, self.coefficients
        return model.constant - float(np.sum(change * (change / 2 + model.offset)))

    def basis(self, rows: Indices) -> Array:
        """Some rows of V, with `V Vᵀ = U K⁻¹ Uᵀ`."""
        basis = np.empty((len(rows), len(self.root)))
        for piece in row_pieces(len(rows)):
            np.matmul(self.model.factor[rows[piece]], self.root, out=basis[piece])
        return basis

    def remainder(self, rows: Indices) -> Quadratic:
        """The model for further controls in `rows`, while the present ones keep adapting.

        The model holds for rows with d = 0. In any row, its adjoint is P and its factor is V, with
        `V Vᵀ = U K⁻¹ Uᵀ`.
        """
        model, part, change = self.model, self.model.on(rows), self.coefficients
        active = np.flatnonzero(self.gains)
        adjoint = model.on(active).adjoint_at(change)
        value = (
            self.constant - total(self._comm, self.gains[active] @ row_dots(adjoint, adjoint)) / 2
        )
        return Quadratic(part.factor @ self.root, part.adjoint_at(change), 0 * change, value)


def block_gains(pivots: Array, adjoints: Array) -> Array:
    """`½ tr(Pᵀ S⁻¹ P)` for each pivot block S and block of adjoint rows P."""
    if pivots.shape[-1] == 1:
        return np.einsum("...ik,...ik->...", adjoints, adjoints) / (2 * pivots[..., 0, 0])
    return np.einsum("...ik,...ik->...", adjoints, np.linalg.solve(pivots, adjoints)) / 2


def _products(model: Quadratic, gains: Array) -> Array:
    """This rank's share of `Uᵀ D [U, P₀]`."""
    active, rank = np.flatnonzero(gains), model.factor.shape[1]
    products = np.zeros((rank, rank + model.adjoint.shape[1]))
    for piece in row_pieces(len(active)):
        rows = active[piece]
        roots = np.sqrt(gains[rows])[:, None]
        scaled, adjoint = model.factor[rows], model.adjoint[rows]
        scaled *= roots
        adjoint *= roots
        products[:, :rank] += scaled.T @ scaled
        products[:, rank:] += scaled.T @ adjoint
    return products


def solve_each(comm: MPI.Comm, models: Sequence[Quadratic], gains: Array) -> list[Woodbury]:
    """The minimiser of each scenario's model for the same gains, with one reduction for all."""
    sums = sum_each(comm, [_products(model, gains) for model in models])
    return [Woodbury(comm, model, gains, own) for model, own in zip(models, sums, strict=True)]


def inverse_root(gram: Array) -> Array:
    """A triangular R with `R Rᵀ = (I + gram)⁻¹`."""
    # SciPy may bring a BLAS of its own, whose threads would fight NumPy's in every step.
    try:
        lower = np.linalg.cholesky(np.eye(len(gram)) + np.asarray_chkfinite(gram))
    except ValueError as error:
        raise SolverError(
            "The low-rank system is singular to machine precision: alpha is too small beside the "
            "largest eigenvalue, as happens close to a resonance."
        ) from error
    return np.linalg.inv(lower.T)


class NewtonSystem:
    """The Hessian `δ ↦ a ⊙ δ + Σ rowsum(G ⊙ V Vᵀ (G ⊙ δ))`, summed over the scenarios.

    Args:
        cost: The control cost, which tells the rows of each node.
        pointwise: The vector a, with one entry for each node.
        couplings: For each scenario G and V, where `V Vᵀ = U K⁻¹ Uᵀ`.
    """

    def __init__(
        self, cost: ControlCost, pointwise: Array, couplings: Sequence[tuple[Array, Array]]
    ) -> None:
        self._cost, self._pointwise, self._couplings = cost, pointwise, couplings
        self.comm = cost.comm

    def apply(self, block: Array) -> Array:
        """Multiply a single column by the Hessian, with one reduction for all scenarios."""
        cost, step = self._cost, block[:, 0]
        product, spread = self._pointwise * step, cost.per_row(step)[:, None]
        sums = sum_each(self.comm, [basis.T @ (slope * spread) for slope, basis in self._couplings])
        for (slope, basis), small in zip(self._couplings, sums, strict=True):
            product += cost.per_node(row_dots(slope, basis @ small))
        return product[:, None]

    def lighten(self) -> None:
        """Leave out the columns of G that barely show beside the diagonal, for an inexact step.

        Together they add less than one to the trace of the preconditioned matrix.
        """
        weights, lighter = self._cost.per_row(1 / self.diagonal), []
        local = [
            np.einsum("i,ij,ij->j", weights * row_dots(basis, basis), slope, slope)
            for slope, basis in self._couplings
        ]
        for (slope, basis), traces in zip(self._couplings, sum_each(self.comm, local), strict=True):
            order = np.argsort(traces)
            weak = np.cumsum(traces[order]) < 1 / len(self._couplings)
            lighter.append((slope[:, np.sort(order[~weak])], basis))
        self._couplings = lighter

    @cached_property
    def diagonal(self) -> Array:
        """The exact diagonal, from the low-rank factors alone."""
        diagonal, size = self._pointwise.copy(), self._cost.block_size
        for slope, basis in self._couplings:
            for i in range(size):
                for j in range(i + 1):
                    pairs = row_dots(slope[i::size], slope[j::size])
                    diagonal += (1 + (i != j)) * pairs * row_dots(basis[i::size], basis[j::size])
        return diagonal

    def solve(
        self,
        rhs: Array,
        options: Options,
        rtol: float,
        max_iterations: int,
        pinned: Mask | None = None,
    ) -> tuple[Array, int]:
        """Take KSP-CG steps, preconditioned by the diagonal. The `pinned` entries stay zero."""
        free = np.arange(len(rhs)) if pinned is None else np.flatnonzero(~pinned)
        solution = np.zeros(len(rhs))

        def action(block: Array) -> Array:
            solution[free] = block[:, 0]
            return self.apply(solution[:, None])[free]

        solution[free], steps = conjugate_gradients(
            self.comm,
            action,
            self.diagonal[free],
            rhs[free],
            options.child("newton_"),
            rtol=rtol,
            max_iterations=max_iterations,
            truncated=True,
        )
        return solution, steps

    def solve_within(
        self, normal: Array, rhs: Array, options: Options, rtol: float, max_iterations: int
    ) -> tuple[Array, int]:
        """Like `solve`, among the steps that are orthogonal to `normal`."""
        along = normal / self.diagonal
        length = total(self.comm, normal @ along)

        def action(block: Array) -> Array:
            # The last term makes the projected matrix definite, and leaves the solution alone.
            excess = total(self.comm, normal @ block) / length
            image = self.apply(block - excess * along[:, None])
            return image + (excess - total(self.comm, along @ image) / length) * normal[:, None]

        solution, steps = conjugate_gradients(
            self.comm,
            action,
            self.diagonal,
            rhs - total(self.comm, along @ rhs) / length * normal,
            options.child("newton_"),
            rtol=rtol,
            max_iterations=max_iterations,
            truncated=True,
        )
        return solution - total(self.comm, normal @ solution) / length * along, steps


def step_cost(models: Sequence[Quadratic], cg_iterations: int) -> float:
    """The paper's count for a Newton step, `2(r + r̃ + r̃ n_cg) / (r + 2r̃)` IRLS steps."""
    rank = max(1, *(model.factor.shape[1] for model in models))
    modes = max(model.adjoint.shape[1] for model in models) - 1
    return 2 * (rank + modes + modes * cg_iterations) / (rank + 2 * modes)


def on_sample(
    cost: ControlCost, models: Sequence[Quadratic], nodes: Indices, stride: int
) -> tuple[ControlCost, list[Quadratic]]:
    """A sample of one node in `stride` that stands for all, since they interact only by sums."""
    rows, root = cost.rows(nodes), np.sqrt(stride)
    parts = [
        replace(m, factor=root * m.factor[rows], adjoint=root * m.adjoint[rows]) for m in models
    ]
    return replace(cost, weights=stride * cost.weights[nodes]), parts
