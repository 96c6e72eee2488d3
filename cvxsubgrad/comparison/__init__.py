"""Solves a problem here and with Clarabel, and sets the two answers side by side."""

from cvxsubgrad.comparison.compare import compare_duals
from cvxsubgrad.comparison.result import Comparison

__all__ = ["Comparison", "compare_duals"]
