"""The chart of a set's speed-ups."""

from pathlib import Path

import numpy as np

from benchmarks.tables import Row, number


def plot_speedups(rows: dict[str, Row], path: Path) -> None:
    """Draw one bar for each model, from a ratio of 1. Marked models are in another colour."""
    # Every measured process imports this module, and must not carry Matplotlib in its memory.
    from matplotlib.figure import Figure

    names = sorted((name for name in rows if rows[name].speedup), key=lambda n: rows[n].speedup)
    ratios = np.array([rows[name].speedup for name in names])
    colours = ["tab:red" if rows[name].marks else "tab:blue" for name in names]
    labels = [" ".join([number(rows[name].speedup, "x"), *rows[name].marks]) for name in names]

    figure = Figure(figsize=(8, 1.2 + 0.17 * len(names)), layout="constrained")
    axes = figure.subplots()
    axes.barh(names, ratios - 1, left=1, color=colours)
    for place, (ratio, label) in enumerate(zip(ratios, labels, strict=True)):
        axes.text(1.08 * max(ratio, 1), place, label, va="center", fontsize=7)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="The peer's time over that of cvxsubgrad (log scale)")
    axes.set(xlim=(min(ratios.min(), 1) / 1.5, 3 * max(ratios.max(), 1)), ylim=(-1, len(names)))
    axes.tick_params(axis="y", labelsize=7, length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.savefig(path, dpi=130)
