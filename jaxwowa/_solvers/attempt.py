"""What every solver takes and returns, in the units of the canonical form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .. import _budget as budget
from .._model.arrays import Array
from .._model.model import DualPoint
from .._model.solution import Status
from .._prepare.certify import Checked

VERDICTS = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
LIMITS = (Status.TIME_LIMIT, Status.ITERATION_LIMIT)


class Start(NamedTuple):
    x: Array | None = None
    dual: DualPoint | None = None


@dataclass(frozen=True)
class Options:
    tol: float
    max_iterations: int | None = None
    progress: bool = False
    dtype: str = "float64"
    highs: Mapping[str, Any] = field(default_factory=dict)

    def limit_reached(self, iterations: int) -> Status | None:
        """The caller's limit that has been reached after this many iterations, if any."""
        if budget.expired():
            return Status.TIME_LIMIT
        most = self.max_iterations
        return Status.ITERATION_LIMIT if most is not None and iterations >= most else None


@dataclass(frozen=True)
class Attempt:
    """A solver's claim. It becomes a Solution only as far as the audit bears it out.

    The status is one of LIMITS only if the caller's limit was reached. A solver that gives up
    for any other reason says NUMERICAL_ERROR.
    """

    status: Status
    method: str
    formulation: str = ""
    iterations: int = 0
    x: Array | None = None  # the best point; a feasible one if unbounded
    dual: DualPoint | None = None  # the dual ray if infeasible
    ray: Array | None = None  # if unbounded
    bound: float | None = None  # of a MIP, which has no dual point
    history: Array | None = None  # rows of iterations, value, bound, gap, violation
    note: str = ""  # a sentence on what went wrong, for the message
    checked: Checked | None = None  # the audit of x and dual, if the solver has asked for it
