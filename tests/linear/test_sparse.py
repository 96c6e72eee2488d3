"""The helpers for sparse arrays behave as dense arithmetic says they should."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxsubgrad.graph.tape import spread
from cvxsubgrad.linear import sparse
from cvxsubgrad.linear.arrays import largest_entries, median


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
    assert a.nnz == np.count_nonzero(first)
    assert_is(
        sparse.stacked([a, sparse.empty(shape[0], shape[1]), b]), np.r_[first, 0 * first, second]
    )
    assert_is(sparse.entries_where(a, a.data > 0), np.maximum(first, 0))
    assert_is(sparse.diagonal_matrix(first[0]), np.diag(first[0]))
    row, column, data = sparse.triplets(a)
    assert (first[row, column] == data).all()
    for axis in (0, 1):
        assert (largest_entries(a.T, 1 - axis) == np.abs(first).max(axis)).all()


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
