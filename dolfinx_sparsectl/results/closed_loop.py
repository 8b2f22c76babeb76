"""A law together with the PDE of its scenario: what a `Result` has and a loaded law lacks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..laws.dial_law import DialLaw, DialProgram
from ..laws.field_law import FieldLaw
from ..laws.law import Law, LawInput
from ..laws.projection import Projection
from ..linalg.scalars import Scalars, from_pairs, to_pairs
from ..reduction.setup import Setup
from ..runtime.parallel import Array, Indices


class ClosedLoop:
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
        loads = self.scenario.response.actuation.apply(self.scaled(control[:, None]))
        return self.scenario.change(self.law.deviations(given), loads)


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


class DialLoop(ClosedLoop):
    """The loop of devices with dials.

    Args:
        setup: The reduced problem.
        index: The number of the scenario.
        shapes: The scaled control of each dial at one, as columns.
        loads: Gives the load on the state of a column of dials.
        program: What the dials minimise.
        functionals: For each source, the columns that take its deviation to the program's δ.
        signals: For each source, the columns that take its deviation to the innovation.
    """

    law: DialLaw

    def __init__(
        self,
        setup: Setup,
        index: int,
        shapes: Array,
        loads: Callable[[Array], Array],
        program: DialProgram,
        functionals: list[Array],
        signals: list[Array],
    ) -> None:
        super().__init__(setup, index, np.flatnonzero(setup.reduction.cost.rms([shapes])))
        self._loads, self._signals = loads, signals
        controls = self.nodal(np.insert(shapes, 0, 0, axis=1))
        common = (self.scenario.probability, self.projections(functionals), controls)
        self.law = DialLaw(*common, program, setup.nodes.shape)

    def change(self, given: LawInput, exact: bool) -> Array:
        """With readings the dials follow those, and the loads are as given or else estimated."""
        if given.readings is None or self.law.program.is_constant:
            loads = self._loads(self.law.amplitudes(self.comm, given)[:, None])
            return self.scenario.change(self.law.deviations(LawInput(given.realisations)), loads)
        innovation = self.law.innovation(self.comm, replace(given, realisations=()))
        program, working = (
            self.law.without(given.failures).program,
            self.law.working(given.failures),
        )
        loads = self._loads(program.best(program.gain @ innovation)[:, None])
        if given.realisations:
            deviations = self.law.deviations(LawInput(given.realisations))
        else:
            weights = program.weighed(innovation, working[1])[:, None]
            roots = [forcing.moments.root for forcing in self.scenario.response.forcings]
            deviations = [
                root.apply(root.apply_transpose(signals @ weights))[:, 0]
                for root, signals in zip(roots, self._signals, strict=True)
            ]
        return self.scenario.change(deviations, loads)
