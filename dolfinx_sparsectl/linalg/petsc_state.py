"""PETSc's global state: its options database, and the communicators that its objects live on."""

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

DEFAULT_PREFIX = "sparsectl_"

_lasting: list[MPI.Comm] = []


def lasting_comm(comm: MPI.Comm) -> MPI.Comm:
    """Our own duplicate of `comm`, shared by all meshes on the same ranks.

    petsc4py parks a dropped parallel object on its communicator until all ranks clean up
    together. On the communicator of a mesh that has died since, it would stay for good.
    """
    for known in _lasting:
        if MPI.Comm.Compare(known, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


def command_line(prefix: str) -> dict[str, str | None]:
    """The script's arguments under a prefix, which PETSc sees only after `petsc4py.init`."""
    return {
        name.removeprefix(f"-{prefix}"): None if re.match(r"--?[A-Za-z]", value) else value
        for name, value in pairwise([*sys.argv[1:], "-end"])
        if prefix and name.startswith(f"-{prefix}")
    }


@dataclass(frozen=True)
class Options:
    """PETSc options under a prefix. PETSc's database beats `values`, which beat our defaults."""

    prefix: str = DEFAULT_PREFIX
    values: Mapping[str, Any] = field(default_factory=dict)

    def child(self, name: str) -> "Options":
        """The options whose names start with `name`, for an inner solver."""
        inner = {k.removeprefix(name): v for k, v in self.values.items() if k.startswith(name)}
        return Options(self.prefix + name, inner)

    @contextmanager
    def active(
        self, defaults: Mapping[str, Any] | None = None, forced: Mapping[str, Any] | None = None
    ) -> Iterator[PETSc.Options]:
        """Hold the options in PETSc's database during the block, and leave it as it was."""
        database = PETSc.Options(self.prefix)
        wanted = {**(defaults or {}), **self.values}
        changes = {k: v for k, v in wanted.items() if not database.hasName(k)} | dict(forced or {})
        before = {k: database.getString(k) for k in changes if database.hasName(k)}
        for name, value in changes.items():
            database[name] = value
        try:
            yield database
        finally:
            for name in changes:
                del database[name]
            for name, value in before.items():
                database[name] = value


def reason_name(reasons: type, code: int) -> str:
    """The name of a PETSc or SLEPc convergence reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))
