"""Time one fit on a Dask cluster of one single-threaded worker, then of two.

The workers generate the data, and hold it in memory. From the measurements the benchmark works
out an estimate for a terabyte on a cluster.
"""

import argparse
import time
from dataclasses import dataclass

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

from benchmarks import cli
from benchmarks.out_of_core import COLUMNS, GAP, constrained_fit, regression_rows, row_count

SPEED_UP_TARGET = 1.5
#: Chunks this small cost nothing but their scheduling.
TINY_ROWS, TINY_CHUNKS, TINY_PASSES = 50, 200, 5
#: The cluster of the estimate, and its data.
CORES, TOTAL_GIGABYTES, CHUNK_GIGABYTES = 128, 1_000, 1.0


@dataclass(frozen=True)
class Fit:
    seconds: float
    passes: int
    seconds_per_task: float


def generated(rows: int, chunks: int) -> da.Array:
    shape = (rows // chunks, COLUMNS + 1)
    parts = [dask.delayed(regression_rows)(shape[0], seed) for seed in range(chunks)]
    return da.concatenate([da.from_delayed(part, shape, float) for part in parts])


def seconds_per_task() -> float:
    problem = constrained_fit(generated(TINY_ROWS * TINY_CHUNKS, TINY_CHUNKS))
    problem.variables()[0].value = np.zeros(COLUMNS)
    times = []
    for _ in range(TINY_PASSES):
        began = time.perf_counter()
        assert problem.objective.value > 0
        times.append(time.perf_counter() - began)
    return min(times) / TINY_CHUNKS


def fit(workers: int, rows: int, chunks: int) -> Fit:
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster),
    ):
        overhead = seconds_per_task()  # also makes every worker import CVXPY
        problem = constrained_fit(generated(rows, chunks))
        began = time.perf_counter()
        problem.solve(method="primal_subgradient", eps_rel=GAP)
        seconds = time.perf_counter() - began
    if problem.status != cp.OPTIMAL:
        raise SystemExit(f"The fit on {workers} workers ended as {problem.status}.")
    return Fit(seconds, problem.solver_stats.extra_stats.oracle_calls, overhead)


def estimate(one: Fit, two: Fit, gigabytes: float) -> list[tuple[str, str]]:
    """Scheduling is counted as serial, and as never overlapping with the arithmetic."""
    per_gigabyte = 2 * two.seconds / two.passes / gigabytes
    chunks, passes = TOTAL_GIGABYTES / CHUNK_GIGABYTES, max(one.passes, two.passes)
    per_pass = per_gigabyte * TOTAL_GIGABYTES / CORES + two.seconds_per_task * chunks
    return [
        ("c: core time per pass and GB (measured)", cli.number(per_gigabyte, " s")),
        ("t: overhead per chunk (measured)", cli.number(1e3 * two.seconds_per_task, " ms")),
        ("N: passes (measured)", str(passes)),
        (
            f"One pass: c x {TOTAL_GIGABYTES} / {CORES} + t x {chunks:.0f}",
            cli.number(per_pass, " s"),
        ),
        ("The fit: N passes", cli.number(per_pass * passes / 60, " min")),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4.0, help="amount of data (default 4)")
    parser.add_argument("--chunks", type=int, default=16, help="number of chunks (default 16)")
    arguments = parser.parse_args()
    one, two = (fit(count, row_count(arguments.gigabytes), arguments.chunks) for count in (1, 2))
    rows = [
        (str(count), str(f.passes), cli.number(f.seconds, " s"), f"{one.seconds / f.seconds:.2f}")
        for count, f in enumerate((one, two), 1)
    ]
    header = [f"Workers on {arguments.gigabytes:g} GB", "Passes", "Time of the solve", "Speed-up"]
    title = f"1 TB on {CORES} cores, in chunks of {CHUNK_GIGABYTES:g} GB"
    print(cli.markdown_table(header, rows), end="\n\n")
    print(cli.markdown_table([title, "Estimate"], estimate(one, two, arguments.gigabytes)))
    print(f"\n{cli.machine()}")
    if one.seconds < SPEED_UP_TARGET * two.seconds:
        raise SystemExit(f"Missed: two workers should be {SPEED_UP_TARGET} times as fast as one.")


if __name__ == "__main__":
    main()
