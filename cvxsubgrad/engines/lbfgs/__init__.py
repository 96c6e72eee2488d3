"""L-BFGS steps for smooth losses of many variables."""
