"""Coordinates in a growing basis, against the tall arrays that they stand for."""

import numpy as np
import pytest

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.linalg.span import Columns, Span
from dolfinx_sparsectl.linalg.tall import inner


def test_columns_outgrow_their_room():
    whole = np.arange(40.0).reshape(4, 10)
    columns = Columns(4, room=3)
    columns.append(whole[:, :2])
    first = columns.array
    columns.append(whole[:, 2:])
    np.testing.assert_array_equal(columns.array, whole)
    np.testing.assert_array_equal(first, whole[:, :2])


def test_coordinates_keep_angles_and_faint_directions(comm):
    random = np.random.default_rng(0)
    faint = random.normal(size=(50, 4)) * [1, 1e-4, 1e-9, 1e-12]
    whole = np.hstack([faint @ random.normal(size=(4, 4)), random.normal(size=(50, 3))])
    own = np.array_split(whole, comm.size)[comm.rank]
    span = Span(comm, len(own), 12)
    small = np.hstack([span.coordinates(own[:, :4]), span.coordinates(own[:, 4:])])
    np.testing.assert_allclose(inner(comm, small, small), whole.T @ whole, rtol=0, atol=1e-12)
    np.testing.assert_allclose(span.vectors(small), own, rtol=0, atol=1e-13)


def test_what_the_basis_cannot_hold_is_refused_on_every_rank(comm):
    own = np.array_split(np.eye(9), comm.size)[comm.rank]
    span = Span(comm, len(own), 3)
    span.coordinates(own[:, :2])
    with pytest.raises(sc.SolverError, match="left the span"):
        span.vectors(np.ones((span.rows, 1)))
    with pytest.raises(sc.SolverError, match="more than 3 directions"):
        span.coordinates(own[:, 2:4])
