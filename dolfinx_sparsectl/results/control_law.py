"""The control law: where the actuators are, and what they do once the loads are known."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from .. import plots
from ..evaluation.evaluation import errors_by_cell
from ..evaluation.trial import Specimen
from ..laws.controller import Controller
from ..laws.law import Law, LawInput
from ..laws.transfer import Outlet
from ..linalg.scalars import Scalars
from ..plots.scene import Scene, Subject, gather_scene
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, Mask, collective
from ..spaces.entities import Entities
from ..spaces.nodes import Nodes, fill, is_in
from ..spaces.region import Region
from ..summaries.summary import Summary
from .grid import pyvista_grid
from .storage import numbers
from .storage.saving import save_law
from .triable import Triable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ControlLaw(Triable):
    """A layout of actuators with its control law. It comes from `load`, and needs no PDE.

    It has all the numbers of a `Result`, which docs/results.md describes. Its methods are
    collective.

    Attributes:
        mesh: The mesh of all its Functions.
        mean: The mean control, over the scenarios too.
        std: The standard deviation of the control, with the components' variances added.
        rms: The root mean square of the control, with the components' squares added.
        support: One at the nodes that carry an actuator, and zero elsewhere.
    """

    def __init__(
        self,
        summary: Summary,
        nodes: Nodes,
        support: Mask,
        active: Indices,
        laws: Sequence[Law],
        place: Entities,
        versions: Mapping[str, str] | None = None,
    ) -> None:
        """`support` marks some of the control `nodes`, and `active` lists the nonzero ones."""
        super().__init__(summary.in_dimension(nodes.mesh.geometry.dim))
        self.mesh = nodes.mesh
        self._nodes, self._support, self._active = nodes, support, active
        self._laws = tuple(laws)
        self._versions = versions or numbers.library_versions()
        self._place = place
        self._is_complex = np.iscomplexobj(laws[0].controls)
        self._outlet: Outlet | None = None
        self._rows = nodes.rows.reshape(-1, nodes.block_size)[active].ravel()

        moments = [(part.probability, *part.moments()) for part in laws]
        mean = np.sum([chance * own for chance, own, _ in moments], axis=0)
        variance = np.sum([p * (abs(own - mean) ** 2 + more) for p, own, more in moments], axis=0)
        self.mean = fill(nodes.blank("mean"), self._rows, mean)
        self.std = self._root(variance, "std")
        self.rms = self._root(variance + abs(mean) ** 2, "rms")
        self.support = nodes.scalar.function(support.astype(np.float64), "support")

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds: the numbers, devices, history and versions. Not collective."""
        return numbers.encode(self._summary, self._versions, self._is_complex)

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
        failed_devices: Iterable[int] = (),
        failed_sensors: Iterable[int] = (),
    ) -> Scalars:
        """The best dials within their limits, for a design of `Actuators`. Collective.

        Args:
            *realisations: The loads if they are known, as for `control`.
            readings: In place of the loads, what the sensors show, in the order of `sensors`.
            applied: The dials that were set while the sensors were read. By default zero.
            scenario: Which of several `Scenarios` holds, counted from zero.
            failed_devices: Indices in `devices`. These get zero, and count as zero in `applied`.
                The other dials are the best without them.
            failed_sensors: Indices in `sensors`. These readings are ignored, and may be NaN.

        Warns:
            UserWarning: If a reading is more than six standard deviations from its expected value.

        Returns:
            An array in the order of `devices`, with further axes for a vector control.
        """
        law = self._laws[self._check_request(scenario, False, None)]
        failures = self._failures(failed_devices, failed_sensors)
        return law.dials(self.mesh.comm, LawInput(realisations, readings, applied, failures))

    def controller(self) -> Controller:
        """A fresh controller at rest, for a design with a `period`. Not collective."""
        return Controller(self._feedback_law().plan)

    def control(
        self,
        *realisations: Any,
        readings: Any = None,
        applied: Any = None,
        scenario: int | None = None,
        exact: bool = False,
        out: fem.Function | None = None,
        failed_devices: Iterable[int] = (),
        failed_sensors: Iterable[int] = (),
    ) -> fem.Function:
        """The optimal control once the loads are known, without a PDE solve. Collective.

        Args:
            *realisations: One for each source of uncertainty, in order: an array for
                `RandomLoads`, and a Function or a callable of `x` for a field. The Function may
                be on another copy of the mesh, such as the one that a loaded law was made on.
            readings: In place of the loads, as for `dials`.
            applied: With `readings`, as for `dials`.
            scenario: Which of several `Scenarios` holds, counted from zero.
            exact: Use true PDE solves with the same weights, and so all modes. Only a `Result`
                can do that. Dials always respond to all modes.
            out: A Function to fill, in place of a new one. It has the element of `mean`, on this
                mesh or another copy of it.
            failed_devices: As for `dials`.
            failed_sensors: As for `dials`.
        """
        index = self._check_request(scenario, exact, out)
        failures = self._failures(failed_devices, failed_sensors)
        given = LawInput(realisations, readings, applied, failures)
        law = self._laws[index]
        values = self._exact(index, given) if exact else law.control(self.mesh.comm, given)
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
        self._nodes.require_unmoved("the law")
        law = (self._nodes, self._place, self._support, self._active, self._laws)
        save_law(path, self.summary, self._summary, *law, self._fields())

    def to_pyvista(self) -> Any:
        """The mesh with `mean`, `std`, `rms` and `support`, as in `fields.vtu`. Collective.

        It needs PyVista. The points of the devices and the sensors are in the grid's `field_data`.

        Returns:
            A `pyvista.UnstructuredGrid` on rank 0, and `None` on the others.
        """
        self._nodes.require_unmoved("the law")
        return pyvista_grid(self._summary, self._nodes, self._fields(), self._is_complex)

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
                takes PDE solves, which only a `Result` can do.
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
        setup = self._specimen().setup
        observed = None if setup is None else setup.discrete[0].observe
        scene = self._scene(controls, amplitudes, observed, self._errors() if errors else {})
        return plots.show_layout(comm, path, scene, panel, ax)

    def _scene(
        self,
        controls: Sequence[fem.Function],
        amplitudes: bool,
        observed: Region | None,
        errors: Mapping[str, fem.Function],
    ) -> Scene | None:
        self._nodes.require_unmoved("the law")
        form = "complex" if self._is_complex else "pairs" if amplitudes else "real"
        fields = (self.support, self.rms, self.mean, controls)
        return gather_scene(self._summary, Subject(self._place, *fields, form, observed, errors))

    def _errors(self) -> dict[str, fem.Function]:
        if self._specimen().setup is None:
            raise InputError("The errors need the PDE, which a loaded control law does not have.")
        return errors_by_cell(self.evaluate())

    def _specimen(self) -> Specimen:
        return Specimen(self._summary, self._nodes, self._rows, self._laws)

    def _check_request(self, scenario: int | None, exact: bool, out: fem.Function | None) -> int:
        """Check the arguments of `control`, and return the index of the scenario."""
        comm, count, space = self.mesh.comm, len(self._laws), self._nodes.space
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

    def _exact(self, index: int, given: LawInput) -> Scalars:
        if not self._laws[index].responds_to_all_modes:
            raise InputError("exact=True needs the PDE, which a loaded control law does not have.")
        return self._laws[index].control(self.mesh.comm, given)
