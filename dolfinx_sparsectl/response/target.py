"""The target, as a member of the state space."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..linalg.shell import conjugate_gradients
from ..linalg.sparse import SparseMatrix
from ..linalg.state import Options
from ..runtime import checks
from ..runtime.parallel import Array, largest
from ..spaces.assembly import assemble_scalar, assemble_vector, owned_size
from ..spaces.nodes import Nodes, fill, function_space
from ..spaces.region import Region
from ..spaces.values import is_ufl


def project_target(
    target: Any, space: fem.FunctionSpace, observe: Region, mass: SparseMatrix, options: Options
) -> tuple[Array, float]:
    """Split the target into its L² projection on `observe` and a rest that no state can follow.

    A callable has no degree to integrate it by, so it is interpolated at the state's degree.

    Returns:
        The owned values of the projection, and half the squared norm of the rest.
    """
    mesh, size = space.mesh, owned_size(space)
    if not is_ufl(target):
        degree = max(1, space.ufl_element().embedded_superdegree)
        nodes = Nodes.in_region(function_space(space, "Lagrange", degree), observe)
        target = nodes.function(nodes.read(target, "target"), "target")
    if isinstance(target, fem.Function) and target.function_space is space:
        checks.finite(mesh.comm, "target", target.x.array[:size])
        return target.x.array[:size].copy(), 0.0

    loads = assemble_vector(observe.integral(ufl.inner(target, ufl.TestFunction(space))), space)
    checks.finite(mesh.comm, "target", loads)
    diagonal = mass.diagonal()
    # Basis functions that vanish on a region of facets leave round-off in its mass matrix.
    seen = diagonal > 1e-24 * largest(mesh.comm, diagonal)
    values, _ = conjugate_gradients(
        mesh.comm,
        mass.apply,
        np.where(seen, diagonal, np.inf),
        loads,
        options.child("target_"),
        rtol=1e-13,
        max_iterations=2000,
    )
    rest = target - fill(fem.Function(space), np.arange(size), values)
    return values, assemble_scalar(observe.integral(ufl.inner(rest, rest))) / 2
