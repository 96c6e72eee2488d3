"""Values and subgradients of CVXPY expressions, from a reverse-mode tape."""

from cvxsubgrad.graph import custom, products, structural

__all__ = ["custom", "products", "structural"]
