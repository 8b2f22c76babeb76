"""A problem from a start to an end, with data that follow the time."""

from typing import Any

from dolfinx import fem

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective
from ..runtime.table import Described, counted
from ..spaces.state_values import read_state
from .control_problem import ControlProblem, Timed, as_stated
from .scenarios import Scenarios
from .statement import Timing


class Horizon(Timed, Described):
    """A problem from the time 0 to `end`. It stands wherever a problem may.

    The cost is that of the problem, with the mean over the loads now also a mean over time. So
    `rms` is over both, and a place carries an actuator either for the whole run or never. Random
    loads are drawn once for a run, and are known from its start. For a controller they vary by
    their `correlation_time` instead.

    The control is constant in a step. The state `(1 − θ) yₙ + θ yₙ₊₁` meets the PDE with the data
    at `tₙ + θ Δt`, and is the one that is tracked. A velocity, and the load of a device with a
    `lag`, are stepped by the same rule and start at zero.

    Args:
        problem: A problem with a `rate` or an `inertia`, or `Scenarios` of such.
        time: A scalar Constant that is set to each time, or a callable that is given the time and
            updates your data. `L`, `target` and the Dirichlet values may follow it. Their Constants
            and Functions get their values back. `None` says that nothing follows the time.
        end: The length of the horizon.
        steps: The number of equal steps.
        initial: The state at the start, given like `target`. A mixed space takes zero or one of its
            Functions, and blocked forms a tuple.
        theta: From 0.5, which is of second order, to 1, which is the implicit Euler method.
        final: The cost gains this multiple of the tracking cost at `end`.

    Attributes:
        problem: The problem.
        mesh: The mesh, whose communicator every operation uses.
        end: The length of the horizon.
        steps: The number of steps.
        theta: The θ of the steps.
        final: The weight of the tracking cost at `end`.
    """

    def __init__(
        self,
        problem: ControlProblem | Scenarios,
        *,
        time: Any,
        end: float,
        steps: int,
        initial: Any,
        theta: float = 0.5,
        final: float = 0,
    ) -> None:
        parts = problem.problems if isinstance(problem, Scenarios) else (problem,)
        if not all(isinstance(part, ControlProblem) for part in parts):
            raise InputError(
                f"Horizon needs a problem or Scenarios without a Horizon, not {problem!r:.80}."
            )
        comm = parts[0].mesh.comm
        with collective(comm):
            _check_time(time)
        timing = Timing(
            time,
            checks.shared_real(comm, "end", end, positive=True),
            checks.shared_integer(comm, "steps", steps, least=1),
            initial,
            checks.shared_real(comm, "theta", theta),
            checks.shared_real(comm, "final", final),
        )
        if not 0.5 <= timing.theta <= 1:
            raise InputError(f"theta must lie between 0.5 and 1, but it is {theta}.")
        for stated in map(as_stated, parts):
            if stated.rate is None and stated.inertia is None:
                raise InputError(
                    "A Horizon needs a PDE in time: give the problem a rate=, an inertia=, or both."
                )
            read_state(stated.space, initial, "initial")
        super().__init__(problem, timing)

    end = property(lambda self: self._timing.end)
    steps = property(lambda self: self._timing.steps)
    theta = property(lambda self: self._timing.theta)
    final = property(lambda self: self._timing.final)

    def _headline(self) -> str:
        return f"Horizon: {counted(self.steps, 'step')} to {self.end:.4g}, theta {self.theta:g}"

    def _lines(self) -> list[tuple[str, str]]:
        final = [("final", f"{self.final:.4g}")] if self.final else []
        return [("problem", repr(self.problem)[1:-1]), *final]


def _check_time(time: Any) -> None:
    if isinstance(time, fem.Constant):
        fits = not time.ufl_shape
    else:
        # A UFL expression can be called too, but that updates nothing.
        fits = time is None or (callable(time) and not hasattr(time, "ufl_shape"))
    if not fits:
        raise InputError(
            f"time must be a scalar fem.Constant, a callable of the time or None, not {time!r:.80}."
        )
