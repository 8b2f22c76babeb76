"""The data of a horizon at any time, assembled from the user's own Constants and Functions."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..linalg.scalars import Scalars
from ..problem.statement import Statement
from ..response.tracking import cost_degree, target_expression, tested
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective, largest
from ..spaces.assembly import scalar_assembler
from ..spaces.conditions import read_conditions
from ..spaces.fingerprints import frozen
from ..spaces.nodes import Nodes, fill
from ..spaces.state_values import read_state
from ..spaces.user_data import UserData
from ..spaces.values import is_ufl

COMPLEX = (
    "A Horizon is not supported for a complex problem. State its real and its imaginary part as "
    "two components."
)


class Recipe:
    """The load, the Dirichlet values and the target of one scenario. The methods are collective.

    All but `running` are for use inside that block, and give what holds at the latest `go_to`.

    Args:
        stated: The problem. Without a horizon, its data are the same at all times.
        fixed: By name, the forms and expressions that must not change with the time.

    Attributes:
        initial: The state at the start as a column, or `None` without a horizon.
    """

    def __init__(self, stated: Statement, fixed: dict[str, Any]) -> None:
        self._stated = stated
        self._comm = stated.space.comm
        self._user = user = stated.origin[0] if stated.origin else stated
        timing, space, region = stated.timing, stated.space, stated.observe
        moving = [stated.a, stated.L, stated.target, *user.bcs]
        moving += [] if stated.residual is None else [stated.residual.form]
        moving += stated.input_constants.constants.values() if stated.input_constants else []
        constant = {name: [item] for name, item in fixed.items()} | {
            f"Source {index} of uncertainty": source.fingerprint.items
            for index, source in enumerate(stated.sources)
        }
        unmoved = [item for items in constant.values() for item in items]
        self._data = UserData([*moving, *unmoved, timing and timing.time])
        self._moving = UserData(moving)
        self._load = None if stated.L is None else space.vector_assembler(stated.L)
        with self._data.held():
            self._set(timing.end if timing else 0.0)
            self._fixed = {name: UserData(items) for name, items in constant.items()}
            self._sources = [source.fingerprint.renewed() for source in stated.sources]
            self._target = target_expression(space, region, stated.track, stated.target)
        self._nodes = None
        if not is_ufl(stated.target):
            self._nodes = Nodes.in_region(self._target.function_space, region)
        self._state = space.functions(np.zeros(space.rows))
        reached = space.substitute(stated.track, 1, self._state)
        rest = region.side(self._target) - region.side(reached)
        degree = cost_degree(stated, self._target)
        self._pull = space.vector_assembler(region.product(rest, tested(stated), degree))
        self._square = scalar_assembler(region.product(rest, rest, degree))
        self.initial = None if timing is None else self.read(timing.initial, "initial")

    def read(self, state: Any, name: str) -> Array:
        """A state that the user gives, as a column."""
        return self._lifted(read_state(self._user.space, state, name))

    def _lifted(self, column: Scalars) -> Array:
        origin = self._stated.origin
        return self._real(origin[1].apply(column) if origin else column)

    def _real(self, values: Scalars) -> Array:
        if np.iscomplexobj(values):
            raise InputError(COMPLEX)
        return np.asarray(values.real)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Work with the values from when this recipe was made, and then put the user's back."""
        with self._data.held():
            yield

    def _set(self, time: float) -> None:
        if (timing := self._stated.timing) is None:
            return
        with collective(self._comm):
            try:
                timing.set_to(time)
            except Exception as error:
                message = f"time raised {type(error).__name__} at {time:.6g}: {error}"
                raise InputError(message) from error

    def go_to(self, time: float) -> None:
        """Let the data take their values at a time."""
        self._set(time)
        changed = [name for name, data in self._fixed.items() if data.has_changed()]
        self._refuse(changed)
        if self._nodes is not None and callable(self._stated.target):
            fill(self._target, self._nodes.rows, self._nodes.read(self._stated.target, "target"))

    def _refuse(self, changed: list[str]) -> None:
        with collective(self._comm):
            if changed:
                raise InputError(
                    f"{changed[0]} changes with the time, but in a Horizon only L, target, the "
                    "Dirichlet values and a nonlinear F may. An F that is affine in y counts as a "
                    "and L."
                )

    def inputs(self) -> dict[str, float]:
        """The values of the known inputs."""
        constants = self._stated.input_constants
        return {} if constants is None else constants.values(self._comm)

    def moving_inputs(self) -> list[str]:
        """The known inputs that `time` sets. This needs no `running`."""
        timing, stated = self._stated.timing, self._stated.inputs
        if timing is None or not self._stated.input_constants:
            return []
        moving = set()
        with self.running():
            for index in range(timing.steps + 1):
                self.go_to(timing.data_time(index))
                moving |= {name for name, value in self.inputs().items() if value != stated[name]}
        return [name for name in stated if name in moving]

    def follows_time(self) -> bool:
        """Whether any of the data differ between two steps."""
        timing = self._stated.timing
        assert timing is not None

        def values(index: int) -> Array:
            self.go_to(timing.data_time(index))
            target = [] if self._nodes is None else [self._target.x.array]
            return np.concatenate([np.zeros(0), *map(np.ravel, [*self._moving.now(), *target])])

        self.go_to(0.0)
        # A source may hold callables, which show a change only in their values.
        changes = [then.renewed().plain != then.plain for then in self._sources]
        self._refuse([f"Source {index} of uncertainty" for index in np.flatnonzero(changes)])
        last = values(timing.steps)
        return any(largest(self._comm, values(index) != last) for index in range(timing.steps))

    def load(self) -> Array:
        """The load L, as a column."""
        load = np.zeros(self._stated.space.rows) if self._load is None else self._load()
        checks.finite(self._comm, "The load L", load)
        return self._real(load)[:, None]

    def values(self) -> Array:
        """A column with the values of `bcs` in their rows, of which the later ones win."""
        return self._lifted(self._real(read_conditions(self._user.bcs, self._user.space)[1]))

    def target(self) -> Any:
        """The target, in an expression that later changes do not reach."""
        return frozen(self._target, self._stated.space.mesh)

    def cost(self, state: Array) -> float:
        """The tracking cost of a state."""
        parts = np.split(state[:, 0], self._stated.space.starts[1:-1])
        for function, part in zip(self._state, parts, strict=True):
            fill(function, np.arange(len(part)), part)
        return self._square() / 2

    def misfit(self, state: Array) -> tuple[float, Array]:
        """The tracking cost of a state, and minus its gradient."""
        cost, pull = self.cost(state), self._pull()
        checks.finite(self._comm, "target", pull)
        return cost, self._real(pull)
