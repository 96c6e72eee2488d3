"""Corrects a conic solver's multipliers, so that their dual residual is only rounding."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.backends.conic import ConicData, RawSolution
from cvxsubgrad.kkt.least_change import least_change
from cvxsubgrad.linear.arrays import largest_entries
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

    # A free multiplier, or an entry of z, may move by its own size plus that of a typical one.
    row_sizes = largest_entries(data.A[:zero], axis=1)
    typical = float(np.mean(np.abs(raw.y[:zero]) * row_sizes)) if zero else 0.0
    scales = np.abs(start)
    scales[:zero] += np.where(row_sizes > 0, typical / row_sizes, 0)
    scales[len(starts) :] += np.abs(raw.z[curved]).mean() if len(curved) else 0.0

    matrix = csr(sp.vstack([by_cone @ data.A, data.P[curved]]).T)
    upper = np.full(len(start), np.inf)
    found = least_change(matrix, -data.q, np.maximum(start, lower), lower, upper, scales)
    z = raw.z.copy()
    z[curved] = found[len(starts) :]
    return dataclasses.replace(raw, z=z, y=found[: len(starts)] @ by_cone)
