"""Finds a point strictly inside the domains of the atoms, where every slope is finite."""

from collections.abc import Callable

import numpy as np

from cvxsubgrad.arrays import Array, largest_entries, scale_columns
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.geometry.projection import Projector
from cvxsubgrad.methods.probing import cuts_per_pass, new_bundle, violated_cuts
from cvxsubgrad.oracles.tape import Oracle

#: How deep inside to aim, in lengths of a coordinate. A thin domain needs the later ones.
MARGINS = (1.0, 1e-2, 1e-4, 1e-7, 1e-10)
#: Projections for each margin; nested domains and matrix ones need several.
ROUNDS = 60


def interior_point(
    domain: Oracle, x: Array, lengths: Array, projector_for: Callable[[Metric], Projector]
) -> Array | None:
    """Project on cuts of the domain that are moved inwards. Q plays no part: a cut holds anywhere."""
    for margin in MARGINS:
        projector, bundle, point = projector_for(Metric(lengths)), new_bundle(len(x)), x
        for _ in range(ROUNDS):
            rows = domain(point)
            values, slopes, owners = violated_cuts(
                rows, cuts_per_pass(len(x)), np.finfo(float).tiny
            )
            steepness = largest_entries(scale_columns(slopes, lengths), axis=1)
            # A row that does not depend on x is as far inside as it will ever be.
            moving = np.flatnonzero(steepness > 0)
            if not len(moving):
                if (rows.values <= 0).all():
                    return point
                break
            shifted = values[moving] + margin * steepness[moving]
            if not bundle.add(point, shifted, slopes[moving], owners[moving]).any():
                break
            nearer = projector.project(bundle, x, np.inf, 0.0).point
            if nearer is None:
                break
            point = nearer
            bundle.prune()
    return None
