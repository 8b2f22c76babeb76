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
        rate: The bilinear form of the first time derivative, or `None`. It may lack blocks.
        inertia: The bilinear form of the second time derivative, or `None`. It may lack blocks.
        nullspace: For each of its members, a Function or `None` for each block.
        acts_on: As given, or the test function.
        track: As given, or the trial function.
        nodes: The nodes of the control space in the control region.
        fingerprints: A checksum of each Constant and Function, from when the problem was stated.
    """

    space: StateSpace
    a: ufl.Form
    rate: ufl.Form | None
    inertia: ufl.Form | None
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
