"""The linear algebra of a Newton step, against matrices that are written out."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxsubgrad.engines.interior import system
from cvxsubgrad.engines.interior.blocks import Block, Repeated


@pytest.mark.parametrize("density", [0.02, 0.15, 1.0])
@pytest.mark.parametrize("shape", [(900, 320), (40, 320), (200, 20)], ids=str)
@pytest.mark.parametrize("equalities", [0, 3])
def test_the_system_is_solved_on_either_side(shape, density, equalities):
    own, size = np.random.default_rng(2), shape[1]
    rows = sp.random_array(shape, density=density, format="csr", rng=own)
    weights, held = 10 ** own.uniform(-2, 2, shape[0]), own.normal(size=(equalities, size))
    newton = system.System(size, held if equalities else None)
    newton.add(Block(rows.toarray() if density == 1 else rows, lasting=True), weights)
    newton.factor(np.full(size, 0.1))
    side, changes = own.normal(size=size), own.normal(size=equalities)
    matrix = (rows.T * weights) @ rows.toarray() + 0.1 * np.eye(size)
    whole = np.block([[matrix, held.T], [held, np.zeros((equalities, equalities))]])
    expected = np.linalg.solve(whole, np.append(side, changes))
    found = np.concatenate(newton.solve(side, changes, rough=False))
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("spread", [0.3, 4.0], ids=["even", "uneven"])
def test_a_factor_of_the_stiffest_rows_solves_the_whole_system(spread):
    """Rows of very uneven length defeat that factor, and the exact one must take over."""
    own, size = np.random.default_rng(3), 300
    rows = own.normal(size=(3_000, size)) * 10 ** own.uniform(-spread, spread, (3_000, 1))
    weights, side = 10 ** own.uniform(-3, 3, len(rows)), own.normal(size=size)
    newton = system.System(size, None)
    newton.add(Block(rows, lasting=True), weights)
    newton.factor(np.zeros(size))
    expected = np.linalg.solve(rows.T * weights @ rows, side)
    found = newton.solve(side, np.zeros(0), rough=False)[0]
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("turn", ["never", "correlated", "stiff rows"])
def test_conjugate_gradients_replace_the_factor_only_while_they_are_quick(monkeypatch, turn):
    own, size, factors = np.random.default_rng(4), 700, []
    rows, side = own.normal(size=(6_000, size)), own.normal(size=size)
    if turn == "correlated":
        rows = np.cumsum(rows, axis=1)
    factored, block = system._Cholesky, Block(rows)
    monkeypatch.setattr(system, "_Cholesky", lambda m: factors.append(m) or factored(m))
    newton, weights = system.System(size, None), np.ones(len(rows))
    for _ in range(2):
        newton.clear()
        newton.add(block, weights)
        newton.factor(0.0)
        found = newton.solve(side, np.zeros(0), rough=False, gap=1e-5)[0]
        error = found - np.linalg.solve(matrix := rows.T * weights @ rows, side)
        assert error @ matrix @ error <= 1e-6 * (found @ side)
        weights = np.where(np.arange(len(rows)) < 300 * (turn == "stiff rows"), 1e4, 1.0)
    assert bool(factors) == (turn != "never")


@pytest.mark.parametrize(("gap", "in_single"), [(1e-2, True), (1e-6, False)])
def test_products_are_in_single_precision_only_far_from_the_end(monkeypatch, gap, in_single):
    own, products, product = np.random.default_rng(6), [], system._in_single
    newton = system.System(300, None)
    newton.add(Block(own.normal(size=(3_000, 300)), lasting=True), own.uniform(1, 2, 3_000))
    newton.factor(0.0)
    monkeypatch.setattr(system, "_in_single", lambda *a: products.append(a) or product(*a))
    newton.solve(own.normal(size=300), np.zeros(0), rough=False, gap=gap)
    assert bool(products) == in_single


@pytest.mark.parametrize("even", [False, True], ids=["by entry", "by row"])
def test_repeated_data_acts_as_if_written_out(even):
    own = np.random.default_rng(5)
    data, inner = own.normal(size=(20, 4)), np.eye(12, 14)[own.permutation(12)] * np.arange(1, 15)
    block, whole = Repeated(Block(data), sp.csr_array(inner)), np.kron(data, np.eye(3)) @ inner
    move, weights = own.random(14), np.repeat(own.random(20), 3) if even else own.random(60)
    by_row = sp.csr_array(np.kron(np.eye(20), np.ones(3)) * weights)
    any_mix = sp.random_array((5, 60), density=0.2, format="csr", rng=own)
    for found, expected in [
        (block.times(move), whole @ move),
        (block.pulled(weights), weights @ whole),
        (block.gram(weights, float), whole.T * weights @ whole),
        (block.diagonal(weights), weights @ whole**2),
        (block.terms(weights, tight=True), weights @ np.abs(whole)),
        (block.across(move), whole**2 @ move),
        (block.mixed(by_row).times(move), by_row @ whole @ move),
        (block.mixed(any_mix).times(move), any_mix @ whole @ move),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-11)
    assert (block.terms(weights) >= weights @ np.abs(whole)).all()


@pytest.mark.parametrize(("change", "error"), [(1.005, 0.005), (1.5, 0.0)])
def test_a_lazy_factor_is_kept_only_while_the_weights_stay(change, error):
    own = np.random.default_rng(7)
    block, side, newton = (
        Block(own.normal(size=(50, 4))),
        own.normal(size=4),
        system.System(4, None),
    )
    for weight in (1.0, change):
        newton.clear()
        newton.add(block, np.full(50, weight))
        newton.factor(0.0, lazily=True)
    expected = np.linalg.solve(change * block.matrix.T @ block.matrix, side)
    found = newton.solve(side, np.zeros(0), rough=False)[0]
    np.testing.assert_allclose(found, (1 + error) * expected, rtol=1e-9)
