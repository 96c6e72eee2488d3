"""The warning of this package, and its one internal exception. Errors are CVXPY's own types."""


class ConvergenceWarning(UserWarning):
    """The run ended without proving its answer to the tolerance that was asked for."""


class SubproblemError(Exception):
    """A subproblem could not be solved, even on a retry. The driver ends the run on it."""
