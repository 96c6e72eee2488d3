"""Every atom that CVXPY allows on complex values, solved and compared with Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from tests.support.compare import assert_agrees_with_clarabel
from tests.support.releases import SINCE_1_9

rng = np.random.default_rng(0)
A, B = rng.standard_normal((2, 3, 3)) + 1j * rng.standard_normal((2, 3, 3))
P, b = A.conj().T @ A + np.eye(3), B[0]

OF_A_VECTOR = {
    "abs": lambda z: cp.sum(cp.abs(A @ z - b)),
    "norm1": lambda z: cp.norm1(z @ A - b),
    "norm_inf": lambda z: cp.norm_inf(cp.multiply(A[0], z) - b),
    "pnorm": lambda z: cp.pnorm((z / A[0] if SINCE_1_9 else cp.multiply(1 / A[0], z)) - b, 3),
    "sparse": lambda z: cp.norm(sp.csr_array(A) @ z - b),
    "sum_squares": lambda z: cp.sum_squares(cp.conj(z) - b),
    "quad_over_lin": lambda z: cp.quad_over_lin(z - b, 2 + cp.real(z[0])),
    "quad_form": lambda z: cp.quad_form(z - b, P),
    "matrix_frac": lambda z: cp.matrix_frac(z - b, P),
    "real and imag": lambda z: cp.max(cp.real(A @ z)) + cp.exp(cp.imag(cp.vdot(b, z))),
    "cumsum and index": lambda z: cp.norm(cp.cumsum(z)[[2, 0]] - b[:2]),
    "convolve": lambda z: cp.norm(cp.convolve(b[:2], z) - 1),
    "stack": lambda z: cp.norm(cp.hstack([z - b, cp.real(z), 1j])),
}
OF_A_MATRIX = {
    "norm by column": lambda Z: cp.sum(cp.norm(Z - B, axis=0)),
    "sigma_max": lambda Z: cp.sigma_max(Z[:2] - B[:2]),
    "normNuc": lambda Z: cp.normNuc(Z.H[:, :2] - B[:, :2]),
    "kron and trace": lambda Z: cp.abs(cp.trace(cp.kron(A[:2, :2], Z)) - 9),
}
OF_A_HERMITIAN_MATRIX = {
    "lambda_max": lambda H: cp.lambda_max(P + H),
    "lambda_min": lambda H: -cp.lambda_min(P + H),
    "lambda_sum_largest": lambda H: cp.lambda_sum_largest(P + H, 2),
    "log_det": lambda H: -cp.log_det(P + H),
    "matrix_frac": lambda H: cp.matrix_frac(b, P + H),
}
CASES = {
    **{name: (build, 3, "complex") for name, build in OF_A_VECTOR.items()},
    **{name: (build, (3, 3), "complex") for name, build in OF_A_MATRIX.items()},
    **{f"{n}, Hermitian": (f, (3, 3), "hermitian") for n, f in OF_A_HERMITIAN_MATRIX.items()},
    "imaginary": (OF_A_VECTOR["abs"], 3, "imag"),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_clarabel(name):
    objective, shape, attribute = CASES[name]

    def build():
        z = cp.Variable(shape, **{attribute: True})
        return cp.Problem(cp.Minimize(objective(z)), [cp.abs(z) <= 0.3])

    assert_agrees_with_clarabel(build)


def test_quotient():
    """Older releases of CVXPY get this one wrong, so Clarabel is no reference."""
    z = cp.Variable(complex=True)
    cp.Problem(cp.Minimize(cp.abs(z / (1 + 2j) - 3j))).solve(method="primal_subgradient")
    assert z.value == pytest.approx(3j * (1 + 2j))
