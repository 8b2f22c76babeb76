"""Exchanging devices among a few candidates, by what they do in each sample of the nonlinear PDE.

One linearisation cannot tell that a place is worth more in a cold outcome than in a hot one. So
each sample is linearised at its own best dials, which rates every exchange of one device. The best
of those are then tried on the PDE itself.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..hardware.installation import Installation
from ..hardware.request import Request
from ..linalg.tall import inner
from ..online.bounded_qp import minimise
from ..reduction.setup import Setup
from ..results.result import Result, record_of
from ..runtime.errors import NewtonError, SingularOperatorError
from ..runtime.parallel import Array, Indices, on_root
from ..static.dial_law import DialLaw
from ..static.static_design import place_chosen
from .best_dials import DialOptimiser, Optimum
from .design_samples import design_samples
from .relinearisation import LinearDesign

# Each dial of each candidate takes a linear solve in each sample.
_MOST_DIALS = 64
# An exchange must promise, and then gain, this share of the objective.
_WORTHWHILE = 2e-3
_MOST_TRIES = 8


@dataclass(frozen=True)
class Rated:
    """A layout, with the best dials of each sample in each scenario."""

    design: LinearDesign
    installed: Installation
    optima: list[list[Optimum]]
    optimisers: list[DialOptimiser]

    @property
    def cost(self) -> float:
        """The mean of their objectives."""
        means = [np.mean([own.cost for own in optima]) for optima in self.optima]
        return float(np.dot(self.design.setup.probabilities, means))


def exchanged(request: Request, design: LinearDesign) -> LinearDesign:
    """A better layout from the catalogue of a static `design`, or else that one. Collective."""
    installed = record_of(design.result).installation
    assert installed is not None
    candidates = installed.catalogue.devices.candidates
    is_free = candidates.total > len(installed.devices) > 0
    is_random = any(own.response.forcings for own in design.setup.discrete)
    if not (is_free and is_random) or candidates.total * candidates.size > _MOST_DIALS:
        return design
    sensors = installed.sensors if request.sensors else None
    best = _rated(design)
    if best is None:
        return design
    proposals, seen = _proposals(best), {frozenset(installed.devices.tolist())}
    while proposals and len(seen) <= _MOST_TRIES:
        devices = proposals.pop(0)
        if (key := frozenset(devices.tolist())) in seen:
            continue
        seen.add(key)

        def place(_: Setup, devices: Indices = devices) -> Result:
            return place_chosen(request, installed.catalogue, devices, sensors)

        other = _rated(LinearDesign.of(place, design.setup, design.rounds))
        if other is not None and other.cost < (1 - _WORTHWHILE) * best.cost:
            best, proposals = other, _proposals(other)
    return best.design


def _rated(design: LinearDesign) -> Rated | None:
    """`None` if a sample has no solution, or the dials know nothing of the samples."""
    record = record_of(design.result)
    assert record.installation is not None
    optima, optimisers = [], []
    for index, law in enumerate(record.laws):
        assert isinstance(law, DialLaw)
        if law.program.is_constant:
            return None
        draws = design_samples(design.setup, index, responds=True).draws
        pairs = zip(draws.deviations, law.projections, strict=True)
        deltas = sum(inner(record.nodes.comm, own, p.functionals) for own, p in pairs)
        optimisers.append(DialOptimiser(record.installation, index, law.program))
        try:
            optima.append(optimisers[-1].optima(draws, np.asarray(deltas)))
        except (NewtonError, SingularOperatorError):
            return None
    return Rated(design, record.installation, optima, optimisers)


def _proposals(rated: Rated) -> list[Indices]:
    """The exchanges within a group that seem worthwhile, the most promising first."""
    sites, chosen = rated.installed.catalogue.devices, rated.installed.devices
    rules, everyone = sites.constraints, np.arange(sites.candidates.total)
    chosen = np.concatenate([rules.fixed, chosen[~np.isin(chosen, rules.fixed)]])
    allowed = rules.replacements(chosen) & (rules.groups[chosen, None] == rules.groups)
    allowed[np.isin(chosen, rules.fixed)] = allowed[:, chosen] = False
    slots = np.arange(len(chosen))
    choices = [np.where(slots == slot, new, chosen) for slot, new in np.argwhere(allowed)]
    if not choices:
        return []
    size, setup = sites.candidates.size, rated.design.setup
    prices = (
        np.repeat(sites.candidates.share(sites.efforts, everyone), size)
        * setup.reduction.cost.alpha
    )
    limits = sites.limits_of(everyone)
    costs = np.zeros(len(choices))
    for index, (optimiser, optima) in enumerate(zip(rated.optimisers, rated.optima, strict=True)):
        constants, loads, hessians = optimiser.expanded(optima, sites.columns(index, everyone))
        # A candidate that does nothing must not make a model singular for α = 0.
        diagonal = np.diagonal(hessians, axis1=1, axis2=2)
        hessians = hessians + np.diag(prices + 1e-10 * diagonal.max())

        def least(choice: Indices, loads: Array = loads, hessians: Array = hessians) -> float:
            rows = (size * choice[:, None] + np.arange(size)).ravel()
            dials = minimise(hessians[:, rows][:, :, rows], loads[:, None, rows], limits[choice])[0]
            slopes = dials @ hessians[:, rows][:, :, rows] / 2 - loads[:, None, rows]
            return float(np.sum(slopes * dials)) / len(loads)

        gains: list[float] = on_root(setup.nodes.comm, partial(list, map(least, choices)))
        costs += setup.probabilities[index] * (constants.mean() + np.array(gains))
    return [choices[i] for i in np.argsort(costs) if costs[i] < (1 - _WORTHWHILE) * rated.cost]
