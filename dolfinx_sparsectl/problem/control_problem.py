"""The PDE, its actuation and its goal, validated once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem

from ..linalg.petsc_state import DEFAULT_PREFIX
from ..runtime import checks
from ..runtime.communicators import require_communicators
from ..runtime.errors import InputError
from ..runtime.parallel import require
from ..runtime.progress import warn
from ..runtime.table import Described, counted
from ..spaces.entities import Entities
from ..spaces.fingerprints import Fingerprint, frozen, overwritten
from ..spaces.forms import joined, state_space
from ..spaces.nodes import Nodes, is_linear
from ..spaces.points import vertex_points
from ..spaces.region import Region
from ..spaces.values import is_ufl
from ..uncertainty.source import Disturbance, Source
from . import arguments
from .inputs import read_input_constants
from .statement import Statement, Timing


class ControlProblem(Described):
    """Steer the state `y` of a linear PDE with uncertain loads `m` towards a target.

    The state solves `a(y, v) = L(v) + ∫_control u·acts_on + (B m)(v)`. The control `u` may depend
    on `m`, but its support may not. It minimises

        ½ E ∫_observe |track − target|²  +  ∫_control (α/2 rms² + β rms),     rms² = E |u|².

    Nothing is assembled until `reduce`, `solve` or `place`, which use the values that the forms'
    Constants and Functions have at that moment. If any of the data is complex, so is the control,
    and a product `u·v` is `ufl.inner(u, v)`.

    Args:
        a: The bilinear form, symmetric or not. It may be blocked, on a `ufl.MixedFunctionSpace`.
        alpha: The price α ≥ 0 of control effort. docs/bounds.md tells which calls take zero.
        L: The certain part of the load.
        rate: The bilinear form of the first time derivative, such as a heat capacity or a damping.
            In time, the left side is `inertia(ÿ, v) + rate(ẏ, v) + a(y, v)`. Only `place` with a
            `period` uses it. It may leave out fields, such as a pressure.
        inertia: The bilinear form of the second time derivative, such as a mass.
        bcs: Dirichlet conditions on the state space, its blocks or their parts.
        target: A number, UFL expression, Function or callable of `x`, with the shape of `track`.
        uncertainty: Independent sources, such as `MaternField` and `RandomLoads`.
        inputs: Scalar Constants by name, whose values are known while the law runs, such as a
            set-point. They enter `L`, `target` or the Dirichlet values, affinely. The design is for
            their present values.
        control: A measure of the cells or facets that may carry actuators.
        observe: A measure of the cells or facets on which the state is tracked.
        acts_on: A UFL expression, linear in the test function, and by default that function. The
            control has its shape.
        track: A UFL expression, linear in the trial function, and by default that function.
        weight: A scalar density, such as the radius, given like `target`. It multiplies the
            measures `control` and `observe` wherever they appear, and no other.
        nullspace: Functions that span the null space of `a` and of its adjoint. The state is
            L²-orthogonal to them, as with a Lagrange multiplier for each. With blocks, each is a
            Function of one block, or a tuple with a Function or `None` for every block.
        control_element: `("Lagrange", 1)` or `("DG", 0)`.
        petsc_options: Options without the prefix. The command line overrides them.
        petsc_options_prefix: The prefix of every KSP and EPS that works on this problem.

    Attributes:
        mesh: The mesh, whose communicator every operation uses.
        alpha: The price of control effort.
        uncertainty: The sources, in the order in which `Result.control` takes realisations.
    """

    _takes_coefficients = False

    def __init__(
        self,
        a: ufl.Form,
        *,
        alpha: float,
        L: ufl.Form | None = None,
        rate: ufl.Form | None = None,
        inertia: ufl.Form | None = None,
        bcs: Iterable[fem.DirichletBC] = (),
        target: Any = 0,
        uncertainty: Iterable[Source] = (),
        inputs: Mapping[str, fem.Constant] | None = None,
        control: ufl.Measure = ufl.dx,
        observe: ufl.Measure = ufl.dx,
        acts_on: Any = None,
        track: Any = None,
        weight: Any = 1,
        nullspace: Iterable[Any] = (),
        control_element: tuple[str, int] = ("Lagrange", 1),
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = DEFAULT_PREFIX,
    ) -> None:
        space = state_space(joined(a))
        self.mesh = space.mesh
        self.alpha = checks.shared_real(space.comm, "alpha", alpha)
        self.uncertainty: tuple[Source, ...] = checks.as_tuple(uncertainty)
        self._sources = self.uncertainty
        self._weight_is_sampled = callable(weight) and not is_ufl(weight)
        arguments.check_precision(self.mesh)
        forms = arguments.read_forms(space, a=a, L=L, rate=rate, inertia=inertia)
        bcs = arguments.read_conditions(bcs, space)
        members = arguments.read_nullspace(nullspace, space)
        options = arguments.read_options(space.comm, petsc_options, petsc_options_prefix)
        require_communicators(space.comm, "another problem")
        sources = arguments.read_sources(self.uncertainty, space)
        if any(source.assignment for source in sources) and not self._takes_coefficients:
            raise InputError("A RandomCoefficient needs a NonlinearControlProblem.")
        arguments.warn_of_mixed_fields(space, acts_on, track)
        weight = arguments.read_weight(weight, space)
        actuated, acts_on = arguments.read_coupling(space, control, acts_on, 0, weight)
        observed, track = arguments.read_coupling(space, observe, track, 1, weight)
        arguments.check_target(target, track, observed)
        controls = arguments.control_space(space, control_element, actuated, acts_on.ufl_shape)
        data = forms | {"acts_on": acts_on, "track": track, "target": target, "weight": weight}
        input_constants = read_input_constants(space.comm, inputs, data, sources)
        fingerprint = _fingerprint(data, bcs, members, observed)
        fingerprints = (fingerprint, *_renewed_fingerprints(space.comm, sources))
        self._statement = Statement(
            space=space,
            a=forms["a"],
            rate=forms.get("rate"),
            inertia=forms.get("inertia"),
            L=forms.get("L"),
            bcs=bcs,
            nullspace=members,
            acts_on=acts_on,
            track=track,
            target=target,
            alpha=self.alpha,
            sources=sources,
            uncertainty=self.uncertainty,
            control=actuated,
            observe=observed,
            nodes=Nodes.in_region(controls, actuated),
            options=options,
            fingerprints=fingerprints,
            input_constants=input_constants,
        )

    def _headline(self) -> str:
        maps = (block.dofmap for block in self._statement.space.blocks)
        unknowns = counted(sum(m.index_map.size_global * m.index_map_bs for m in maps), "unknown")
        sources = counted(len(self.uncertainty), "source")
        return f"ControlProblem: {unknowns}, {sources} of uncertainty, alpha {self.alpha:.4g}"

    def _lines(self) -> list[tuple[str, str]]:
        def shaped(shape: tuple[int, ...]) -> str:
            return f"shape {shape}" if shape else "a scalar"

        stated = self._statement
        element = "Lagrange 1" if is_linear(stated.nodes.space) else "DG 0"
        inputs = ", ".join(stated.input_constants.constants) if stated.input_constants else ""
        return [
            ("control", f"{shaped(stated.nodes.shape)} in {element}, on {stated.control}"),
            ("tracked", f"{shaped(stated.track.ufl_shape)}, on {stated.observe}"),
            *([("inputs", inputs)] if inputs else []),
            *((f"source {index}", repr(s)[1:-1]) for index, s in enumerate(self.uncertainty)),
        ]


class Timed:
    """The part of a `Horizon` that `Scenarios` need to know: a problem, and its timing."""

    def __init__(self, problem: Any, timing: Timing) -> None:
        self.problem = problem
        self.mesh = getattr(problem, "problems", [problem])[0].mesh
        self._timing = timing


def timing_of(problem: Any) -> Timing | None:
    """That of a `Horizon`, and `None` for any other problem."""
    return problem._timing if isinstance(problem, Timed) else None  # noqa: SLF001


def as_stated(problem: ControlProblem | Timed) -> Statement:
    """What a problem states, with the user's own Constants and Functions. Collective."""
    if isinstance(problem, Timed):
        return replace(as_stated(problem.problem), timing=timing_of(problem))
    stated = problem._statement  # noqa: SLF001
    alpha = checks.shared_real(stated.nodes.comm, "alpha", problem.alpha)
    require(
        stated.nodes.comm,
        checks.as_tuple(problem.uncertainty) == problem._sources,  # noqa: SLF001
        "The uncertainty of a ControlProblem cannot be changed. Make a new problem.",
    )
    inputs = stated.input_constants.values(stated.nodes.comm) if stated.input_constants else {}
    return replace(stated, alpha=alpha, inputs=inputs)


def problem_of(stated: Statement) -> ControlProblem:
    """The problem that states this, such as a linearisation. Nothing needs to be checked again."""
    problem = ControlProblem.__new__(ControlProblem)
    if stated.input_constants is not None:  # The target must follow them again.
        stated = replace(stated, target=stated.input_constants.target)
    vars(problem).update(
        mesh=stated.space.mesh,
        alpha=stated.alpha,
        uncertainty=stated.uncertainty,
        _sources=stated.uncertainty,
        _weight_is_sampled=False,
        _statement=stated,
    )
    return problem


def statement_of(problem: ControlProblem | Timed) -> Statement:
    """What a problem states at this moment, on the mesh as it lies. Collective.

    `track`, `target`, `rate` and `inertia` may be assembled long after `a`, so they get copies of
    their Constants and Functions. In a horizon they keep the originals, which follow the time.
    """
    stated = as_stated(problem)
    nodes = stated.nodes
    plain = problem.problem if isinstance(problem, Timed) else problem
    if plain._weight_is_sampled:  # noqa: SLF001
        nodes.require_unmoved("the ControlProblem, whose weight is a callable,")
    return replace(
        stated if stated.timing else with_frozen_data(stated),
        nodes=Nodes(nodes.space, nodes.indices) if nodes.have_moved() else nodes,
        residual=stated.residual and stated.residual.snapshot(),
    )


def with_frozen_data(stated: Statement) -> Statement:
    """With copies of the Constants and Functions in the forms that are assembled only later."""
    late = ("track", "target", "rate", "inertia")
    copies = {name: frozen(getattr(stated, name), stated.space.mesh) for name in late}
    return replace(stated, **copies)


def _fingerprint(
    data: dict[str, Any], bcs: Sequence[Any], nullspace: Sequence[Any], observed: Region
) -> Fingerprint:
    """The checksums of all that a problem's assembly will read."""
    items = [
        *data.items(),
        ("the mesh's coordinates", observed.mesh.geometry.x),
        *(("bcs", bc) for bc in bcs),
        *(("nullspace", part) for parts in nullspace for part in parts),
    ]
    return Fingerprint(items, vertex_points(observed.mesh, Entities.of(observed)))


def _renewed_fingerprints(comm: MPI.Comm, sources: Sequence[Disturbance]) -> list[Fingerprint]:
    """Those of the sources now, with a warning if one has overwritten the data of another."""
    renewed = [source.fingerprint.renewed() for source in sources]
    history = [(i, source.fingerprint, renewed[i]) for i, source in enumerate(sources)]
    if found := next(filter(None, comm.allgather(overwritten(history))), None):
        message = (
            f"Source {found[0]} of uncertainty shares a Constant, Function or variable with an "
            f"earlier one, in {found[1]}, and its value changed in between. Both get the last."
        )
        warn(comm, message, UserWarning)
    return renewed
