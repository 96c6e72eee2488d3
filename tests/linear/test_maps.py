"""Each linear map against its matrix written out."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxsubgrad.linear.arrays import dense
from cvxsubgrad.linear.kronecker import KroneckerMap
from cvxsubgrad.linear.maps import DenseMap, DiagonalMap, SparseMap, as_stored
from cvxsubgrad.linear.roots import square_root

rng = np.random.default_rng(5)
DATA, INNER = rng.normal(size=(20, 4)), np.eye(12, 14)[rng.permutation(12)] * np.arange(1, 15)
THIN = sp.random_array((60, 400), density=0.01, format="csr", rng=rng)
SHIFTED = np.eye(60, 14, -3) * np.arange(1, 15)
MAPS = {
    DenseMap: (as_stored(np.tile(DATA, (3, 1))), np.tile(DATA, (3, 1))),
    SparseMap: (as_stored(THIN), THIN.toarray()),
    DiagonalMap: (as_stored(sp.csr_array(SHIFTED)), SHIFTED),
    KroneckerMap: (
        KroneckerMap(DenseMap(DATA), sp.csr_array(INNER)),
        np.kron(DATA, np.eye(3)) @ INNER,
    ),
}


@pytest.mark.parametrize("kind", MAPS)
@pytest.mark.parametrize("even", [False, True], ids=["by entry", "by row"])
def test_a_map_acts_as_if_written_out(kind, even):
    (rows, whole), own = MAPS[kind], np.random.default_rng(6)
    step = own.random(whole.shape[1])
    weights = np.repeat(own.random(20), 3) if even else own.random(60)
    by_row = sp.csr_array(np.kron(np.eye(20), np.ones(3)) * weights)
    any_mix = sp.random_array((5, 60), density=0.2, format="csr", rng=own)
    assert type(rows) is kind
    for found, expected in [
        (dense(rows.matrix), whole),
        (rows.matvec(step), whole @ step),
        (rows.rmatvec(weights), weights @ whole),
        (rows.gram(weights), whole.T * weights @ whole),
        (rows.gram(weights - 0.5), whole.T * (weights - 0.5) @ whole),
        (rows.gram_diagonal(weights), weights @ whole**2),
        (rows.row_gram_diagonal(step), whole**2 @ step),
        (rows.column_norms, np.linalg.norm(whole, axis=0)),
        (rows.absolute_rmatvec(weights), weights @ np.abs(whole)),
        (rows.left_multiplied(by_row).matvec(step), by_row @ whole @ step),
        (rows.left_multiplied(any_mix).matvec(step), any_mix @ whole @ step),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-11)


def path_laplacian(size):
    differences = sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size)
    units = sp.diags_array(10 ** np.linspace(-4, 4, size))
    return sp.csr_array(units @ differences.T @ differences @ units)


@pytest.mark.parametrize(
    "matrix",
    [sp.diags_array(np.arange(300.0), format="csr"), path_laplacian(300), -path_laplacian(300)],
    ids=["diagonal", "singular band", "negative"],
)
def test_the_root_of_a_sparse_matrix_is_sparse(matrix):
    root, units = square_root(matrix), np.sqrt(np.abs(matrix.diagonal()))
    assert root.nnz <= matrix.nnz
    error = (root.T @ root - np.sign(matrix.trace()) * matrix).toarray()
    assert (np.abs(error) <= 1e-12 * np.outer(units, units)).all()


@pytest.mark.parametrize("rank", [0, 2])
def test_the_root_of_a_dense_matrix_has_its_rank(rank):
    matrix = DATA[:rank].T @ DATA[:rank]
    root = square_root(matrix)
    assert len(root) == max(rank, 1)
    np.testing.assert_allclose(root.T @ root, matrix, atol=1e-13)
