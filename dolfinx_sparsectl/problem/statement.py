"""A problem as the later stages see it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from ..linalg.petsc_state import Options
from ..spaces.nodes import Nodes
from ..spaces.region import Region
from ..spaces.state import StateSpace
from ..uncertainty.source import Disturbance


@dataclass(frozen=True, kw_only=True)
class Statement:
    """The arguments of a `ControlProblem`, checked and resolved.

    Attributes:
        space: The state space.
        nullspace: For each of its members, a Function or `None` for each block.
        acts_on: As given, or the test function.
        track: As given, or the trial function.
        nodes: Those of the control.
        fingerprints: A checksum of each Constant and Function, from when the problem was stated.
    """

    space: StateSpace
    a: ufl.Form
    L: ufl.Form | None
    bcs: tuple[fem.DirichletBC, ...]
    nullspace: tuple[tuple[fem.Function | None, ...], ...]
    acts_on: Any
    track: Any
    target: Any
    alpha: float
    sources: tuple[Disturbance, ...]
    control: Region
    observe: Region
    nodes: Nodes
    options: Options
    fingerprints: Mapping[int, int]
