"""Given load shapes with random amplitudes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from ..linalg.sparse import SparseMatrix, thin_matrix
from ..linalg.state import Options
from ..linalg.tall import eigenpairs
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective, require
from ..spaces.assembly import assemble_vector
from ..spaces.forms import check_form, space_of
from ..spaces.values import as_floats
from .source import Coefficients, Moments, Source


class RandomLoads(Source):
    """The load `Σ m_i forms[i](v)`, for a random vector `m`. A realisation is an array.

    Args:
        forms: Linear forms on the state space.
        covariance: Of `m`, symmetric and positive semidefinite. The identity by default.
        mean: Of `m`. Zero by default.
    """

    _coordinates: Coefficients

    def __init__(
        self, forms: Iterable[ufl.Form], *, covariance: Any = None, mean: Any = None
    ) -> None:
        self._forms = tuple(forms) if isinstance(forms, Iterable) else (forms,)
        if not self._forms:
            raise InputError("RandomLoads needs at least one form.")
        self.mesh = space_of(self._forms[0], 1, "Form 0 of RandomLoads").mesh
        comm, size = self.mesh.comm, len(self._forms)
        self._coordinates = Coefficients(comm, size)
        mean = np.zeros(size) if mean is None else mean
        self._mean = comm.bcast(self._coordinates.read(mean, "The mean of RandomLoads"))
        self._check_shared("The mean of RandomLoads", np.ravel(mean), self._mean)
        self._root = np.eye(size) if covariance is None else self._square_root(covariance)

    def _check_shared(self, name: str, own: Array, first: Array) -> None:
        """Refuse numbers that differ from rank 0's by more than round-off."""
        close = np.max(abs(own - first)) <= 1e-10 * np.max(abs(first))
        require(self.mesh.comm, close, f"{name} must be the same on every rank.")

    def _square_root(self, covariance: Any) -> Array:
        comm, size, name = self.mesh.comm, len(self._forms), "The covariance of RandomLoads"
        with collective(comm):
            matrix = np.atleast_2d(as_floats(covariance, name))
            if matrix.shape != (size, size):
                raise InputError(f"{name} has the shape {matrix.shape}, not {(size, size)}.")
        checks.finite(comm, name, matrix)
        own, matrix = matrix, comm.bcast(matrix)
        self._check_shared(name, own, matrix)
        # The loads may have different units, so the tests look at the correlations.
        deviations = np.sqrt(abs(np.diag(matrix)))
        scale = np.where(deviations > 0, deviations, np.sqrt(np.max(abs(matrix))) or 1)
        correlation = matrix / np.outer(scale, scale)
        if np.max(abs(correlation - correlation.T)) > 1e-10:
            raise InputError(f"{name} is not symmetric.")
        values, vectors = eigenpairs(comm, correlation)
        if values[-1] < -1e-10 * size:
            raise InputError(f"{name} is not positive semidefinite: it has a negative eigenvalue.")
        values[values < 1e-14 * size] = 0
        return deviations[:, None] * (vectors * np.sqrt(values)) @ vectors.T

    def _sample(self, seed: int) -> Array:
        noise = np.random.default_rng(seed).standard_normal(len(self._mean))
        return self._mean + self._root @ noise

    def _moments(self, options: Options) -> Moments:
        own = self._coordinates.own
        root = thin_matrix(self.mesh.comm, own(self._root))
        return Moments(own(self._mean), root, self._coordinates.keys(), discrete=True)

    def _check_space(self, space: fem.FunctionSpace) -> None:
        for index, form in enumerate(self._forms):
            check_form(form, 1, space, f"Form {index} of RandomLoads")

    def _load_matrix(self, space: fem.FunctionSpace) -> SparseMatrix:
        columns = [sp.csc_array(assemble_vector(form, space)[:, None]) for form in self._forms]
        return thin_matrix(self.mesh.comm, sp.hstack(columns))
