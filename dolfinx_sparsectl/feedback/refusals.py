"""Why some hardware cannot stabilise a PDE: the mode that escapes it, or the period."""

from collections.abc import Sequence
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy.linalg import eig, svd

from ..linalg.scalars import Scalars
from ..online.compensator import Compensator
from ..online.sensitivity import Sensitivity
from ..runtime import compat
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import Array, Mask, largest, on_root, sum_arrays
from ..runtime.progress import warn
from ..spaces.snapping import show_point
from ..spaces.state import StateSpace
from .installed_model import InstalledModel

# A mode whose coupling is below the first share of what it could be is hidden but for round-off.
# Below the second, it is to blame if no controller is found.
_HIDDEN, _FAINT = 1e-7, 1e-3

# No plant agrees with its model well enough for a disk margin below this.
_FRAGILE = 1e-6

# Eigenvalues that agree to this share belong to one mode with several shapes.
_TWINS = 1e-5


class UnstabilisableError(InputError, SolverError):
    """No controller makes the loop stable with these devices and sensors."""


def refuse_hidden_modes(model: InstalledModel, least: float = _HIDDEN) -> None:
    """Refuse a mode that does not decay, if no device moves it or no sensor sees it. Collective."""
    galerkin, pencil = model.galerkin, model.dynamics.pencil
    system, order = galerkin.realisation, galerkin.realisation.amplitudes.start
    if not _lasts(model.dynamics.eigenvalues).any():
        return
    values, left, right = on_root(
        pencil.comm, partial(eig, system.generator[:order, :order], left=True)
    )
    lasting = np.flatnonzero(_lasts(values) & (values.imag >= 0))
    for value in sorted(values[lasting], key=lambda value: -value.real):
        twins = abs(values - value) <= _TWINS * abs(value)
        states, rows = (
            np.pad(v[:, twins], ((0, len(system.generator) - order), (0, 0))) for v in (right, left)
        )
        no_dials = (model.loads[:, :0], np.zeros((0, twins.sum())))
        shapes = galerkin.fields(states.real, *no_dials) + 1j * galerkin.fields(
            states.imag, *no_dials
        )
        adjoints = galerkin.tests(rows.real) + 1j * galerkin.tests(rows.imag)
        sides = (
            ("moved by no device", "a device", adjoints, model.loads),
            ("seen by no sensor", "a sensor", shapes, model.reads),
        )
        for fault, part, fields, ports in sides:
            coupling, field = _weakest(pencil.comm, fields, ports)
            if coupling < least:
                frequency = f" and the frequency {value.imag / (2 * np.pi):.3g}" * bool(value.imag)
                raise UnstabilisableError(
                    "These devices and sensors cannot stabilise the PDE: the mode with the growth "
                    f"rate {value.real:.3g}{frequency} is {fault}, or too faintly. It is strongest "
                    f"near {_peak(pencil.discrete.space, field)}: put {part} there."
                )


def check_fragility(model: InstalledModel, law: Compensator) -> None:
    """Refuse a loop that holds a faint mode only by its model's last digits. Collective.

    If no mode is faint, such a loop gets a warning.
    """
    comm = model.dynamics.pencil.comm
    if not _lasts(model.dynamics.eigenvalues).any():
        return
    disk = on_root(comm, lambda: Sensitivity(model.plant, law).disk_margin())
    if disk < _FRAGILE:
        refuse_hidden_modes(model, _FAINT)
        message = (
            f"The loop has a disk margin of only {disk:.0e}, so a plant that differs from its "
            "model by about that share is unstable. Shorten the period or the delay."
        )
        warn(comm, message, UserWarning)


def no_controller(models: Sequence[InstalledModel], delay: int) -> UnstabilisableError:
    """The error for hardware for which no controller was found, with the likeliest cause."""
    for model in models:
        refuse_hidden_modes(model, _FAINT)
    period = models[0].dynamics.pencil.period
    rate = max(np.max(model.dynamics.eigenvalues.real, initial=0) for model in models)
    cause = "Add devices, sensors or damping" + ", or narrow the scenarios" * (len(models) > 1)
    if rate * period * (1 + delay) > 1:
        late = f" and delay={delay}" * bool(delay)
        cause = (
            f"With period={period:.4g}{late}, the mode with the growth rate {rate:.3g} gets too "
            f"far before a dial answers it. Try a period below {1 / (rate * (1 + delay)):.2g}"
        )
    elif any(model.dynamics.rings for model in models):
        cause += (
            ". Modes that ring for longer than a period need damping that grows with the "
            "frequency, such as a share of a in rate, or a lag in the sensors"
        )
    return UnstabilisableError(
        f"These devices and sensors cannot stabilise the PDE, as far as was found. {cause}."
    )


def _lasts(eigenvalues: Scalars) -> Mask:
    return eigenvalues.real > -1e-10 * abs(eigenvalues)


def _weakest(comm: MPI.Comm, fields: Scalars, ports: Array) -> tuple[float, Scalars]:
    """The combination of some fields that the ports meet least, and how well they meet it."""
    fields = fields / [largest(comm, abs(field)) or 1.0 for field in fields.T]
    sizes = sum_arrays(comm, abs(ports).sum(axis=0))
    products = comm.allreduce(ports.T @ fields) / (sizes + (sizes == 0))[:, None]
    values, vectors = on_root(comm, lambda: svd(products)[1:])
    return values[-1] * (len(values) == fields.shape[1]), fields @ vectors[-1].conj()


def _peak(space: StateSpace, field: Scalars) -> str:
    """The middle of a cell at which a state is largest. Collective."""
    found, mesh = (0.0, (0.0, 0.0, 0.0)), space.mesh
    if len(field):
        row = int(np.argmax(abs(field)))
        block = int(np.searchsorted(space.starts, row, side="right")) - 1
        dofmap = space.blocks[block].dofmap
        cell = np.argmax((dofmap.list == (row - space.starts[block]) // dofmap.bs).any(axis=1))
        found = (
            abs(field[row]),
            tuple(mesh.geometry.x[compat.geometry_dofmap(mesh)[cell]].mean(axis=0)),
        )
    return show_point(mesh, np.array(max(space.comm.allgather(found))[1]))
