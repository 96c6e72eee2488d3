"""Fit a constrained l1 regression on a file that is never loaded, and watch the private memory.

The file is generated in a temporary directory, and removed afterwards.
"""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import psutil

import cvxsubgrad
from benchmarks import cli

COLUMNS = 50
ROWS_PER_WRITE = 100_000
GAP = 1e-4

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


def measure(path: Path, rows: int) -> list[tuple[str, str]]:
    with path.open("wb") as file:
        for seed, start in enumerate(range(0, rows, ROWS_PER_WRITE)):
            regression_rows(min(ROWS_PER_WRITE, rows - start), seed).tofile(file)
    data = np.memmap(path, dtype=float, mode="r", shape=(rows, COLUMNS + 1))
    watch, began = MemoryWatch(), time.perf_counter()
    watch.start()
    problem = constrained_fit(data)
    problem.solve(method="primal_subgradient", eps_rel=GAP)
    seconds, report = time.perf_counter() - began, problem.solver_stats.extra_stats
    watch.finished.set()
    if problem.status != cp.OPTIMAL:
        raise SystemExit(f"The fit ended as {problem.status}.")
    per_pass = seconds / report.oracle_calls
    return [
        ("Data", f"{data.nbytes / 1e9:.2g} GB, {rows:,} rows, {COLUMNS} variables"),
        ("Certified relative gap", f"{report.gap / problem.value:.1e}"),
        ("Passes", str(report.oracle_calls)),
        ("Time, with set-up", cli.number(seconds, " s")),
        ("Time per pass and GB", cli.number(per_pass / data.nbytes * 1e9, " s")),
        ("Peak private memory", cli.number(watch.peak / 1e6, " MB")),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4.0, help="size of the file (default 4)")
    parser.add_argument("--directory", type=Path, help="where to put it (default: the system's)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.directory) as directory:
        figures = measure(Path(directory) / "rows.float64", row_count(arguments.gigabytes))
    print(cli.markdown_table(["Memory map", "Measured"], figures), cli.machine(), sep="\n\n")


if __name__ == "__main__":
    main()
