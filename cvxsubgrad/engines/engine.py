"""What the default search asks of an engine. An engine only proposes; the judge decides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from cvxsubgrad.backends.conic import Backend
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.engines.stages import Stage
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.path import Guess


@dataclass(frozen=True)
class Direction:
    """A direction along which the objective may be unbounded. The search looks into it."""

    direction: Array


@dataclass(frozen=True)
class Task:
    """One stage of the plan, with all that its engine may use."""

    stage: Stage
    model: Model
    #: Takes points and certificates, and tells what they prove so far.
    evidence: Evidence
    start: Array
    backend: Backend
    #: Whether a subproblem may be solved by other means than CVXPY's conic form.
    shortcuts: bool
    #: Whether the multipliers are wanted, and so worth a few steps beyond the tolerance.
    wants_duals: bool
    #: Whether somebody looks at each iteration, so that each point is worth measuring.
    watched: bool
    #: The user's own norm, if there is one.
    metric: Metric | None
    #: In a sweep, where the last answers point.
    guess: Guess | None
    #: The `warm_start` that this stage left in the last solve.
    warm_start: object


class Engine(ABC):
    """Works on one task."""

    #: The name that the report gives.
    algorithm = "level"
    #: The estimated work of its last general sparse factorisation, if it makes any.
    sparse_factor_work = 0.0

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def steps(self) -> Iterator[Array | Direction]:
        """Yield each new point; end on a stall."""

    def finish(self) -> None:  # noqa: B027
        """Hand in whatever it has held back. Called however its run ended."""

    @property
    def polishing(self) -> bool:
        """Whether it wants more steps even if the tolerance is met."""
        return False

    @property
    def warm_start(self) -> object:
        """What the next solve may start from. It only steers, so it cannot spoil a bound."""
        return None

    @property
    def notes(self) -> dict[str, str]:
        """Lines for the report."""
        return {}
