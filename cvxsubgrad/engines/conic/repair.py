"""Corrects a conic solver's multipliers, so that their dual residual is only rounding."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.backends.conic import ConicData, RawSolution
from cvxsubgrad.kkt.least_change import least_change
from cvxsubgrad.linear.sparse import csr, row_lengths


def with_repaired_duals(data: ConicData, raw: RawSolution) -> RawSolution:
    """Solve Pz + q + A'y = 0 for y in the dual cone, and for the z at which P is linearised.

    The multipliers of a linear row move freely, or keep their sign. Those of any other cone are
    scaled together, which keeps them in their cone.
    """
    zero, starts = data.dims.zero, data.cone_starts()
    linear = zero + data.dims.nonneg
    directions = np.append(np.ones(linear), raw.y[linear:])
    by_cone = csr((directions, np.arange(len(raw.y)), np.append(starts, len(raw.y))), None)
    curved = np.flatnonzero(row_lengths(data.P))
    start = np.concatenate([raw.y[:linear], np.ones(len(starts) - linear), raw.z[curved]])
    lower = np.full(len(start), -np.inf)
    lower[zero : len(starts)] = 0

    # A multiplier may not grow until its product with its slack is the whole objective.
    slacks = np.abs(by_cone @ (data.b - data.A @ raw.z))
    size = float(np.abs(data.q) @ np.abs(raw.z) + abs(raw.z @ (data.P @ raw.z))) or np.inf
    reaches = np.append(size / slacks, np.full(len(curved), np.inf))

    matrix = csr(sp.vstack([by_cone @ data.A, data.P[curved]]).T)
    upper = np.full(len(start), np.inf)
    found = least_change(matrix, -data.q, np.maximum(start, lower), lower, upper, reaches)
    z = raw.z.copy()
    z[curved] = found[len(starts) :]
    return dataclasses.replace(raw, z=z, y=found[: len(starts)] @ by_cone)
