"""A constrained l1 regression on data that is never loaded whole: in a file, and on Dask workers.

The file is generated in a temporary directory, and removed afterwards. The workers have one thread
each, generate their data and hold it in memory.
"""

import tempfile
import threading
import time
import timeit
from functools import partial
from pathlib import Path

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

import cvxsubgrad
from benchmarks.measure import Case
from benchmarks.tables import Row, number

COLUMNS = 50
ROWS_PER_WRITE = 100_000
GAP = 1e-4
GIGABYTES, CHUNKS = 4.0, 16
#: Chunks this small cost nothing but their scheduling.
TINY_ROWS, TINY_CHUNKS = 50, 200

UNITS = np.logspace(-1, 1, COLUMNS)
#: Some of these are negative, so the constraint x >= 0 binds.
COEFFICIENTS = np.random.default_rng(0).uniform(-0.3, 1, COLUMNS) / UNITS


def regression_rows(count: int, seed: int) -> np.ndarray:
    """Features in mixed units, then a target with heavy-tailed noise in the last column."""
    rng = np.random.default_rng([1, seed])
    rows = rng.standard_normal((count, COLUMNS + 1))
    rows[:, :-1] *= UNITS
    rows[:, -1] = rows[:, :-1] @ COEFFICIENTS + rng.standard_t(3, count)
    return rows


def row_count(gigabytes: float) -> int:
    return int(gigabytes * 1e9 / (8 * (COLUMNS + 1)))


def constrained_fit(data) -> cp.Problem:
    x = cp.Variable(COLUMNS)
    loss = cvxsubgrad.sum_blocks(lambda rows: cp.norm1(rows[:, :-1] @ x - rows[:, -1]), data)
    budget = 0.9 * np.maximum(COEFFICIENTS, 0) @ UNITS
    return cp.Problem(cp.Minimize(loss / len(data)), [x >= 0, UNITS @ x <= budget])


def private_memory() -> int:
    """Resident bytes, less the pages of mapped files, which the system may drop at will."""
    memory = psutil.Process().memory_info()
    return memory.rss - getattr(memory, "shared", 0)


class MemoryWatch(threading.Thread):
    """The system keeps no peak of private memory, so this samples it."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.peak, self.finished = private_memory(), threading.Event()

    def run(self) -> None:
        while not self.finished.wait(0.005):
            self.peak = max(self.peak, private_memory())


def _solved(data) -> tuple[float, int]:
    """Return the seconds, with set-up, and the passes over the data."""
    began, problem = time.perf_counter(), constrained_fit(data)
    problem.solve(method="primal_subgradient", eps_rel=GAP)
    if problem.status != cp.OPTIMAL:
        raise SystemExit(f"The fit ended as {problem.status}.")
    return time.perf_counter() - began, problem.solver_stats.extra_stats.oracle_calls


def _from_a_file(rows: int) -> tuple[float, int, dict[str, str]]:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "rows.float64"
        with path.open("wb") as file:
            for seed, start in enumerate(range(0, rows, ROWS_PER_WRITE)):
                regression_rows(min(ROWS_PER_WRITE, rows - start), seed).tofile(file)
        watch = MemoryWatch()
        watch.start()
        seconds, passes = _solved(np.memmap(path, float, "r", shape=(rows, COLUMNS + 1)))
        watch.finished.set()
    return seconds, passes, {"Peak private memory": number(watch.peak / 1e6, " MB")}


def _generated(rows: int, chunks: int) -> da.Array:
    shape = (rows // chunks, COLUMNS + 1)
    parts = [dask.delayed(regression_rows)(shape[0], seed) for seed in range(chunks)]
    return da.concatenate([da.from_delayed(part, shape, float) for part in parts])


def _on_workers(workers: int, rows: int) -> tuple[float, int, dict[str, str]]:
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster),
    ):
        tiny = constrained_fit(_generated(TINY_ROWS * TINY_CHUNKS, TINY_CHUNKS))
        tiny.variables()[0].value = np.zeros(COLUMNS)
        overhead = min(timeit.repeat(lambda: tiny.objective.value, number=1)) / TINY_CHUNKS
        seconds, passes = _solved(_generated(rows, CHUNKS))
    return seconds, passes, {"Overhead per chunk": number(1e3 * overhead, " ms")}


SOURCES = {
    "memory_map": _from_a_file,
    "one_worker": partial(_on_workers, 1),
    "two_workers": partial(_on_workers, 2),
}


def fit_in_blocks(case: Case) -> Row:
    gigabytes = GIGABYTES * case.scale
    seconds, passes, more = SOURCES[case.family](row_count(gigabytes))
    per_pass = number(seconds / passes / gigabytes, " s")
    return Row(
        {"Passes": str(passes), "Time": number(seconds, " s"), "Per pass and GB": per_pass} | more
    )


MODELS = {fit_in_blocks: SOURCES}
