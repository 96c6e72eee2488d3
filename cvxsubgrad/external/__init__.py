"""Expressions that have no conic form: black boxes, linear operators and blocks of data."""

from cvxsubgrad.external.black_boxes import black_box
from cvxsubgrad.external.blocks import max_blocks, sum_blocks
from cvxsubgrad.external.operators import linear_operator

__all__ = ["black_box", "linear_operator", "max_blocks", "sum_blocks"]
