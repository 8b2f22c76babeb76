"""A model of one scenario with its hardware, which grows until a controller's cost is right."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..hardware.installation import Installation
from ..linalg.tall import inner
from ..online.compensator import Compensator
from ..online.linear_loop import LinearLoop
from ..online.ndarrays import padded
from ..online.riccati import covariance_root, stein
from ..online.sampled_plant import MeanResponse, SampledPlant
from ..reduction.galerkin import GalerkinModel
from ..runtime.parallel import Array, largest, on_root
from ..runtime.progress import log
from ..runtime.search_progress import count_move
from ..solvers.feedback.continuous import ContinuousPlant, sample
from ..solvers.feedback.spillover import loop_gain
from .dynamics import Dynamics

# Two models agree if their objectives differ by less than this share, and if the loop gain
# through their difference is below this bound. One would do for stability.
TOLERANCE, _LOOP_GAIN = 1e-3, 0.3
# Models are compared only once their state is right to this share, lest they agree by chance.
_FIRST_RESIDUAL = 2e-2
# A model stops growing once it has so many states. Dense algebra on more takes minutes.
_MOST_STATES = 700
# The covariance of the state is averaged over so many Gauss points of a period.
_TIMES = 3


@dataclass(frozen=True)
class _Comparison:
    """A controller's objective on a model, and what `compare` says of that and the one before."""

    law: Compensator
    plant: SampledPlant
    cost: float
    verdict: tuple[float, bool]


class InstalledModel:
    """One scenario with given devices and sensors, as a model that grows on demand. Collective.

    Attributes:
        loads: A column for each dial, with its load at a value of one.
        reads: A column for each reading, whose product with the state is what the sensor sees.
        plant: The richest model so far, sampled.
        coarser: The model before that.
        design_plants: Those two, the richest last, with loads that a filter can follow.
        is_exact: Whether the basis holds every state that the loads and the dials can reach.
    """

    def __init__(self, dynamics: Dynamics, installed: Installation, index: int, delay: int) -> None:
        self.dynamics, self.installed, self._delay = dynamics, installed, delay
        self.loads, self.reads = installed.loads(index), installed.reads(index)
        pencil = dynamics.pencil
        pencil.check_ports(
            self.loads, self.reads, installed.derivatives, dynamics.shapes.moves_boundary
        )
        self._comm = pencil.comm
        self._settled = pencil.solve(0.0, self.loads)
        self.is_exact = False
        self._last: _Comparison | None = None
        self.galerkin = GalerkinModel(pencil, dynamics.shapes, dynamics.modes)
        self.galerkin.add_responses(self.loads, pencil.shifts)
        # The loads of the known inputs move the PDE as those of the dials do.
        self._driving = self.loads
        if (inputs := pencil.discrete.inputs) is not None and largest(
            self._comm, abs(inputs.states)
        ):
            moving = [matrix.apply(inputs.states) for matrix in pencil.matrices[1:]]
            self.galerkin.add_responses(np.hstack([inputs.loads, *moving]), pencil.shifts)
            self._driving = np.hstack([self.loads, inputs.loads])
        while self.galerkin.residual > _FIRST_RESIDUAL and self._has_room(_MOST_STATES // 3):
            self.is_exact = not self.galerkin.enrich(self._driving)
        self.design_plants: list[SampledPlant] = []
        self.plant = self.coarser = self._sampled()

    def _has_room(self, most: int) -> bool:
        order = self.galerkin.size * (len(self.dynamics.pencil.matrices) - 1)
        return not self.is_exact and order < most

    @cached_property
    def _mean(self) -> MeanResponse:
        pencil, reads = self.dynamics.pencil, self.reads
        response = pencil.response
        misfits = np.asfortranarray(np.hstack([response.observation.mean_misfit, self._settled]))
        gram = response.gram(misfits, response.weigh(misfits, 1.0), 1.0)
        seen = inner(self._comm, reads, np.hstack([pencil.discrete.mean_state, self._settled]))
        constant, hessian = gram[0, 0] / 2 + response.observation.unreachable, gram[1:, 1:]
        # A velocity or an acceleration has no mean.
        settles = (self.installed.derivatives == 0)[:, None]
        seen = settles * seen
        mean = MeanResponse(
            constant, gram[1:, 0], (hessian + hessian.T) / 2, seen[:, 0], seen[:, 1:]
        )
        if (inputs := pencil.discrete.inputs) is None:
            return mean
        return replace(
            mean,
            input_loads=inner(self._comm, self._settled, inputs.weighted(response.observation)),
            input_readings=settles * inner(self._comm, reads, inputs.states),
        )

    def _jumps(self, order: int) -> Array | None:
        """How far each known input moves the mean of a sampled plant with so many states.

        It is where the impulses `E y` and `M y` take the model, for the settled change `y`.
        """
        pencil, galerkin, given = self.dynamics.pencil, self.galerkin, self.installed
        if (inputs := pencil.discrete.inputs) is None or self._mean.input_readings is None:
            return None
        system = galerkin.realisation
        impulses = [galerkin.forces(matrix.apply(inputs.states)) for matrix in pencil.matrices[1:]]
        own = system.from_forces @ impulses[0]
        if len(impulses) > 1:
            own = own + system.generator @ (system.from_forces @ impulses[1])
        own = padded(own, len(own) + int(np.count_nonzero(given.lags)), own.shape[1])
        jumps = np.vstack([own, self._mean.input_readings[given.sensor_lags > 0]])
        return padded(jumps, order, jumps.shape[1])

    def _sampled(self) -> SampledPlant:
        given, mean = self.installed, self._mean
        plant = self.galerkin.plant(self.loads, self.reads, given.derivatives)
        self._continuous = plant.lagged(given.lags, given.sensor_lags)
        period, chance = self.dynamics.pencil.period, self.dynamics.probability
        prices = given.catalogue.alpha * given.efforts

        def sampled(lagged: ContinuousPlant) -> SampledPlant:
            task = partial(sample, lagged, period, mean, prices, given.noise, chance)
            own = on_root(self._comm, task)
            return replace(own, jumps=self._jumps(own.order)).delayed(self._delay)

        true = followed = sampled(self._continuous)
        shapes = self.dynamics.shapes
        if np.any((rates := shapes.for_design(period).rates) != shapes.rates):
            faster = plant.with_loads_from(self.galerkin.realisation.amplitudes.start, rates.min())
            followed = sampled(faster.lagged(given.lags, given.sensor_lags))
        self.design_plants = [*self.design_plants[-1:], followed]
        return true

    def grow(self, most: int = _MOST_STATES) -> bool:
        """Enrich the model unless it has `most` states, and tell if that was possible."""
        if not self._has_room(most):
            return False
        self.coarser, self.is_exact = self.plant, not self.galerkin.enrich(self._driving)
        if self.is_exact:
            del self.design_plants[:-1]
        else:
            self.plant = self._sampled()
        count_move()
        log(
            self._comm,
            f"model in time: {self.plant.order} states, residual {self.galerkin.residual:.1e}",
        )
        return True

    def compare(self, law: Compensator) -> tuple[float, bool]:
        """The share by which the last two models differ in their objective, and if they agree.

        The share is infinite if the loop is unstable on either.
        """
        if self.plant is self.coarser:
            return (0.0, True) if self.is_exact else (1.0, False)
        return self._compared(law).verdict

    def cost(self, law: Compensator) -> float:
        """The objective without limits on the richest model. It is infinite if that is unstable."""
        return self._compared(law).cost

    def _compared(self, law: Compensator) -> _Comparison:
        """A design asks about one controller several times, and again after each growth."""
        last = self._last if self._last and self._last.law is law else None
        if last and last.plant is self.plant:
            return last

        def task() -> tuple[float, tuple[float, bool]]:
            fine = LinearLoop(self.plant, law).cost
            if self.plant is self.coarser:
                return fine, (1.0, False)
            is_known = last and last.plant is self.coarser
            coarse = last.cost if last and is_known else LinearLoop(self.coarser, law).cost
            error = abs(1 - coarse / fine) if 0 < fine < np.inf else fine
            alike = error <= TOLERANCE or coarse == fine
            return fine, (error, alike and loop_gain(self.coarser, self.plant, law) <= _LOOP_GAIN)

        self._last = _Comparison(law, self.plant, *on_root(self._comm, task))
        return self._last

    def converge(self, law: Compensator) -> tuple[float, bool]:
        """Grow until `compare` finds agreement, or the model has reached its cap."""
        while not (verdict := self.compare(law))[1] and self.grow():
            pass
        return verdict

    def uncontrolled(self) -> float:
        """The objective with all dials at zero. It is infinite if the plant is not stable."""

        def task(plant: SampledPlant) -> float:
            covariance = stein(plant.transition, plant.disturbance)
            own = np.s_[: plant.order, : plant.order]
            if covariance is None:
                return np.inf
            return float(
                plant.mean.constant + plant.within + np.vdot(plant.tracking[own], covariance) / 2
            )

        return on_root(self._comm, partial(task, self.plant))

    def idle_state(self) -> Array | None:
        """Like `random_state` with all dials at zero, or `None` if that is not stable."""
        plant, size = self.plant, len(self.plant.prices)
        free = on_root(self._comm, partial(stein, plant.transition, plant.disturbance))
        if free is None:
            return None
        covariance = padded(free, len(free) + size, len(free) + size)
        return self.random_state(np.zeros(size), covariance)

    def random_state(self, dials: Array, covariance: Array) -> Array:
        """The state of a stable loop, from its mean dials and its covariance on the present model.

        Returns:
            In this rank's rows, the change of the mean from that without control, and then a root
            of the covariance, averaged over the period.
        """
        given, period, size = self.installed, self.dynamics.pencil.period, len(dials)
        order, lags = len(self.galerkin.realisation.generator), given.lags

        def task() -> Array:
            plant, first = self._continuous, self.plant.order - size * self._delay
            rows = np.append(np.arange(len(plant.generator)), first + np.arange(size))
            start, mean = covariance[np.ix_(rows, rows)], np.zeros((len(rows),) * 2)
            for time, weight in zip(*np.polynomial.legendre.leggauss(_TIMES), strict=True):
                moved, noise, _, _ = plant.over(period * (1 + time) / 2)
                moved = np.vstack([moved, np.eye(len(rows))[-size:]])
                mean += weight / 2 * (moved @ start @ moved.T + padded(noise, *start.shape))
            return covariance_root(mean)

        root = on_root(self._comm, task)
        acting = root[-size:].copy()
        acting[lags > 0] = root[order : order + np.count_nonzero(lags)]
        fields = self.galerkin.fields(root[:order], self.loads, acting)
        return np.hstack([self._settled @ dials[:, None], fields])
