"""What each single failure costs."""

import numpy as np

from ..online.signals import Failures
from ..runtime.errors import InputError
from ..runtime.progress import progress_bar
from ..runtime.table import Column, NamedRows
from ..summaries.devices import Label
from .evaluation import Evaluation
from .trial import Trial


class FailureTable(NamedRows[Evaluation]):
    """An `Evaluation` for "none", and for each failed part by a name such as "device 2".

    It shows as a table, in which `change` is the share by which the objective rises. Making it is
    collective.
    """

    def __init__(self, trial: Trial) -> None:
        summary = trial.record.summary
        if not trial.record.laws[0].has_parts:
            raise InputError("Only a design from place(actuators=...) has parts that can fail.")
        parts = [*summary.devices, *summary.sensor_table]
        self._names = [part.name for part in parts if isinstance(part, Label)]
        cases = {"none": Failures()}
        cases |= {f"device {i}": Failures(devices=(i,)) for i in range(len(summary.devices))}
        cases |= {f"sensor {i}": Failures(sensors=(i,)) for i in range(len(summary.sensors))}
        rows = {}
        with progress_bar(trial.setup.nodes.comm, "failures", "cases", len(cases)) as bar:
            for name, failures in cases.items():
                rows[name] = Evaluation(trial, failures)
                bar.update()
        super().__init__(rows)

    def _columns(self) -> list[Column]:
        rows, sound = list(self.values()), self["none"].objective
        changes = [row.objective / sound - 1 if 0 < sound < np.inf else None for row in rows]
        columns = [
            Column("failed", list(self)),
            Column("name", [None, *self._names]),
            Column("objective", [row.objective for row in rows], ".4g"),
            Column("standard_error", [row.standard_error for row in rows], ".1e"),
            Column("change", changes, "+.1%"),
            Column("stable", [row.stable for row in rows]),
        ]
        optional = ("name", "standard_error")
        return [column for column in columns if column.name not in optional or any(column.values)]
