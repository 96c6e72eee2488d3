"""The bar chart of the speed benchmark."""

from pathlib import Path

import numpy as np

from benchmarks.cli import number
from benchmarks.measure import STOPPED
from benchmarks.peers import Attempt

BAR_HEIGHT = 0.38


def plot_times(rows: list[tuple[str, float, Attempt]], path: Path) -> None:
    """Draw our seconds beside the fastest peer's, for rows of (family, our seconds, peer)."""
    # Every measured process imports this module, and must not carry Matplotlib in its memory.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.5 + 0.5 * len(rows)), layout="constrained")
    axes = figure.subplots()
    positions = np.arange(len(rows))
    ours = [seconds for _, seconds, _ in rows]
    theirs = [peer.run.seconds for _, _, peer in rows]

    bars = axes.barh(positions - BAR_HEIGHT / 2, ours, BAR_HEIGHT, label="cvxsubgrad")
    axes.bar_label(bars, list(map(_verdict, ours, theirs)), padding=3, fontsize=8)
    bars = axes.barh(
        positions + BAR_HEIGHT / 2, theirs, BAR_HEIGHT, color="0.7", label="fastest correct peer"
    )
    names = ["none finished" if peer.run.status == STOPPED else peer.solver for *_, peer in rows]
    axes.bar_label(bars, names, padding=3, fontsize=8)

    axes.set_yticks(positions, [family for family, *_ in rows])
    axes.invert_yaxis()
    axes.set(xscale="log", xlabel="Seconds to solve to 1e-4, compilation included (log scale)")
    axes.margins(x=0.2)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def _verdict(ours: float, theirs: float) -> str:
    if ours <= theirs:
        return number(theirs / ours, "x faster")
    return number(ours / theirs, "x slower")
