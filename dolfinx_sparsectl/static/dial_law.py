"""The law of devices with dials, for a state that has settled."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from ..evaluation.settled import SettledLoops
from ..export.dial_code import dial_code
from ..export.law_code import LawCode
from ..laws.law import Law, LawInput, SavedLaw, shared_entries
from ..laws.testbed import Loops, Testbed
from ..linalg.scalars import Scalars, from_pairs
from ..online.signals import IMPLAUSIBLE, Failures, doubt, entries_of
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Mask
from ..runtime.progress import warn
from ..storage.schema import DamageError
from ..summaries.summary import HardwareSummary, Restrictions
from .dial_program import DialProgram
from .settled_dials import SettledDials

# A reading without noise that no load moves is still only known to about this share of its size.
_PRECISION = 1e-6


class DialSummary(HardwareSummary):
    """The numbers of a static design, which has `restrictions`."""

    restrictions: Restrictions

    def lines(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        sensed = "noise" in self.parameters
        limited = bool(self.parameters.get("limits") or self.parameters.get("amplitude"))
        known = [("if loads known", f"{self.restrictions.limited:.6e}")]
        free = [("and no limits" if sensed else "if no limits", f"{self.restrictions.free:.6e}")]
        return self._costs(known * sensed + free * limited)


@dataclass(frozen=True)
class DialLaw(Law):
    """A law whose amplitudes are dials. Its `controls` are zero, and those of each dial at one.

    Attributes:
        program: What the dials minimise. The `projections` give its δ for known loads.
        dial_shape: The shape of one device's dial.
        signals: For each source, the columns that take its deviation to the innovation. A loaded
            law has none.
    """

    program: DialProgram
    dial_shape: tuple[int, ...]
    signals: Sequence[Array] = ()

    key = "dials"
    summary_type = DialSummary
    has_parts = True

    @property
    def reading_shape(self) -> tuple[int, ...]:
        """The shape of what one sensor reads."""
        return self.program.reading_shape

    def moments(self) -> tuple[Scalars, Array]:
        """The mean and the variance of the control in each row."""
        shapes = self.controls[:, 1:]
        return shapes @ self.program.mean, abs(shapes) ** 2 @ self.program.variance

    def _shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of all dials and of all readings, as the user passes them."""
        reading = math.prod(self.reading_shape) * (1 + np.iscomplexobj(self.controls))
        sensors = len(self.program.readings) // reading
        return (len(self.program.limits.radii), *self.dial_shape), (sensors, *self.reading_shape)

    def working(self, failures: Failures) -> tuple[Mask, Mask]:
        """The entries of the dials and of the readings whose parts have not failed."""
        parts = 1 + np.iscomplexobj(self.controls)
        dials, readings = self._shapes()
        dead = entries_of(failures.devices, (*dials, parts))
        return ~dead, ~entries_of(failures.sensors, (*readings, parts))

    def _moved(self, change: Array) -> Self:
        return replace(self, program=self.program.at(change))

    def without(self, failures: Failures) -> DialProgram:
        """The best program for the devices and the sensors that are left."""
        return self.program.restricted(*self.working(failures)) if failures else self.program

    def innovation(self, comm: MPI.Comm, given: LawInput) -> Array:
        """What the readings show beyond the mean loads and the dials that were applied.

        The entries of a failed sensor are zero.
        """
        program, is_complex = self.program, np.iscomplexobj(self.controls)
        if not len(program.readings):
            raise InputError("readings need a design with sensors: pass sensors= to place.")
        if given.realisations:
            raise InputError("Give the loads or the readings, not both.")
        dials, readings = self._shapes()
        failures, expected = given.failures, program.readings
        seen = shared_entries(
            comm, given.readings, "readings", readings, failures.sensors, is_complex
        )
        if given.applied is not None:
            applied = shared_entries(
                comm, given.applied, "applied", dials, failures.devices, is_complex
            )
            expected = expected + program.feedthrough @ applied
        innovation = np.where(self.working(failures)[1], seen - expected, 0.0)
        if program.noise is not None and program.sensitivity is not None:
            floor = _PRECISION * (abs(seen) + abs(expected)) + np.finfo(float).tiny
            deviations = np.hypot(np.linalg.norm(program.sensitivity, axis=1), program.noise)
            scores = abs(innovation) / np.maximum(deviations, floor)
            if (far := scores > IMPLAUSIBLE).any():
                warn(comm, doubt(seen, scores * far, readings[0]), UserWarning)
        return innovation

    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """The best dials within their limits, as real entries."""
        absent = (given.readings is None, given.applied is None)
        checks.agree(comm, "The choice of readings and applied", absent)
        program = self.without(given.failures)
        if (
            program.is_constant
            and not given.realisations
            and (absent[0] or not np.size(given.readings))
        ):
            return program.best(np.zeros(len(program.load)))
        if all(absent) and len(program.readings) and self.projections and not given.realisations:
            raise InputError("The readings are missing: pass readings=, or else the loads.")
        if given.readings is None:
            delta = self.project(comm, given)
        else:
            delta = program.gain @ self.innovation(comm, given)
        return program.best(delta)

    def dials(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """The best dials within their limits, with one entry of `dial_shape` for each device."""
        dials = self.amplitudes(comm, given)
        dials = from_pairs(dials[:, None]) if np.iscomplexobj(self.controls) else dials
        return dials.reshape(-1, *self.dial_shape)

    def mean_loads(self, testbed: Testbed, scenario: int) -> Array:
        """That of the mean dials."""
        assert testbed.installation is not None
        return testbed.installation.load_of(scenario, self.program.mean)

    def forcing(
        self, own: Testbed, scenario: int, given: LawInput, exact: bool
    ) -> tuple[list[Array], Array]:
        """With readings the dials follow those, and the loads are as given or else estimated."""
        comm, installed, loads = own.nodes.comm, own.installation, LawInput(given.realisations)
        assert installed is not None
        if given.readings is None or self.program.is_constant:
            dials = self.amplitudes(comm, given)
            return self.deviations(loads), installed.load_of(scenario, dials)
        innovation = self.innovation(comm, replace(given, realisations=()))
        program = self.without(given.failures)
        if given.realisations:
            deviations = self.deviations(loads)
        else:
            weights = program.weighed(innovation, self.working(given.failures)[1])[:, None]
            roots = [f.moments.root for f in own.setup.discrete[scenario].response.forcings]
            pairs = zip(roots, self.signals, strict=True)
            deviations = [root.apply(root.apply_transpose(s @ weights))[:, 0] for root, s in pairs]
        return deviations, installed.load_of(scenario, program.best(program.gain @ innovation))

    @classmethod
    def loops(cls, laws: Sequence[Self], testbed: Testbed) -> Loops:
        """The dials are set again and again, each time once the state has settled."""
        installed, loops = testbed.installation, []
        assert installed is not None
        for index, law in enumerate(laws):
            told = () if law.program.is_constant else law.projections
            loops.append(SettledDials(installed, index, law.without, told))
        return SettledLoops(loops)

    def code(self, inputs: Mapping[str, float]) -> LawCode:
        """The program, which needs sensors unless the dials are constant."""
        return dial_code(self.program, self._shapes()[1][0], inputs)

    def encode(self) -> dict[str, Any]:
        """The program."""
        return self.program.encode()

    @classmethod
    def decode(cls, saved: SavedLaw) -> dict[str, Any]:
        """The program, and the shape of a dial."""
        parts, devices = 1 + saved.is_complex, len(saved.summary.devices)
        dials = devices * math.prod(saved.control_shape) * parts
        if saved.summary.restrictions is None or dials != saved.amplitudes:
            raise DamageError("the dials do not fit the devices")
        program = DialProgram.decode(
            saved.entry,
            devices,
            dials,
            len(saved.summary.sensors) * parts,
            len(saved.summary.inputs),
        )
        return {"program": program, "dial_shape": saved.control_shape}
