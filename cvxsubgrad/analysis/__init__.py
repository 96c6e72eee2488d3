"""Tools that call `solve`: a comparison with Clarabel, and the search for a conflict."""

from cvxsubgrad.analysis.compare import compare_duals
from cvxsubgrad.analysis.conflict import find_conflict
from cvxsubgrad.analysis.result import Comparison

__all__ = ["Comparison", "compare_duals", "find_conflict"]
