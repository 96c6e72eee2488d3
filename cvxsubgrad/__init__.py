"""Primal subgradient methods for CVXPY. Importing this registers `method="primal_subgradient"`."""

import cvxpy as _cp

from cvxsubgrad.errors import ConvergenceWarning
from cvxsubgrad.options import State
from cvxsubgrad.report import Report
from cvxsubgrad.solve import METHOD as _METHOD
from cvxsubgrad.solve import solve

__all__ = ["ConvergenceWarning", "Report", "State", "solve"]

_cp.Problem.register_solve(_METHOD, solve)
