"""What the rest of the package needs to know about a source of uncertainty."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..linalg.noise import Keys, Seed
from ..linalg.petsc_state import Options
from ..linalg.sparse import LinearMap
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, collective
from ..spaces.fingerprints import Fingerprint
from ..spaces.frames import labels_of
from ..spaces.nodes import Nodes
from ..spaces.state import StateSpace
from ..spaces.values import as_floats


@dataclass(frozen=True)
class Coefficients:
    """The entries of a short vector, as rows that all live on rank 0.

    Attributes:
        labels: The names that the user's covariance or mean gave the entries, if any.
    """

    comm: MPI.Comm
    size: int
    labels: tuple[Any, ...] = ()

    def own(self, array: Array) -> Array:
        """This rank's rows of a replicated array."""
        return array if self.comm.rank == 0 else array[:0]

    def read(self, value: Any, name: str) -> Array:
        """Check a vector that every rank passes, and return this rank's rows of it."""
        with collective(self.comm):
            labels = tuple(labels_of(value))
            if labels != self.labels and set(labels) == set(self.labels):
                raise InputError(
                    f"{name} has the labels {labels}, but the source has {self.labels}. Entries "
                    "count by position, so put them in one order."
                )
            vector = np.atleast_1d(as_floats(value, name))
            if vector.shape != (self.size,):
                raise InputError(
                    f"{name} has the wrong size: its shape is {vector.shape}, not ({self.size},)."
                )
            if not np.isfinite(vector).all():
                raise InputError(f"{name} is not finite: it contains NaN or infinity.")
        return self.own(vector)

    def keys(self) -> Keys:
        """A key for each row."""
        return np.arange(self.size if self.comm.rank == 0 else 0, dtype=np.uint64)


Coordinates = Nodes | Coefficients

# The first source on a mesh keeps the plain seed. The others' seeds have this second entry, which
# no large plain seed is likely to have.
_STREAMS = 0x9E3779B9


@cache
def _stream_key() -> int:
    """The key of the count of a mesh's sources. Each mesh has a communicator, which keeps it."""
    return MPI.Comm.Create_keyval(nopython=True)


@dataclass(frozen=True)
class Moments:
    """A random vector `m = mean + root ξ`, for uncorrelated `ξ` of unit variance.

    Attributes:
        mean: This rank's rows of the mean.
        root: A square root of the covariance.
        keys: The key of each of this rank's rows of `ξ`, for `linalg.noise`.
        discrete: Whether `ξ` has a fixed length, rather than one that grows with the mesh.
        snapshots: Whether the columns of `root`, times the root of their number, are all the
            outcomes. Otherwise `ξ` counts as Gaussian.
    """

    mean: Array
    root: LinearMap
    keys: Keys
    discrete: bool
    snapshots: bool = False


@dataclass(frozen=True)
class Effect:
    """How a source enters the PDE.

    Attributes:
        matrix: The map from a realisation's rows to a load (the paper's B) or to Dirichlet values.
        fixed: The rows of the state that get the Dirichlet values, or `None` for a load.
    """

    matrix: LinearMap
    fixed: Indices | None = None


@dataclass(frozen=True)
class Assignment:
    """How a source gives its values to a Function in a residual.

    Attributes:
        function: The user's Function.
        nodes: Its nodes in the source's region.
        matrix: The map from a realisation's rows to those of `nodes`.
    """

    function: fem.Function
    nodes: Nodes
    matrix: LinearMap


@dataclass(frozen=True)
class Disturbance:
    """A source as the later stages see it.

    Attributes:
        coordinates: The rows of a realisation.
        moments: Gives the source's mean and covariance, from the present values of its data.
        check: Refuses a state space on which the source cannot act. Collective.
        effect: Assembles what a realisation does to the PDE on a state space.
        correlation_time: The deviation from the mean has the correlation
            `exp(−t/correlation_time) cos(2π frequency t)` over a time t. `None` if not stated.
        frequency: The cycles of that correlation in a unit of time.
        fingerprint: The checksums of the data that is read later, from when the source was made.
        assignment: For a random coefficient, which has no `effect`, the Function that it sets.
    """

    coordinates: Coordinates
    moments: Callable[[Options], Moments]
    check: Callable[[StateSpace], None]
    effect: Callable[[StateSpace], Effect]
    correlation_time: float | None
    frequency: float
    fingerprint: Fingerprint
    assignment: Assignment | None = None


class Source(ABC):
    """A random load, boundary value or coefficient."""

    _coordinates: Coordinates
    _fingerprint: Fingerprint
    _stream = 0

    def sample(self, seed: int) -> Any:
        """Draw one realisation, which depends on `seed` but not on the number of ranks. Collective.

        Two sources are independent, also for one seed: each has the stream of its place among the
        sources that were made on its mesh.
        """
        seed = checks.shared_integer(self._coordinates.comm, "seed", seed)
        return self._sample((seed, _STREAMS, self._stream) if self._stream else seed)

    def _take_stream(self, mesh: dmesh.Mesh) -> None:
        """Take the next stream of random numbers of a mesh."""
        self._stream = mesh.comm.Get_attr(_stream_key()) or 0
        mesh.comm.Set_attr(_stream_key(), self._stream + 1)

    def _set_correlation(self, time: float | None, frequency: float) -> None:
        """Check and keep how the source varies in time. Collective."""
        comm = self._coordinates.comm
        checks.agree(
            comm, "correlation_time", (time is None, isinstance(time, float) and time == np.inf)
        )
        if time is not None and not (isinstance(time, float) and time == np.inf):
            time = checks.shared_real(comm, "correlation_time", time, positive=True)
        self._correlation_time = time
        self._frequency = checks.shared_real(comm, "frequency", frequency)

    def _describe(self) -> Disturbance:
        return Disturbance(
            coordinates=self._coordinates,
            moments=self._moments,
            check=self._check_space,
            effect=self._effect,
            correlation_time=self._correlation_time,
            frequency=self._frequency,
            fingerprint=self._fingerprint,
        )

    @abstractmethod
    def _sample(self, seed: Seed) -> Any:
        """Draw one realisation."""

    @abstractmethod
    def _moments(self, options: Options) -> Moments:
        """The mean and the covariance, as they are now."""

    @abstractmethod
    def _check_space(self, space: StateSpace) -> None:
        """Refuse a state space on which this source cannot act. Collective."""

    @abstractmethod
    def _effect(self, space: StateSpace) -> Effect:
        """Assemble what a realisation does to the PDE."""


def disturbance_of(source: Source) -> Disturbance:
    """What a source states."""
    return source._describe()  # noqa: SLF001
