"""A law together with the PDE of its scenario: what a `Result` has and a loaded law lacks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..laws.dial_law import DialLaw, DialProgram
from ..laws.field_law import FieldLaw
from ..laws.law import Law, LawInput
from ..laws.projection import Projection
from ..linalg.scalars import Scalars, from_pairs, to_pairs
from ..reduction.joint import distribution_of
from ..runtime.parallel import Array, Indices
from ..solvers.static.box_qp import minimise_in_box
from ..solvers.static.distribution import principal_root
from .setup import Setup

# Samples for the picture of the error under limits. They give its integral to about 0.5%.
_SAMPLES = 4096


class ClosedLoop(ABC):
    """One scenario of a result. The methods are collective.

    Args:
        setup: The reduced problem.
        index: The number of the scenario.
        active: The control nodes at which the control is not always zero.
    """

    law: Law

    def __init__(self, setup: Setup, index: int, active: Indices) -> None:
        self.setup, self.index, self.active, self.comm = setup, index, active, setup.nodes.comm
        self.scenario, self.discrete = setup.reduction.scenarios[index], setup.discrete[index]
        cost = setup.reduction.cost
        self._rows, self._roots = cost.rows(active), np.sqrt(cost.per_row(cost.weights[active]))

    def nodal(self, scaled: Array) -> Scalars:
        """Nodal values in the active rows, from columns of the solvers' scaled controls."""
        values = scaled[self._rows] / self._roots[:, None]
        return from_pairs(values) if self.setup.is_complex else values

    def scaled(self, nodal: Scalars) -> Array:
        """The inverse of `nodal`."""
        is_complex = self.setup.is_complex
        scaled = np.zeros((len(self.setup.nodes.rows) * (1 + is_complex), nodal.shape[1]))
        scaled[self._rows] = self._roots[:, None] * (to_pairs(nodal) if is_complex else nodal)
        return scaled

    def projections(self, functionals: list[Array]) -> tuple[Projection, ...]:
        """The projections of a law, from the functionals of each source."""
        means = [forcing.moments.mean for forcing in self.scenario.response.forcings]
        return tuple(map(Projection, self.discrete.coordinates, means, functionals))

    def exact_control(self, given: LawInput) -> Scalars:
        """The control in the active rows, with a response to all modes."""
        return self.law.control(self.comm, given)

    def change(self, given: LawInput, exact: bool) -> Array:
        """How the given loads and their control move the state from its uncontrolled mean."""
        control = self.exact_control(given) if exact else self.law.control(self.comm, given)
        return self.scenario.change(self.law.deviations(given), self.scaled(control[:, None])[:, 0])

    @abstractmethod
    def random_state(self) -> Array:
        """The change of the mean state under the law, and then a root of the covariance."""


class FieldLoop(ClosedLoop):
    """The loop of a field, from its scaled `controls` and the `gains` of its `Solution`."""

    def __init__(
        self, setup: Setup, index: int, active: Indices, controls: Array, gains: Array | None
    ) -> None:
        super().__init__(setup, index, active)
        self._gains, chance, modes = gains, self.scenario.probability, controls.shape[1] - 1
        projections = self.projections([f[:, :modes] for f in self.scenario.functionals])
        self.law = FieldLaw(chance, projections, self.nodal(controls) / np.sqrt(chance))

    def exact_control(self, given: LawInput) -> Scalars:
        """The control for the same gains, by true PDE solves."""
        if self._gains is None:
            return super().exact_control(given)
        model = self.setup.reduction
        gains, factor = model.cost.per_row(self._gains), model.spectra[self.index][1]
        control = self.scenario.exact_control(self.law.deviations(given), gains, factor)
        return self.nodal(control[:, None])[:, 0]

    def random_state(self) -> Array:
        """The state that the mean control causes, and that of each mode with its control."""
        states = np.insert(self.scenario.mode_states(), 0, 0, axis=1)
        effects = self.scenario.response.state(self.scaled(self.law.controls))
        states[:, : effects.shape[1]] += effects
        return states


@dataclass(frozen=True)
class Sensing:
    """How the sources of one scenario show in the readings. The lists go by source.

    Attributes:
        signals: The functionals that take a source's deviation to the innovation without noise.
        estimators: The source's covariance times these takes an innovation to the best linear
            estimate of its deviation.
        noise: The standard deviation of the error of each reading.
    """

    signals: list[Array]
    estimators: list[Array]
    noise: Array


class DialLoop(ClosedLoop):
    """The loop of devices with dials.

    Args:
        setup: The reduced problem.
        index: The number of the scenario.
        shapes: The scaled control of each dial at one, as columns.
        program: What the dials minimise.
        functionals: For each source, the columns that take its deviation to the program's δ.
        sensing: How the sources show in the readings.
    """

    law: DialLaw

    def __init__(
        self,
        setup: Setup,
        index: int,
        shapes: Array,
        program: DialProgram,
        functionals: list[Array],
        sensing: Sensing,
    ) -> None:
        super().__init__(setup, index, np.flatnonzero(setup.reduction.cost.rms([shapes])))
        self.sensing, controls = sensing, self.nodal(np.insert(shapes, 0, 0, axis=1))
        common = (self.scenario.probability, self.projections(functionals), controls)
        self.law = DialLaw(*common, program, setup.nodes.shape)

    def change(self, given: LawInput, exact: bool) -> Array:
        """With readings the dials follow those, and the loads are as given or else estimated."""
        if given.readings is None:
            return super().change(given, exact)
        innovation = self.law.innovation(self.comm, replace(given, realisations=()))
        control = self.law.control(self.comm, replace(given, realisations=()))
        if given.realisations:
            deviations = self.law.deviations(LawInput(given.realisations))
        else:
            roots = [forcing.moments.root for forcing in self.scenario.response.forcings]
            deviations = [
                root.apply(root.apply_transpose(estimator @ innovation[:, None]))[:, 0]
                for root, estimator in zip(roots, self.sensing.estimators, strict=True)
            ]
        return self.scenario.change(deviations, self.scaled(control[:, None])[:, 0])

    def random_state(self) -> Array:
        """The state for the sampled moments of the modes' amplitudes and the dials together."""
        program, scenario = self.law.program, self.scenario
        modes, sensed = scenario.loads.shape[1] - 1, len(program.readings)
        size = modes + (sensed or len(program.load))
        seen = self.sensing.signals if sensed else [p.functionals for p in self.law.projections]
        functionals = [np.hstack(pair) for pair in zip(scenario.functionals, seen, strict=True)]
        joint = distribution_of(scenario.response, functionals, size)
        noise = self.sensing.noise * np.eye(size)[:, modes : modes + sensed]
        xi, known = np.hsplit(joint.mapped(np.eye(size), noise).draw(_SAMPLES, (0,)), [modes])
        loads = program.load + (known @ program.gain.T if sensed else known)
        dials = minimise_in_box(program.hessian, loads, program.lower, program.upper)[0]
        samples = np.hstack([xi, dials])
        mean = samples.mean(axis=0)
        root = principal_root((samples - mean).T @ (samples - mean) / len(samples))
        effects = scenario.response.state(self.scaled(self.law.controls[:, 1:]))
        moments = self.comm.bcast(np.column_stack([mean, root]))
        return np.hstack([scenario.mode_states(), effects]) @ moments
