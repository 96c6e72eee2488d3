"""Subproblems in conic form, and the engine for a subproblem that is the whole problem."""
