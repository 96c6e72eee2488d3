"""One of the paper's a-priori bounds, evaluated for a run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Guarantee:
    """What a theorem of the paper promises for the run just made."""

    #: The quantity that is bounded, and the theorem.
    statement: str
    value: float
    #: Whether it rests on an estimated D or M, and so is no proof.
    estimate: bool
