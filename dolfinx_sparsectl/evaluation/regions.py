"""The tracked error in named regions: its size, and how often it stays within a band."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx import mesh as dmesh

from ..laws.outcome import RandomState
from ..linalg.scalars import Scalars
from ..reduction.setup import Setup
from ..response.discretise import Discrete
from ..response.tracking import target_expression
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Mask, collective, total
from ..runtime.table import Column, NamedRows
from ..spaces.assembly import assemble_scalar
from ..spaces.forms import check_linear, is_single_valued
from ..spaces.region import Region
from ..spaces.values import as_floats
from .error_fields import error_space, error_values, nodes_on, scalars, with_target_on

# The entries of the array of sampled errors that exist at once.
_CHUNK_ENTRIES = 2**22


@dataclass(frozen=True)
class RegionError:
    """The error `track − target` in one region, in the unit of `track`.

    Attributes:
        size: The region's length, area or volume, with the problem's `weight`.
        mean: The mean over the region and the loads. For a vector or a complex error, the
            magnitude of that mean.
        rms: The root mean square over the region and the loads.
        average_in_band: The share of the loads at which the region's average is within the band.
        all_in_band: The share of the loads at which the error is within the band at every node
            of the region. Both shares are `None` without a band.
    """

    size: float
    mean: float
    rms: float
    average_in_band: float | None
    all_in_band: float | None


class RegionErrors(NamedRows[RegionError]):
    """The errors by the names of their regions, which show as a table."""

    def _columns(self) -> list[Column]:
        styles = {"size": ".4g", "mean": ".3g", "rms": ".3g"}
        if any(row.all_in_band is not None for row in self.values()):
            styles |= {"average_in_band": ".0%", "all_in_band": ".0%"}
        numbers = [Column(n, [getattr(r, n) for r in self.values()], s) for n, s in styles.items()]
        return [Column("region", list(self)), *numbers]


def errors_by_region(
    setup: Setup, states: Callable[[], Iterable[RandomState]], regions: Any, band: Any
) -> RegionErrors:
    """Check the user's `regions` and `band`, and only then ask for the `states`. Collective."""
    comm, parts = setup.nodes.comm, setup.discrete
    is_signed = not (setup.is_complex or parts[0].track.ufl_shape)
    with collective(comm):
        ends = _read_band(band, is_signed)
        if not (regions is None or (isinstance(regions, Mapping) and regions)):
            raise InputError(
                'regions must be a dict of names and measures, such as {"hall": dx(1)}, but it is '
                f"{regions!r:.80}."
            )
    checks.agree(comm, "Each of band and the names of regions", (ends, list(regions or ())))
    places = {"observed": [part.observe for part in parts]}
    if regions is not None:
        places = {str(name): _regions(parts, measure, name) for name, measure in regions.items()}
    space, rows = error_space(parts), {}
    chances = setup.probabilities
    for name, own in places.items():
        targeted = (with_target_on(setup, *pair) for pair in enumerate(own))
        triples = zip(targeted, own, states(), strict=True)
        found = zip(
            *(_statistics(*triple, space, ends, is_signed) for triple in triples), strict=True
        )
        size, mean, square, average, everywhere = (np.tensordot(chances, f, 1) for f in found)
        shares = (None, None) if ends is None else (float(average), float(everywhere))
        level = mean[0] if is_signed else np.linalg.norm(mean)
        rows[name] = RegionError(float(size), float(level), float(np.sqrt(square)), *shares)
    return RegionErrors(rows)


def _read_band(band: Any, is_signed: bool) -> tuple[float, float] | None:
    if band is None:
        return None
    if not (ends := as_floats(band, "band")).ndim:
        width = checks.real("band", band, positive=True)
        return -width, width
    if not is_signed:
        raise InputError("The error is a vector or complex, so band must be its largest magnitude.")
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"band must be a positive number or a pair (low, high), not {band!r}.")
    return float(ends[0]), float(ends[1])


def _regions(parts: Sequence[Discrete], measure: Any, name: Any) -> list[Region]:
    """The region for each scenario. All have one tag, so that one compiled form serves them."""
    mesh = parts[0].space.mesh
    given = Region(mesh, measure, repr(name))
    tags = dmesh.meshtags(mesh, given.dim, np.sort(given.entities).astype(np.int32), 1)
    region = Region(mesh, given.measure.reconstruct(subdomain_id=1, subdomain_data=tags), name)
    with collective(mesh.comm):
        for part in parts:
            check_linear(part.track, 1, part.space, region, f"For the region {name!r}, track")
            if region.is_interior and not is_single_valued(part.track):
                raise InputError(f"The region {name!r} has interior facets, on which track jumps.")
    return [region.weighted(part.observe.weight) for part in parts]


def _statistics(
    part: Discrete,
    region: Region,
    state: RandomState,
    space: fem.FunctionSpace,
    ends: tuple[float, float] | None,
    is_signed: bool,
) -> tuple[float, Scalars, float, float, float]:
    """The size, the mean, the mean square and the two shares, in one scenario."""
    size = assemble_scalar(region.integral(ufl.as_ufl(1.0)))
    averages = _integrals(part, region, state.basis) / size
    mean = averages[:, 0] + averages[:, 1:] @ state.moments[:, 0]
    square = _square(part, region, state.columns()) / size
    if ends is None:
        return size, mean, square, 0.0, 0.0
    samples = np.insert(state.samples.rows, 0, 1, axis=1).T

    def within(values: Scalars) -> Mask:
        """For each sample, whether all of some nodes are in the band."""
        errors = (values.reshape(-1, len(samples)) @ samples).reshape(*values.shape[:2], -1)
        errors = errors[:, 0] if is_signed else np.linalg.norm(errors, axis=1)
        return np.all((ends[0] <= errors) & (errors <= ends[1]), axis=0)

    values = error_values(part, nodes_on(space, region), region, state.basis)
    kept = np.ones(samples.shape[1], np.intc)
    step = 1 + _CHUNK_ENTRIES // (len(kept) * len(mean))
    for start in range(0, len(values), step):
        kept &= within(values[start : start + step])
    part.space.comm.Allreduce(MPI.IN_PLACE, kept, op=MPI.MIN)
    average = float(state.samples.mean(within(averages[None])))
    return size, mean, square, average, float(state.samples.mean(kept))


def _integrals(part: Discrete, region: Region, changes: Array) -> Scalars:
    """The integral of each component of the uncontrolled mean error, and of what `changes` add."""
    space, mesh, shape = part.space, region.mesh, part.track.ufl_shape
    states = scalars(part, np.hstack([part.mean_state, changes]))
    tested = space.substitute(part.track, 1, space.arguments(0))
    target, rows = target_expression(space, region, part.track, part.target), []
    for unit in np.eye(int(np.prod(shape)), dtype=default_scalar_type):
        pick = fem.Constant(mesh, unit.reshape(shape))
        row = space.comm.allreduce(space.vector(region.product(pick, tested)).conj() @ states)
        row[0] -= assemble_scalar(region.product(target, pick))
        if part.is_complex:
            pick.value *= 1j
            row[0] -= 1j * assemble_scalar(region.product(target, pick))
        rows.append(row)
    return np.array(rows)


def _square(part: Discrete, region: Region, columns: Array) -> float:
    """`E ∫ |track − target|²`, for the change of the mean state and a root of the covariance."""
    space, root = part.space, scalars(part, columns[:, 1:])
    mean = space.functions(scalars(part, part.mean_state + columns[:, :1])[:, 0])
    target = target_expression(space, region, part.track, part.target)
    rest = region.side(space.substitute(part.track, 1, mean)) - region.side(target)
    tested = space.substitute(part.track, 1, space.arguments(0))
    weighted = space.matrix(region.product(part.track, tested)).apply(root)
    return assemble_scalar(region.product(rest, rest)) + total(
        space.comm, (root.conj() * weighted).real
    )
