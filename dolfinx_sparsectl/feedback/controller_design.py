"""The controller for given devices and sensors: designed on a small model, judged on a rich one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from ..online.compensator import Compensator
from ..online.emphasis import Demands
from ..online.emphasis_search import rough_cost
from ..online.limits import Limits
from ..online.linear_loop import weighted_cost
from ..online.sensitivity import WIDEST_MARGIN
from ..online.synthesis import DesignModels, with_spread
from ..runtime import checks
from ..runtime.parallel import on_root, share_out
from .demands import no_margin, no_sums
from .design_plants import LEAST_NOISE, GrownScenario, grown, optimal, truncated
from .dial_loops import settled_loop
from .installed_model import InstalledModel
from .judgement import Judgement, judge
from .refusals import UnstabilisableError, check_fragility, no_controller, refuse_hidden_modes

# If no model within the cap vouches for a controller, gentler ones are tried. First the readings
# get at least these shares of their signal as noise, and then the price of effort these factors.
_LEAST_NOISES, _PRICES = (LEAST_NOISE, 1e-4, 1e-2), (1e1, 1e2, 1e3, 1e4, 1e6)

# Short runs tell the cost of a controller to about this share. All that come so near the best one
# are judged in full.
_CLOSE = 0.1

# The least cost without limits is known to this share, from a small model.
_FLOOR_ERROR = 0.01

# The small models are asked for this much more margin, and again if the rich ones then fall short.
_MORE_MARGIN, _MOST_MARGINS = 1.01, 4
# A controller that has inputs or a schedule to follow may cost so much more than constant dials.
_WORTH_OF_STEERING = 0.02


@dataclass(frozen=True)
class ControllerDesign:
    """A controller, the small models that it comes from, and what it delivers on the whole mesh.

    Attributes:
        law: The controller.
        blueprint: The small models.
        judgement: What it delivers.
        constant: The objective of the best constant dials, which is infinite if the PDE grows.
        unlimited: For one scenario with limits, the objective of the best controller without.
        is_gentle: Whether the best controller had to give way to a gentler one.
    """

    law: Compensator
    blueprint: DesignModels
    judgement: Judgement
    constant: float
    unlimited: float | None
    is_gentle: bool


def design_controller(
    models: Sequence[InstalledModel], delay: int, seed: int, demands: Demands, objective: float
) -> ControllerDesign | None:
    """Design one controller for all scenarios. Collective.

    It competes with the best constant dials, and with the controller of each single scenario. It
    gives `None` as soon as no controller can reach `objective`.

    Raises:
        UnstabilisableError: If none is found.
    """
    scenarios = []
    for model in models:
        scenarios.append(grown(model, objective))
        if (objective := objective - scenarios[-1].floor) < 0:
            return None
    return _designed(scenarios, delay, seed, demands)


def _designed(
    scenarios: Sequence[GrownScenario], delay: int, seed: int, demands: Demands
) -> ControllerDesign:
    models = [own.model for own in scenarios]
    comm = models[0].dynamics.pencil.comm
    for model in models:
        refuse_hidden_modes(model)
    singles = [_holding([own], demands)[0] for own in scenarios] if len(models) > 1 else []
    shared, blueprint, is_gentle = _holding(scenarios, demands)
    # Constant dials need no small model, and serve any PDE that is stable.
    limits = models[0].installed.limits
    blueprint = blueprint or DesignModels(
        tuple(own.plant for own in scenarios), limits, 1.0, demands
    )
    rivals = [law for law in singles if law and all(_holds(model, law) for model in models)]
    if demands.margin is not None:
        rivals = [law for law in rivals if _margin(models, law) >= demands.margin]
    constant = blueprint.constant()
    laws = [law for law in (shared, *rivals) if law]
    judged = [(judge(models, law, seed), law) for law in _promising(models, laws)]
    idle = np.inf
    if all(model.uncontrolled() < np.inf for model in models):
        without = judge(models, constant, seed)
        idle = without.objective
        # Constant dials would leave an offset, and are slow to follow an input.
        most = (1 + _WORTH_OF_STEERING) * idle
        ties = blueprint.is_steered and any(own.objective <= most for own, _ in judged)
        if demands.integral is None and not ties:
            judged.append((without, constant))
        if demands.margin is not None and demands.margin > WIDEST_MARGIN:
            raise no_margin(demands.margin, WIDEST_MARGIN)
    if not judged:
        raise no_controller(models, delay) if idle == np.inf else no_sums()
    judgement, law = min(judged, key=lambda pair: pair[0].objective)
    if not judgement.stable:
        raise UnstabilisableError(
            "The state runs away while the dials are at their limits. Widen the limits."
        )
    for model in models:
        check_fragility(model, law)
    if law is not shared:
        law = on_root(comm, partial(with_spread, blueprint.plants, law))
    unlimited = None if is_gentle else _without_limits(models, blueprint, judgement)
    return ControllerDesign(law, blueprint, judgement, idle, unlimited, is_gentle)


def _holding(
    scenarios: Sequence[GrownScenario], demands: Demands
) -> tuple[Compensator | None, DesignModels | None, bool]:
    """The boldest controller that holds in some scenarios, its models, and whether it is gentle."""
    model = scenarios[0].model
    comm, limits = model.dynamics.pencil.comm, model.installed.limits
    chances = sum(own.plant.probability for own in scenarios)
    tried: list[object] = []
    blueprint = None
    for noise, price in [*product(_LEAST_NOISES, [1.0]), *product(_LEAST_NOISES[-1:], _PRICES)]:
        plants = [own.plant.with_least_noise(noise) for own in scenarios]
        if (attempt := (price, [plant.noise.tolist() for plant in plants])) in tried:
            continue
        known = [None if tried else own.best for own in scenarios]
        tried.append(attempt)
        small = [
            on_root(comm, partial(truncated, *pair, limits, price, demands))
            for pair in zip(plants, known, strict=True)
        ]
        found = [replace(p, probability=p.probability / chances) for p in small if p is not None]
        if len(found) < len(small):
            continue
        blueprint = DesignModels(tuple(found), limits, price, demands)
        law, blueprint = _meeting([own.model for own in scenarios], blueprint)
        if law is not None:
            return law, blueprint, price > 1 or noise > _LEAST_NOISES[1]
    return None, blueprint, True


def _meeting(
    models: Sequence[InstalledModel], blueprint: DesignModels
) -> tuple[Compensator | None, DesignModels]:
    """The controller of some small models if it holds on the rich ones, with its margin there.

    The small models that are returned ask for as much more margin as that takes.
    """
    comm, demanded = models[0].dynamics.pencil.comm, blueprint.demands.margin
    asked = demanded
    for _ in range(_MOST_MARGINS):
        if asked is not None:
            asked = min(_MORE_MARGIN * asked, max(asked, (asked + WIDEST_MARGIN) / 2))
            blueprint = replace(blueprint, demands=replace(blueprint.demands, margin=asked))
        law = on_root(comm, blueprint.shared_compensator)
        if law is None and demanded is not None and asked is not None:
            widest = on_root(comm, blueprint.widest_margin)
            if 0 < widest < asked:
                raise no_margin(demanded, widest)
        if law is None or not all(_holds(model, law) for model in models):
            break
        if demanded is None or asked is None or (margin := _margin(models, law)) >= demanded:
            return law, blueprint
        if not margin or (asked := asked * demanded / margin) > WIDEST_MARGIN:
            break
    return None, blueprint


def _margin(models: Sequence[InstalledModel], law: Compensator) -> float:
    return min(settled_loop(model, law)[1] for model in models)


def _holds(model: InstalledModel, law: Compensator) -> bool:
    """Whether ever richer models find the loop stable, until two of them agree."""
    while not (verdict := model.compare(law))[1]:
        if verdict[0] == np.inf or not model.grow():
            return False
    return model.cost(law) < np.inf


def _promising(models: Sequence[InstalledModel], laws: list[Compensator]) -> list[Compensator]:
    """The controllers that short runs on the rich models cannot tell from the best."""
    if len(laws) < 2:
        return laws
    plants = [model.plant for model in models]
    costs = share_out(
        models[0].dynamics.pencil.comm, lambda i: rough_cost(plants, laws[i]), len(laws)
    )
    return [law for law, cost in zip(laws, costs, strict=True) if cost <= (1 + _CLOSE) * min(costs)]


def _without_limits(
    models: Sequence[InstalledModel], blueprint: DesignModels, judged: Judgement
) -> float | None:
    """Check that limits have not lowered the objective, and give a single scenario's without."""
    limits = blueprint.limits
    if not limits.bounded.any() and blueprint.demands.max_steps is None:
        return None

    def task() -> list[float]:
        none = Limits.none(len(limits.radii), limits.components)
        laws = [optimal(plant, none, 1.0) for plant in blueprint.plants]
        rich = [weighted_cost([model.plant], law) for model, law in zip(models, laws, strict=True)]
        return [sum(map(weighted_cost, zip(blueprint.plants), laws)), sum(rich)]

    small, rich = on_root(models[0].dynamics.pencil.comm, task)
    if not abs(small - rich) <= _FLOOR_ERROR * small:
        return None  # The small models are no guide to the controller without limits.
    slack = _FLOOR_ERROR * rich + 6 * judged.standard_error
    if judged.converged:
        rich = checks.at_most("The objective without limits", rich, judged.objective, slack)
    is_free = blueprint.demands.integral is None and blueprint.demands.margin is None
    return rich if len(models) == 1 and is_free else None
