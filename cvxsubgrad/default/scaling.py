"""Chooses the level method's metric from what one evaluation shows of the data."""

from collections.abc import Iterator

import numpy as np

from cvxsubgrad.arrays import Array, Matrix, scale_rows
from cvxsubgrad.geometry.metric import Metric, metric_from_data
from cvxsubgrad.model.model import Model
from cvxsubgrad.oracles.tape import STEEPEST_SLOPE, Evaluation, spread

#: With this many sampled rows per variable the Gram matrix is right to a factor of about 2.
SAMPLES_PER_VARIABLE = 40
#: The most coefficients in one sample: 16 MB.
SAMPLE_ENTRIES = 2_000_000
#: A row's slack is taken to be at least this share of its linear terms.
LINEAR_SLACK = 0.1


def objective_scale(objective: Evaluation, gradient: Array) -> float:
    """A change of the objective that counts as large; its constant term plays no part."""
    varying = abs(objective.values[0] - objective.oracle.output.offset[0])
    slopes = np.abs(gradient)
    for scale in (max(varying, 1e-3 * slopes @ np.abs(objective.x)), slopes.sum()):
        if 0 < scale < STEEPEST_SLOPE:
            return float(scale)
    return 1.0


def estimate_metric(
    model: Model,
    objective: Evaluation,
    constraints: Evaluation | None,
    gradient: Array,
    scale: float,
    full: bool = True,
) -> Metric:
    """Mimic the curvature of the Lagrangian, taking each constraint to matter as much as f0."""
    size = model.size
    longest = max(
        [1.0]
        + [
            part.extent[1] / max(part.extent[0], 1)
            for part in model.f0_parts + model.functional.parts
        ]
    )
    count = int(
        max(min(SAMPLES_PER_VARIABLE * size, SAMPLE_ENTRIES / longest), 100, 4 * size * full)
    )

    def samples() -> Iterator[tuple[float, Matrix]]:
        yield from objective.curvature_samples(np.ones(1), count, scale)
        if constraints is not None and constraints.oracle.size:
            yield from _constraint_samples(model, constraints, scale, count)

    gradient = np.where(np.abs(gradient) < STEEPEST_SLOPE, gradient, 0)
    return metric_from_data(samples(), gradient, scale, objective.x, model.simple_set, full)


def _constraint_samples(
    model: Model, constraints: Evaluation, scale: float, count: int
) -> Iterator[tuple[float, Matrix]]:
    """A row's slope counts as a barrier's would, at the typical slack of its part."""
    starts, total = model.functional.starts, constraints.oracle.size
    lengths = np.diff(starts)
    rows = np.union1d(spread(total, count), starts[:-1][lengths > 0])
    slopes, owners = constraints.rows(rows), np.searchsorted(starts, rows, side="right") - 1
    sizes = np.maximum(np.abs(constraints.values[rows]), constraints.sizes(rows))
    # An active row with no constant term has no slack to go by.
    sizes = np.maximum(sizes, LINEAR_SLACK * (abs(slopes) @ np.abs(constraints.x)))
    usable = (sizes > 0) & (sizes < STEEPEST_SLOPE)
    sampled = np.bincount(owners[usable], minlength=len(lengths))
    slacks = np.exp(np.bincount(owners[usable], np.log(sizes[usable]), len(lengths)) / sampled)
    multipliers = np.nan_to_num(scale / slacks / lengths)
    yield from constraints.curvature_samples(np.repeat(multipliers, lengths), count, scale)
    at = np.flatnonzero(usable)
    yield scale, scale_rows(slopes[at], 1 / (slacks * np.sqrt(sampled))[owners[at]])
