"""The warning of this package, and its exceptions. Users catch CVXPY's and Python's own types."""

from cvxpy.error import SolverError


class ConvergenceWarning(UserWarning):
    """The run ended without proving its answer to the tolerance that was asked for."""


class UnsupportedSolver(SolverError, ValueError):
    """A bad option, which is also what makes CVXPY's `solver_path` go on to the next solver."""


class SubproblemError(SolverError):
    """A subproblem could not be solved, even on a retry. The driver ends the run on it."""
