"""Values and subgradients of CVXPY expressions, from a reverse-mode tape."""

from cvxsubgrad.graph import atoms, custom, products, structural

__all__ = ["atoms", "custom", "products", "structural"]
