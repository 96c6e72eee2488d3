"""Prox-functions and the subproblems of the paper's methods: T, T-hat and the step equation."""
