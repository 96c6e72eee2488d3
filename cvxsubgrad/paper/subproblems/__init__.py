"""Prox-functions, and the subproblems T and T-hat with the step equation."""
