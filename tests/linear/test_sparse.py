"""Sparse arrays that skip SciPy's checks behave as dense arithmetic says they should."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from cvxsubgrad.graph.tape import spread
from cvxsubgrad.linear import sparse
from cvxsubgrad.linear.arrays import largest_entries, median


@pytest.fixture(params=[True, False], ids=["unchecked", "checked"], autouse=True)
def either_constructor(request, monkeypatch):
    monkeypatch.setattr(sparse, "_LIKE_SCIPY", sparse._LIKE_SCIPY and request.param)


def holey(seed, shape):
    """Small whole numbers, so that products are exact and some sums cancel."""
    rng = np.random.default_rng(seed)
    return 1.0 * rng.integers(-2, 3, shape) * (rng.random(shape) < 0.4)


def assert_is(matrix, expected):
    matrix.check_format(full_check=True)
    assert matrix.shape == expected.shape
    assert (matrix.toarray() == expected).all()


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (7, 5), (300, 200)])
def test_operations(shape):
    first, second = holey(0, shape), holey(1, shape)
    a, b = sparse.csr(first), sparse.csr(sp.csc_matrix(second))
    b = sparse.csr((b.data, b.indices.astype(np.int64), b.indptr), shape)
    rows = np.random.default_rng(2).integers(0, shape[0], 2 * shape[0])
    assert a.nnz == np.count_nonzero(first)
    assert_is(a @ b.T, first @ second.T)
    assert_is(a.T @ b, first.T @ second)
    assert_is(a - 2 * b, first - 2 * second)
    assert_is(a - a, 0 * first)
    assert_is(abs(a).T.T[:, ::2], np.abs(first)[:, ::2])
    assert_is(pickle.loads(pickle.dumps(a)), first)
    assert_is(
        sparse.stacked([a, sparse.empty(shape[0], shape[1]), b]), np.r_[first, 0 * first, second]
    )
    assert_is(sparse.rows_at(a, rows), first[rows])
    assert_is(sparse.rows_at(a, rows[:0]), first[:0])
    assert_is(sparse.entries_where(a, a.data > 0), np.maximum(first, 0))
    assert_is(sparse.diagonal_matrix(first[0]), np.diag(first[0]))
    row, column, data = sparse.triplets(a)
    assert (first[row, column] == data).all()
    for axis in (0, 1):
        assert (largest_entries(a.T, 1 - axis) == np.abs(first).max(axis)).all()


def test_a_copy_shares_nothing():
    matrix = sparse.csr(np.eye(3))
    for copy in (matrix.copy(), matrix.transpose(copy=True), 1.0 * matrix):
        copy.data[:], copy.indices[:] = 7, 0
        assert_is(matrix, np.eye(3))


@pytest.mark.parametrize("count", [1, 2, 5, 8])
def test_median(count):
    values = np.random.default_rng(count).normal(size=count)
    assert median(values) == np.median(values)


@pytest.mark.parametrize("total", [101, 199, 200, 1_200, 10**6])
def test_a_spread_sample_is_distinct_and_follows_no_period(total):
    places = spread(total, 100)
    assert len(np.unique(places)) == 100
    assert 0 <= places.min() <= places.max() < total
    for period in (2, 3, 4, 12):
        assert np.bincount(places % period, minlength=period).min() >= 25 / period
