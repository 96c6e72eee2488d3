"""Lets the squares of single coordinates in f0 absorb a dual residual."""

import dataclasses

import numpy as np

from cvxsubgrad.certify.certificate import Certificate
from cvxsubgrad.geometry.simple_set import SimpleSet
from cvxsubgrad.linear.arrays import Array


def lifted(cut: Certificate, ridge: Array, box: SimpleSet) -> Certificate:
    """Those squares lift the cut to a parabola, whose tangent at its lowest point is flat.

    `ridge` is their diagonal Hessian. The cut must hold their tangents at its center.
    """
    move = box.clip(cut.center - np.where(ridge > 0, cut.slope / ridge, 0)) - cut.center
    return dataclasses.replace(
        cut,
        center=cut.center + move,
        value=cut.value + float((cut.slope + ridge * move / 2) @ move),
        slope=cut.slope + ridge * move,
        terms=cut.terms + ridge * np.abs(move),
    )
