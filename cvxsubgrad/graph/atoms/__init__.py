"""The rules for CVXPY's nonlinear atoms, by family. Importing a family registers it."""

from cvxsubgrad.graph.atoms import elementwise, norms, order, quasiconvex, spectral

__all__ = ["elementwise", "norms", "order", "quasiconvex", "spectral"]
