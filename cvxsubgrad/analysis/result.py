"""What `compare_duals` returns, and how it reads."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxsubgrad.analysis import agreement, cones
from cvxsubgrad.analysis.kkt import Residuals
from cvxsubgrad.display import plots, tables
from cvxsubgrad.linear.arrays import Array

#: With more constraints than this, the table shows those whose duals differ most.
MOST_CONSTRAINTS = 25
#: A dual with more entries than this is shown by the one that differs most.
MOST_ENTRIES = 5


@dataclass(frozen=True)
class Side:
    """One solver's answer."""

    status: str
    value: float
    #: Seconds for the whole solve, compilation included.
    time: float
    #: The `dual_value` of each constraint, in order; None where there is none.
    duals: list[Any]
    kkt: Residuals = field(default_factory=Residuals)
    #: Why the solver failed, if it did.
    error: str = ""


@dataclass(frozen=True, repr=False)
class Comparison:
    """This package's answer beside Clarabel's. It shows as a table, in a notebook too."""

    ours: Side
    clarabel: Side
    #: One for each constraint, for `pandas.DataFrame`. The keys are constraint, ours, clarabel,
    #: difference (the largest over the entries) and verdict.
    rows: list[dict[str, Any]]

    def plot(self, axes: Any = None) -> Any:
        """Draw our duals against Clarabel's, and return the Matplotlib axes (new if not given)."""
        pairs = [(row["constraint"], *_entries(row)) for row in self.rows]
        return plots.plot_duals(pairs, " ".join(self._notes()[:1]), axes)

    def __repr__(self) -> str:
        return "\n\n".join([*map(tables.as_text, self._tables()), *map(tables.wrap, self._notes())])

    def _repr_html_(self) -> str:
        parts = [*map(tables.as_html, self._tables()), *map(tables.paragraph, self._notes())]
        return "\n".join(parts)

    def _tables(self) -> list[tables.Table]:
        sides = (self.ours, self.clarabel)
        summary = [
            ["", "cvxsubgrad", "Clarabel"],
            ["status", *(side.status for side in sides)],
            ["value", *(_number(side.value, ".10g") for side in sides)],
            ["time", *(f"{side.time:.3g} s" for side in sides)],
            *(
                [f"KKT: {name}", *(_number(getattr(side.kkt, name), ".1e") for side in sides)]
                for name in ("primal", "dual", "complementarity", "stationarity")
            ),
        ]
        duals = [["constraint", "entry", "cvxsubgrad", "Clarabel", "difference", "verdict"]]
        for place in self._shown():
            duals += _lines(place, self.rows[place])
        if not any(line[1] for line in duals[1:]):
            duals = [line[:1] + line[2:] for line in duals]
        return [summary, duals] if self.rows else [summary]

    def _shown(self) -> list[int]:
        def interest(place: int) -> tuple[bool, float]:
            row = self.rows[place]
            size = cones.largest(list(_entries(row)))
            return row["verdict"] != agreement.AGREE, np.nan_to_num(row["difference"], nan=size)

        return sorted(sorted(range(len(self.rows)), key=interest, reverse=True)[:MOST_CONSTRAINTS])

    def _notes(self) -> list[str]:
        """The conclusion comes first."""
        notes, verdicts = [], [row["verdict"] for row in self.rows]
        sides = {"cvxsubgrad": self.ours, "Clarabel": self.clarabel}
        if self.clarabel.error:
            notes.append(f"Clarabel failed, so only our side is shown. {self.clarabel.error}")
        elif not verdicts:
            notes.append("The problem has no constraints, so there are no duals to compare.")
        elif agreement.NOT_UNIQUE in verdicts:
            notes.append(
                "The duals differ but both satisfy the KKT conditions: they are not unique."
            )
        elif agreement.DIFFER in verdicts:
            failing = " or ".join(name for name, side in sides.items() if not side.kkt.satisfied)
            reason = f"the KKT conditions could not be confirmed to 1e-5 for {failing}"
            reason = reason if failing else "by no more than the accuracy of the solves allows"
            notes.append(f"The duals differ, {'and' if failing else 'but'} {reason}.")
        elif agreement.CERTIFICATE in verdicts:
            notes.append("The duals of an infeasible problem are a certificate, at any scale.")
        elif agreement.NO_DUAL in verdicts:
            notes.append("Some constraints have no dual on one side or both.")
        else:
            notes.append("The duals agree.")
        if len(self.rows) > MOST_CONSTRAINTS:
            notes.append(
                f"Shown are the {MOST_CONSTRAINTS} of {len(self.rows):,} constraints that differ "
                "most. All are in .rows."
            )
        return notes


def _entries(row: dict[str, Any]) -> tuple[Array, Array]:
    """Both duals as vectors of one length, with NaN for one that is missing."""
    both = []
    for dual in (row["ours"], row["clarabel"]):
        parts = dual if isinstance(dual, list) else [dual]
        both.append(cones.flat([cones.as_array(part) for part in parts if part is not None]))
    size = max(1, *map(len, both))
    ours, theirs = (dual if len(dual) == size else np.full(size, np.nan) for dual in both)
    return ours, theirs


def _lines(place: int, row: dict[str, Any]) -> tables.Table:
    ours, theirs = _entries(row)
    apart, count = np.abs(ours - theirs), len(ours)
    weight = (
        np.nan_to_num(np.fmax(np.abs(ours), np.abs(theirs))) if np.isnan(apart).all() else apart
    )
    lines: tables.Table = []
    for entry in range(count) if count <= MOST_ENTRIES else [int(np.argmax(weight))]:
        first = not lines
        lines.append(
            [
                f"{place}: {row['constraint']}" * first,
                "" if count == 1 else f"{entry}" + f" of {count:,}" * (count > MOST_ENTRIES),
                *(_number(dual[entry], ".6g") for dual in (ours, theirs)),
                _number(apart[entry], ".1e"),
                row["verdict"] * first,
            ]
        )
    return lines


def _number(value: Any, style: str) -> str:
    return "-" if np.isnan(value) else format(value + 0.0, style)
