"""What every solver takes and returns."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from . import _budget as budget
from ._audit.audit import Audit, compare
from ._audit.dual import NO_PROOF, Proof, prove
from ._audit.primal import Measured, measure
from ._audit.ratio import compare_ratio, measure_ratio
from ._certify.certify import pair
from ._model.arrays import Array
from ._model.model import DualPoint, Model
from ._model.ratios import Denominator
from ._model.solution import Status
from ._presolve.presolve import Presolved

VERDICTS = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
LIMITS = (Status.TIME_LIMIT, Status.ITERATION_LIMIT)


class Start(NamedTuple):
    x: Array | None = None
    dual: DualPoint | None = None


class Rival(Protocol):
    """A solver to which HiGHS gives way each time that its own work has reached ``due``."""

    due: float

    def take_turn(self, work: float) -> None:
        """If this raises, HiGHS is stopped."""


@dataclass(frozen=True)
class Options:
    tol: float
    max_iterations: int | None = None
    progress: bool = False
    dtype: str = "float64"
    highs: Mapping[str, Any] = field(default_factory=dict)
    rival: Rival | None = None

    def limit_reached(self, iterations: int) -> Status | None:
        """The caller's limit that has been reached after this many iterations, if any."""
        if budget.expired():
            return Status.TIME_LIMIT
        most = self.max_iterations
        return Status.ITERATION_LIMIT if most is not None and iterations >= most else None


@dataclass(frozen=True, eq=False)
class Result:
    """What a solver found. It becomes a Solution only as far as the audit bears it out.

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
    history: Array | None = None  # rows of iterations, value, bound, gap, violation
    note: str = ""  # a sentence on what went wrong, for the message
    evidence: Audit | None = None  # of x and dual, in the same units, once they have been audited

    @classmethod
    def of(cls, audit: Audit, status: Status, method: str, note: str = "") -> "Result":
        """The result whose point and dual point are those of the audit."""
        x, dual = audit.point.x, audit.proof.dual
        return cls(status, method, x=x, dual=dual, note=note, evidence=audit)

    @property
    def audit(self) -> Audit:
        assert self.evidence is not None, "this result has not been audited"
        return self.evidence

    def saying(self, status: Status, note: str = "") -> "Result":
        return replace(self, status=status, note=note)

    def audited(self, model: Model, proof: Proof | None = None) -> "Result":
        """Measure it in this model, and leave its status alone. A search gives its own proof."""
        point = measure(model, np.full(model.size, np.nan) if self.x is None else self.x)
        proof = proof or prove(model, None if self.status == Status.INFEASIBLE else self.dual)
        return replace(self, evidence=compare(point, proof))

    def audited_ratio(
        self, model: Model, denominator: Denominator, proof: Proof = NO_PROOF
    ) -> "Result":
        x = np.full(model.size, np.nan) if self.x is None else self.x
        return replace(self, evidence=compare_ratio(measure_ratio(model, denominator, x), proof))


def better_parts(new: Audit, old: Audit, tol: float) -> tuple[Measured, Proof]:
    """The better point and the better dual bound of the two. A tie goes to the new one."""
    point = min(new.point, old.point, key=lambda each: each.rank(tol))
    return point, max(new.proof, old.proof, key=lambda each: (each.bound, each.dual is not None))


class Incumbent:
    """The best point and the best dual bound so far, which need not come from the same run."""

    def __init__(self, presolved: Presolved, tol: float) -> None:
        self._presolved, self._tol = presolved, tol
        self.best: Audit | None = None

    def offer(self, x: Array, dual: DualPoint | None) -> Audit:
        """Keep whichever of the two is an improvement, and return their own audit."""
        presolved, tol, old = self._presolved, self._tol, self.best
        self.best = new = presolved.certify(x, dual, tol)
        if old is not None and new.error > min(tol, old.error):
            better = better_parts(new, old, tol)
            self.best = old if old.error <= tol else pair(*better, tol, presolved.dropped)
        return new

    @property
    def dual(self) -> DualPoint | None:
        return None if self.best is None else self.best.proof.dual

    @property
    def error(self) -> float:
        return np.inf if self.best is None else self.best.error

    def result(self, status: Status, method: str, note: str = "") -> Result:
        """The outcome of a solve that ends here, with this status unless it is optimal."""
        if self.best is None:
            return Result(status, method, note=note)
        if self.error <= self._tol:
            status, note = Status.OPTIMAL, ""
        return Result.of(self.best, status, method, note)


class Progress:
    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def report(self, count: int, *, error: float | None = None) -> None:
        if self._bar is not None:
            if error is not None:
                self._bar.set_postfix_str(f"gap or violation {error:.1e}", refresh=False)
            self._bar.update(count)


@contextmanager
def progress_bar(shown: bool, unit: str, total: int | None = None) -> Iterator[Progress]:
    if not shown:
        yield Progress()
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}") as bar:
        yield Progress(bar)
