"""The tape: values and subgradients of CVXPY expressions."""
