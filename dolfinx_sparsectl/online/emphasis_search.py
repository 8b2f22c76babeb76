"""The search for the emphasis under which a controller meets its demands at the least cost."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .braking import brakings
from .compensator import Compensator, Setting, optimal_compensator
from .emphasis import Demands, Emphasis
from .integral import correction, fading_periods, with_sums
from .limited_loop import Sampling, limited_cost
from .linear_loop import LinearLoop, weighted_cost
from .operating_point import middle, recentred
from .sampled_plant import SampledPlant
from .sensitivity import Sensitivity
from .tuning import tuned_compensator

# Controllers are compared under the same noise, so short runs tell this share of their cost.
RESOLUTION = 5e-3
_COMPARISON = Sampling(
    runs=128,
    tolerance=RESOLUTION,
    steps=600,
    negligible=RESOLUTION / 100,
    strictness=100.0,
    floor=1e-2,
)

# Where limits bind, a gentler controller can do better. It is designed for a price of effort, or
# of a change of the dials, that rises by this factor for as long as that pays.
_GENTLER, _MOST_TRIES, _MOST_SMOOTHINGS = 5.0, 8, 14
# A controller is not even run if its dials change by so many times their limit, as a rule.
_TOO_ROUGH = 2.0
# Braking may raise the objective by this share.
_BRAKING_LOSS = 0.05

_HASTES = (0.0, *10.0 ** np.arange(9))
# An offset may fade so many times more slowly than the sums are meant to make it.
SLOWEST_FADING = 1.8
# The loads alone seldom take the dials so many standard deviations away.
_DEEP = 4.0

# For a margin: the made-up errors of the dials over their variance, and the factors on the price.
_DIAL_NOISES = (0.0, *10.0 ** np.arange(-2, 5))
_NOISE_RATIOS = (10**0.5, 10**0.25, 10**0.125)
_PRICES, _PRICE_HALVINGS = 10.0 ** np.arange(11), 4


@dataclass(frozen=True)
class _Candidate:
    """A controller with what it was designed for."""

    law: Compensator
    emphasis: Emphasis
    setting: Setting


def rough_cost(plants: Sequence[SampledPlant], law: Compensator) -> float:
    """The objective under the limits from short runs, which is enough to compare controllers."""
    return limited_cost(plants, law, _COMPARISON)


class RoughCosts:
    """Gives the `rough_cost` on some plants, which it works out only once for each controller."""

    def __init__(self, plants: Sequence[SampledPlant]) -> None:
        self._plants = plants
        self._known: list[tuple[Compensator, float]] = []

    def __call__(self, law: Compensator) -> float:
        """The cost of a controller."""
        for known, cost in self._known:
            if known is law:
                return cost
        self._known.append((law, rough_cost(self._plants, law)))
        return self._known[-1][1]


def least_margin(plants: Sequence[SampledPlant], law: Compensator) -> float:
    """The disk margin in the worst scenario."""
    return min(Sensitivity(plant, law).disk_margin() for plant in plants)


class EmphasisSearch:
    """Designs one controller for some plants.

    Tuning on several plants is slow. So under demands the search goes by the controllers of one
    plant, judged on all, and only its outcome is tuned. A tuned controller's state is no estimate
    of the plant's any more, so one that must follow steps is tuned only if no other is stable.

    Args:
        plants: The scenarios.
        setting: Where the controller rests, and what it may use.
        demands: What it must meet.
        costs: Those on these plants that are known already.

    Attributes:
        widest_margin: The largest disk margin that the search has met.
    """

    def __init__(
        self,
        plants: Sequence[SampledPlant],
        setting: Setting,
        demands: Demands,
        costs: RoughCosts | None = None,
    ) -> None:
        self._plants, self._setting, self._demands = plants, setting, demands
        self._lead = middle(plants)
        self._gain = self._lead.mean.gain * setting.moving * setting.working[:, None]
        self._correction = correction(self._gain, self._lead.prices)
        self._is_steered = demands.steer(self._lead)
        self._is_plain = not (demands or self._is_steered)
        self.widest_margin = 0.0
        self._cost = costs or RoughCosts(plants)

    def best(self, caution: float) -> Compensator | None:
        """The controller, from a price of effort times `caution`. `None` if none was found."""
        emphasis = Emphasis(price=caution)
        found = self._candidate(emphasis, self._setting)
        if found is not None and found.law.is_limited:
            found = self._gentled(found)
        if self._is_plain:
            return None if found is None else found.law
        emphasis = emphasis if found is None else found.emphasis
        if found is None or not self._has_margin(found.law):
            found = self._robust(emphasis, self._setting if found is None else found.setting)
        laws = [] if found is None else [found.law]
        if len(self._plants) > 1 and not (laws and self._is_steered):
            tuned = self._candidate(found.emphasis if found else emphasis, self._setting, True)
            laws += [tuned.law] if tuned and self._has_margin(tuned.law) else []
        if len(laws) > 1:
            laws.sort(key=self._cost)
        return self._braking(laws[0]) if laws else None

    def _linear(self, emphasis: Emphasis, setting: Setting, tune: bool) -> Compensator | None:
        """The best controller under an emphasis, without sums."""
        if len(self._plants) > 1 and (tune or self._is_plain):
            law = tuned_compensator(
                [emphasis.on(p, self._correction) for p in self._plants], setting
            )
        else:
            law = optimal_compensator(emphasis.on(self._lead, self._correction), setting)
        return law and replace(law, max_steps=self._demands.max_steps)

    def _candidate(
        self, emphasis: Emphasis, setting: Setting, tune: bool = False
    ) -> _Candidate | None:
        """The controller under an emphasis, with as much more haste as its sums need."""
        periods = self._demands.integral
        if periods is None:
            law = self._linear(emphasis, setting, tune)
            return None if law is None else _Candidate(self._centred(law), emphasis, setting)
        hastes = [emphasis.haste] if tune else [h for h in _HASTES if h >= emphasis.haste]
        for haste in hastes:
            own = replace(emphasis, haste=haste)
            if (law := self._linear(own, setting, tune)) is None:
                return None
            law = with_sums(law, self._gain, self._lead.prices, periods)
            loop = LinearLoop(self._lead, law)
            fading = np.inf if loop.covariance is None else fading_periods(self._lead, law, periods)
            if fading <= SLOWEST_FADING * periods:
                dials = np.s_[self._lead.order :, self._lead.order :]
                usual = np.vdot(law.metric, loop.joint_covariance[dials])
                law = replace(law, depth=_DEEP**2 * float(usual))
                return _Candidate(self._centred(law), own, setting)
        return None

    def _centred(self, law: Compensator) -> Compensator:
        plants = self._plants
        if len(plants) == 1 or weighted_cost(plants, law) == np.inf:
            return law
        return recentred(plants, law, law.limits)

    def _gentled(self, start: _Candidate) -> _Candidate:
        """The controller that does best under the limits, among ever gentler ones."""
        plants, setting = self._plants, self._setting
        best, cost = start, self._cost(start.law)
        if cost <= (1 + RESOLUTION) * weighted_cost(plants, start.law):
            return start
        if (steps := self._demands.max_steps) is not None:
            unit = np.mean((np.diag(start.law.metric) * steps**2)[np.isfinite(steps)]) / steps**2
            smoother = (unit * _GENTLER**power for power in range(-1, _MOST_SMOOTHINGS))
            emphases = (replace(start.emphasis, smoothing=own) for own in smoother)
            best, cost = self._descend(emphases, setting, best, cost, np.inf)
        base = best.emphasis
        dearer = [replace(base, price=base.price * _GENTLER**k) for k in range(_MOST_TRIES)]
        best, cost = self._descend(dearer[1:], setting, best, cost, cost)
        # A dial that rests at a limit can only move one way, which may cost more than it gains.
        inside = ~start.law.limits.reached(setting.mean_dials)
        if np.any(inside != setting.moving) and self._demands.integral is None:
            best, cost = self._descend(dearer, replace(setting, moving=inside), best, cost, np.inf)
        return best

    def _descend(
        self,
        emphases: Iterable[Emphasis],
        setting: Setting,
        best: _Candidate,
        cost: float,
        last: float,
    ) -> tuple[_Candidate, float]:
        """Try emphases in turn until the cost rises from the `last`, and keep the best."""
        for emphasis in emphases:
            trial = self._candidate(emphasis, setting)
            if trial is None or weighted_cost(self._plants, trial.law) > cost:
                break
            if emphasis.smoothing is not None and self._is_rough(trial.law):
                continue
            value = self._cost(trial.law)
            if value < cost:
                best, cost = trial, value
            if value > last:
                break
            last = value
        return best, cost

    def _is_rough(self, law: Compensator) -> bool:
        assert law.max_steps is not None
        loop = LinearLoop(self._lead, law)
        if loop.covariance is None:
            return True
        return bool(np.any(loop.step_variance > (_TOO_ROUGH * law.max_steps) ** 2))

    def _has_margin(self, law: Compensator) -> bool:
        if self._demands.margin is None:
            return weighted_cost(self._plants, law) < np.inf
        margin = least_margin(self._plants, law)
        self.widest_margin = max(self.widest_margin, margin)
        return margin >= self._demands.margin

    def _robust(self, base: Emphasis, setting: Setting) -> _Candidate | None:
        """The cheapest controller with the margin, among those for noisy or dearer dials."""
        plain = optimal_compensator(base.on(self._lead, self._correction), setting)
        if plain is None or (loop := LinearLoop(self._lead, plain)).covariance is None:
            return None
        variance = np.mean(loop.dial_variance * self._lead.prices) / self._lead.prices
        best, cost, level = None, np.inf, 0.0

        def attempt(noise: float) -> None:
            nonlocal best, cost, level
            found = self._least_price(replace(base, dial_noise=noise * variance), setting, cost)
            if found is not None and (value := weighted_cost(self._plants, found.law)) < cost:
                best, cost, level = found, value, noise

        for noise in _DIAL_NOISES:
            attempt(noise)
        for ratio in _NOISE_RATIOS if level else ():
            for noise in (level / ratio, level * ratio):
                attempt(noise)
        return best

    def _least_price(self, base: Emphasis, setting: Setting, ceiling: float) -> _Candidate | None:
        """The boldest controller with the margin, unless that costs more than a ceiling."""

        def priced(factor: float) -> _Candidate | None:
            emphasis = replace(base, price=base.price * factor, haste=base.haste / factor)
            return self._candidate(emphasis, setting)

        for factor in _PRICES:
            if (found := priced(factor)) is None:
                return None
            if self._has_margin(found.law):
                break
            if ceiling < weighted_cost(self._plants, found.law) < np.inf:
                return None
        else:
            return None
        ratio = 10.0
        for _ in range(_PRICE_HALVINGS * (factor > 1)):
            ratio **= 0.5
            if (trial := priced(factor / ratio)) is not None and self._has_margin(trial.law):
                found, factor = trial, factor / ratio
        return found

    def _braking(self, law: Compensator) -> Compensator:
        """The same controller, which brakes as well as it can without harm to the objective."""
        if law.max_steps is None or not law.is_limited:
            return law
        ceiling = (1 + _BRAKING_LOSS) * self._cost(law)
        laws = (replace(law, braking=braking) for braking in brakings(self._lead, law))
        return next((own for own in laws if self._cost(own) <= ceiling), law)
