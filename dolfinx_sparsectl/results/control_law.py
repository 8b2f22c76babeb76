"""The control law: where the actuators are, and what they do once the loads are known."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from ..laws.dial_law import read_values
from ..laws.field_law import Feedback
from ..laws.transfer import Outlet
from ..linalg.scalars import Scalars, from_pairs
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, Mask, collective, sum_arrays
from ..spaces.entities import Entities
from ..spaces.nodes import Nodes, fill, is_in
from ..spaces.region import Region
from . import plots
from .grid import pyvista_grid
from .plots.scene import Subject, gather_scene
from .storage import numbers
from .storage.saving import save_law
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ControlLaw(Summary):
    """A layout of actuators with its control law. It comes from `load`, and needs no PDE.

    It has all the numbers of a `Result`. Its methods are collective.

    Attributes:
        mesh: The mesh of all its Functions.
        mean: The mean control, over the scenarios too.
        std: The standard deviation of the control, with the components' variances added.
        rms: The root mean square of the control, likewise.
        support: One at the nodes that carry an actuator, and zero elsewhere.
    """

    def __init__(
        self,
        summary: Summary,
        nodes: Nodes,
        support: Mask,
        active: Indices,
        feedbacks: Sequence[Feedback],
        place: Entities,
        versions: Mapping[str, str] | None = None,
    ) -> None:
        """`support` marks some of the control `nodes`, and `active` lists the nonzero ones."""
        sensors = np.array(summary.sensors).reshape(-1, nodes.mesh.geometry.dim)
        sensors.flags.writeable = False
        super().__init__(**dict[str, Any](vars(summary), sensors=sensors))
        self.mesh = nodes.mesh
        self._nodes, self._support, self._active = nodes, support, active
        self._feedbacks = tuple(feedbacks)
        self._versions = versions or numbers.library_versions()
        self._place = place
        self._is_complex = np.iscomplexobj(feedbacks[0].controls)
        self._outlet: Outlet | None = None
        self._rows = nodes.rows.reshape(-1, nodes.block_size)[active].ravel()

        moments = [(part.probability, *part.moments()) for part in feedbacks]
        mean = np.sum([chance * own for chance, own, _ in moments], axis=0)
        variance = np.sum([p * (abs(own - mean) ** 2 + more) for p, own, more in moments], axis=0)
        self.mean = fill(nodes.blank("mean"), self._rows, mean)
        self.std = self._root(variance, "std")
        self.rms = self._root(variance + abs(mean) ** 2, "rms")
        self.support = nodes.scalar.function(support.astype(np.float64), "support")

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds: the numbers, devices, history and versions. Not collective."""
        return numbers.encode(
            self, self._versions, 2 if self._is_complex or self.restrictions else 1
        )

    def _root(self, squares: Array, name: str) -> fem.Function:
        scalar = self._nodes.scalar
        sums = squares.reshape(-1, self._nodes.block_size).sum(axis=1)
        return fill(scalar.blank(name), scalar.rows[self._active], np.sqrt(sums))

    def dials(
        self,
        *realisations: Any,
        readings: Any = None,
        applied: Any = None,
        scenario: int | None = None,
    ) -> Scalars:
        """The best dials within their limits, for a design of `Actuators`. Collective.

        Args:
            *realisations: The loads if they are known, as for `control`.
            readings: In their place, what the sensors show, in the order of `sensors`.
            applied: The dials that were set while the sensors were read. By default zero.
            scenario: Which of several `Scenarios` holds, counted from zero.

        Returns:
            An array in the order of `devices`, with further axes for a vector control.
        """
        index = self._check_request(scenario, False, None)
        if self.restrictions is None:
            raise InputError("Only a design from place(actuators=...) has dials. Use control.")
        dials = self._amplitudes(index, *self._knowledge(index, realisations, readings, applied))
        dials = from_pairs(dials[:, None]) if self._is_complex else dials
        return dials.reshape(len(self.devices), *self._nodes.shape)

    def control(
        self,
        *realisations: Any,
        readings: Any = None,
        applied: Any = None,
        scenario: int | None = None,
        exact: bool = False,
        out: fem.Function | None = None,
    ) -> fem.Function:
        """The optimal control once the loads are known, without a PDE solve. Collective.

        Args:
            *realisations: One for each source of uncertainty, in order: an array for
                `RandomLoads`, and a Function or a callable of `x` for a field. The Function may
                be on another copy of the mesh, such as the one that a loaded law was made on.
            readings: In their place, as for `dials`.
            applied: Likewise.
            scenario: Which of several `Scenarios` holds, counted from zero.
            exact: Use true PDE solves with the same weights, and so all modes. Only a `Result`
                can do that. Dials always respond to all modes.
            out: A Function to fill, in place of a new one. It has the element of `mean`, on this
                mesh or another copy of it.
        """
        index = self._check_request(scenario, exact, out)
        values = self._values(
            index, *self._knowledge(index, realisations, readings, applied), exact
        )
        if out is None or is_in(out, self._nodes.space):
            return fill(self._nodes.blank("control") if out is None else out, self._rows, values)
        if self._outlet is None or self._outlet.space is not out.function_space:
            self._outlet = Outlet(self._nodes, out.function_space)
        return self._outlet.fill(out, self._rows, values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder that `load` opens on any number of ranks. Collective.

        It holds `summary.json`, `devices.csv`, `sensors.csv` if there are sensors, `fields.vtu` for
        ParaView, and the mesh and the law as NumPy arrays. An earlier save in it stays whole until
        the new one is, and other files are left alone.

        Args:
            path: The folder, which is created if need be. Only rank 0 opens it.

        Raises:
            OSError: If writing fails, or if a file that belongs to no save has one of our names.
        """
        law = (self._nodes, self._place, self._support, self._active, self._feedbacks)
        save_law(path, self.summary, self, *law, self._fields())

    def to_pyvista(self) -> Any:
        """The mesh with `mean`, `std`, `rms` and `support`, as in `fields.vtu`. Collective.

        It needs PyVista. The points of the devices and the sensors are in the grid's `field_data`.

        Returns:
            A `pyvista.UnstructuredGrid` on rank 0, and `None` on the others.
        """
        return pyvista_grid(self, self._nodes, self._fields(), self._is_complex)

    def _fields(self) -> dict[str, fem.Function]:
        return {"mean": self.mean, "std": self.std, "rms": self.rms, "support": self.support}

    def plot(
        self,
        path: plots.Target = None,
        *,
        controls: Iterable[fem.Function] = (),
        errors: bool = False,
        amplitudes: bool = False,
        panel: str | None = None,
        ax: Any = None,
    ) -> "Figure | None":
        """Draw the layout. It needs matplotlib, but no screen. Collective.

        It shows `rms` with the devices, the sensors and the observed region, and `mean` unless that
        is zero. A mesh in space is drawn translucent, with the largest `rms` along each axis.
        Complex values are drawn by modulus and phase. A loaded law knows no observed region.

        Args:
            path: A file to write. Its suffix chooses the format, such as PNG, PDF or SVG.
            controls: Functions from `control`, which get one panel each on a common scale. A
                Function that you have named has that name as its title.
            errors: Add the root mean square of `track − target` without and with control. That
                takes a PDE solve for each mode or dial, which only a `Result` can do.
            amplitudes: Take the first axis of a real control as its real and imaginary part.
            panel: Draw only this one: "rms", "mean", "mean phase", "error without control", "error
                with control", "control 0", "control 0 phase" and so on. The phases of a vector end
                in the number of their component.
            ax: Matplotlib axes for that panel, by default "rms". Only those of rank 0 count.

        Returns:
            The figure on rank 0, and `None` on the others.
        """
        comm = self.mesh.comm
        with collective(comm):
            controls = [controls] if isinstance(controls, fem.Function) else list(controls)
            for index, control in enumerate(controls):
                if not (is_in(control, self._nodes.space)):
                    raise InputError(
                        f"controls[{index}] must be a Function in the control space, "
                        "that of `mean`."
                    )
                if not np.isfinite(control.x.array).all():
                    raise InputError(f"controls[{index}] contains NaN or infinity.")
            if not isinstance(panel, str | None):
                raise InputError(f'panel must be a name, such as "rms", not {panel!r}.')
            if amplitudes and not self._is_complex and self._nodes.shape[:1] != (2,):
                raise InputError(
                    "amplitudes=True needs a first axis of length two, but the control has the "
                    f"shape {self._nodes.shape}."
                )
        errors = bool(errors) if panel is None else panel.startswith("error")
        checks.agree(comm, "Each of errors and the number of controls", (errors, len(controls)))
        plots.require_drawing(comm, path, ax)
        fields = (self.support, self.rms, self.mean, controls)
        form = "complex" if self._is_complex else "pairs" if amplitudes else "real"
        observation = (self._observed(), self._errors() if errors else [])
        scene = gather_scene(self, Subject(self._place, *fields, form, *observation))
        return plots.show_layout(comm, path, scene, panel, ax)

    def _observed(self) -> Region | None:
        return None

    def _errors(self) -> list[fem.Function]:
        raise InputError("The errors need the PDE, which a loaded control law does not have.")

    def _check_request(self, scenario: int | None, exact: bool, out: fem.Function | None) -> int:
        """Check the arguments of `control`, and return the index of the scenario."""
        comm, count, space = self.mesh.comm, len(self._feedbacks), self._nodes.space
        with collective(comm):
            if scenario is None and count > 1:
                raise InputError(f"There are {count} scenarios: choose one with scenario=.")
            index = checks.integer("scenario", 0 if scenario is None else scenario)
            if index >= count:
                raise InputError(f"scenario must be below {count}, but it is {index}.")
            fits = isinstance(out, fem.Function) and out.ufl_element() == space.ufl_element()
            if out is not None and not fits:
                raise InputError("out must be a Function in the control space, that of `mean`.")
        checks.agree(comm, "Each of scenario and exact", (index, bool(exact)))
        return index

    def _knowledge(
        self,
        index: int,
        realisations: Sequence[Any],
        readings: Any,
        applied: Any,
        *,
        both: bool = False,
    ) -> tuple[list[Array], Array | None]:
        """The deviations of the loads and the surprise in the readings, as far as given."""
        comm, feedback = self.mesh.comm, self._feedbacks[index]
        if feedback.dials is not None:
            checks.agree(
                comm, "The choice of readings and applied", (readings is None, applied is None)
            )
        if readings is None:
            if applied is not None:
                raise InputError("applied goes with readings, which are missing.")
            if len(self.sensors) and feedback.projections and not realisations:
                raise InputError("The readings are missing: pass readings=, or else the loads.")
            return feedback.deviations(realisations), None
        if feedback.dials is None or not len(self.sensors):
            raise InputError("readings need a design with sensors: pass sensors= to place.")
        if realisations and not both:
            raise InputError("Give the loads or the readings, not both.")
        shape = (len(self.sensors), *feedback.dials.reading_shape)
        seen, dials = (
            read_values(comm, readings, "readings", shape, self._is_complex),
            np.zeros(len(feedback.dials.load)),
        )
        if applied is not None:
            shape = (len(self.devices), *self._nodes.shape)
            dials = read_values(comm, applied, "applied", shape, self._is_complex)
        deviations = feedback.deviations(realisations) if realisations else []
        return deviations, feedback.dials.surprise(seen, dials)

    def _amplitudes(self, index: int, deviations: Sequence[Array], surprise: Array | None) -> Array:
        """Those of the modes, or the dials."""
        feedback = self._feedbacks[index]
        if feedback.dials is not None and surprise is not None:
            return feedback.dials.best(feedback.dials.gain @ surprise)
        amplitudes = sum_arrays(self.mesh.comm, feedback.local_amplitudes(deviations))
        return amplitudes if feedback.dials is None else feedback.dials.best(amplitudes)

    def _values(
        self, index: int, deviations: Sequence[Array], surprise: Array | None, exact: bool = False
    ) -> Array:
        """The control in the active rows."""
        if exact and self.restrictions is None:
            return self._exact(index, deviations)
        amplitudes = self._amplitudes(index, deviations, surprise)
        return self._feedbacks[index].controls @ np.append(1.0, amplitudes)

    def _exact(self, index: int, deviations: Sequence[Array]) -> Array:
        raise InputError("exact=True needs the PDE, which a loaded control law does not have.")
