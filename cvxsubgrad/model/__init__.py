"""CVXPY in and out: checks, the flat vector x, the split into f0, psi, f_i and Q, and duals."""
