"""The residual of a nonlinear PDE and its derivatives, compiled once and assembled at any state."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import extract_type

from ..problem.linearisation import mean_coefficient
from ..problem.residual import applied, derivative
from ..problem.statement import Statement
from ..runtime.parallel import Array
from ..spaces.assembly import rows_assembler, vector_assembler
from .load_cases import LoadCase

_SMALL_POWER = 8


class ResidualForms:
    """Assembles on all ranks, with Functions of its own for the state and the coefficients.

    Nothing here knows of Dirichlet conditions or loads. A form is compiled when it is first
    needed. The methods are collective.
    """

    def __init__(self, stated: Statement) -> None:
        residual = stated.residual
        assert residual is not None
        self._space = stated.space
        self._state = residual.state.copy()
        self._start = residual.state.copy()
        self._speed = residual.state.copy()
        self._shift = fem.Constant(stated.space.mesh, default_scalar_type(0))
        self._assignments = {i: s.assignment for i, s in enumerate(stated.sources) if s.assignment}
        self._coefficients = {
            index: mean_coefficient(stated, index, background)[0]
            for index, background in residual.backgrounds.items()
        }
        self._means = {i: own.x.array.copy() for i, own in self._coefficients.items()}
        given = {"F": residual.form, "rate": residual.rate, "inertia": residual.inertia}
        self._forms = {
            name: residual.at(form, self._state, self._coefficients)
            for name, form in given.items()
            if form is not None
        }
        self._compiled: dict[Any, Callable[[], Any]] = {}

    def residual(self, state: Array, case: LoadCase) -> Array:
        """The left side of the PDE, as one column. It may hold NaN."""
        self._move_to(state, case)
        key = ("residual", case.stage is None)
        if key not in self._compiled:
            form = _multiplied_out(self._whole(case))
            self._compiled[key] = vector_assembler(form, self._space.blocks[0])
        return _real(self._compiled[key]())[:, None]

    def jacobian(self, state: Array, case: LoadCase) -> sp.csr_array:
        """This rank's rows of its derivative, always with the same pattern."""
        self._move_to(state, case)
        key = ("jacobian", case.stage is None)
        return self._rows(key, lambda: derivative(self._whole(case), self._state))

    def slope(self, index: int, state: Array, case: LoadCase) -> sp.csr_array:
        """Its derivative with respect to all unknowns of the coefficient of a source."""
        self._move_to(state, case)
        key = ("slope", index, case.stage is None)
        return self._rows(key, lambda: derivative(self._whole(case), self._coefficients[index]))

    def in_time(self, name: str, state: Array, case: LoadCase) -> sp.csr_array:
        """The rows of `rate` or of `inertia`, which are zero if that is not stated."""
        if name not in self._forms:
            return sp.csr_array((self._space.rows, self._space.comm.allreduce(self._space.rows)))
        self._move_to(state, case)
        return self._rows(name, lambda: self._forms[name])

    def _rows(self, key: Any, form: Callable[[], ufl.Form]) -> sp.csr_array:
        if key not in self._compiled:
            self._compiled[key] = rows_assembler(_multiplied_out(form()))
        rows = self._compiled[key]()
        rows.data = _real(rows.data)
        return rows

    def _whole(self, case: LoadCase) -> ufl.Form:
        form = self._forms["F"]
        if case.stage is not None:
            velocity = self._shift * (self._state - self._start)
            values = {"rate": velocity, "inertia": self._shift * (velocity - self._speed)}
            for name, value in values.items():
                if name in self._forms:
                    form = form + applied(self._forms[name], value)
        return form

    def _move_to(self, state: Array, case: LoadCase) -> None:
        _write(self._state, state)
        if case.stage is not None:
            self._shift.value = case.stage.shift
            _write(self._start, case.stage.start)
            if "inertia" in self._forms:
                _write(self._speed, 0 * state if case.stage.speed is None else case.stage.speed)
        for index, function in self._coefficients.items():
            function.x.array[:] = self._means[index]
            if len(case.deviations):
                assignment = self._assignments[index]
                change = assignment.matrix.apply(case.deviations[index].reshape(-1, 1))
                function.x.array[assignment.nodes.rows] += change[:, 0]
                function.x.scatter_forward()


def _multiplied_out(form: ufl.Form) -> ufl.Form:
    """Small whole powers as products, since C's `pow` would take most of an assembly's time."""
    products = {}
    for power in extract_type(form, ufl.classes.Power):
        base, exponent = power.ufl_operands
        if isinstance(exponent, ufl.classes.IntValue) and 1 < int(exponent) <= _SMALL_POWER:
            products[power] = math.prod([base] * int(exponent))
    return ufl.replace(form, products) if products else form


def _write(function: fem.Function, column: Array) -> None:
    function.x.array[: len(column)] = column[:, 0]
    function.x.scatter_forward()


def _real(values: Any) -> Array:
    """On a complex build, the root of a negative number is not NaN, but must fail as if it were."""
    if not np.iscomplexobj(values):
        return values
    is_real = abs(values.imag) <= 1e-10 * np.max(abs(values), initial=0)
    return np.where(is_real, values.real, np.nan)
