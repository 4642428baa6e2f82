"""When one problem's iteration stops, and what it concludes.

Infeasibility and unboundedness show as a drift of the iterates, as in PDLP.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import _budget as budget
from .._model.arrays import Array
from .._model.model import DualPoint, Model
from .._model.solution import Status
from .._presolve.presolve import Presolved
from .._solver import Incumbent, Options, Result, Start
from .orthonormalisation import BandedInverse
from .saddle import BlockStructure, DualEstimate, Saddle, State, cast
from .setup import (
    SaddleUnits,
    block_structure,
    build_saddle,
    dual_point,
    initial_state,
    plain_dual,
    without_objective,
)

DEFAULT_ITERATIONS = 200_000
FIRST_LOOK = 640  # iterations; most problems are solved before anyone looks for a ray
MARGIN = 0.9  # the loop's estimate must be this share of tol before the audit is asked
_MOST_REFUSALS = 12
_NEAR = 100.0  # times tol
STALLED = 0.5  # a figure that keeps this share from one look to the next may never reach 0


class SmoothedRun:
    """The host's side of a solve. A driver calls ``advance`` on ``saddle`` and ``state``, up to
    ``next_look`` iterations or an error of ``target``, and hands the result to ``review``.
    """

    def __init__(
        self,
        form: Presolved,
        options: Options,
        start: Start,
        structured: tuple[BlockStructure, Array] | None = None,
    ) -> None:
        self.form, self.options, self._start = form, options, start
        structured = structured or block_structure(form.model)
        self.saddle, self._units = build_saddle(form.model, *structured, options.dtype)
        self._begin(start)
        self._best = Incumbent(form, options.tol)
        self._most = min(options.max_iterations or DEFAULT_ITERATIONS, 2**28)
        self._traces: list[Array] = []
        self._spent = 0  # iterations before the search for a feasible point began
        self._ray: Array | None = None
        candidates = obvious_dual_rays(form.model, self.saddle, self._units)
        self._proof = next(filter(None, map(form.infeasibility_proof, candidates)), None)
        if self._proof is not None:
            self.next_look = 1

    def _begin(self, start: Start) -> None:
        state = initial_state(self.form.model, self.saddle, self._units, start)
        self.state: State = cast(state, self.options.dtype)
        self._offered = FIRST_LOOK  # iterations when a look last asked the audit
        self._seen = self.state  # at the last look
        self.target, self.next_look, self._refusals = MARGIN * self.options.tol, FIRST_LOOK, 0

    @property
    def iterations(self) -> int:
        return self._spent + int(self.state.iterations)

    @property
    def traceable(self) -> bool:
        """Neither JAX nor a tape has a banded solve."""
        return self.saddle.rows is None or not isinstance(
            self.saddle.rows.orthonormaliser, BandedInverse
        )

    @property
    def limit(self) -> int:
        """Of the state's own count."""
        return self._most - self._spent

    def review(self, state: State, trace: Array) -> Result | None:
        """Take the state that ``advance`` returned. None means carry on."""
        self.state = state
        if self._proof is not None:
            return self._finish(Result(Status.INFEASIBLE, "smoothed", dual=self._proof))
        if self._ray is None:
            self._traces.append(trace[trace[:, 0] > 0])
        if state.error <= self.target and (verdict := self._confirm()):
            return verdict
        broken, spent = not np.isfinite(state.point.x).all(), self.iterations >= self._most
        if (state.iterations >= self.next_look or broken or spent) and (verdict := self._look()):
            return verdict
        if not np.isfinite(self.state.point.x).all():
            return self.stop(Status.NUMERICAL_ERROR, "The iterates overflowed.")
        if spent:
            return self.stop(Status.ITERATION_LIMIT)
        return self.stop(Status.TIME_LIMIT) if budget.expired() else None

    def stop(self, status: Status, note: str = "") -> Result:
        """Give up with the best point so far."""
        if self._start.x is not None:
            self._best.offer(self._start.x, self._start.dual)
        if verdict := self._offer()[0]:
            return verdict
        if self._ray is not None:
            note += " The problem is unbounded if it is feasible."
        return self._finish(self._best.result(status, "smoothed", note.strip()))

    def _dual(self, estimate: DualEstimate) -> DualPoint:
        return dual_point(self.form.model, self.saddle, self._units, estimate)

    def _offer(self) -> tuple[Result | None, float]:
        """Put the best pair to the audit, for a verdict or else for its error."""
        x, tol = self._units.x * self.state.primal.x, self.options.tol
        if self._ray is not None:
            audit = self._best.offer(x, None)
            found = Result(Status.UNBOUNDED, "smoothed", x=audit.point.x, ray=self._ray)
            error = audit.violation
        else:
            aimless = np.isinf(self.saddle.least_scale)
            dual = plain_dual(self.form.model) if aimless else self._dual(self.state.dual)
            audit = self._best.offer(x, dual)
            found, error = Result.of(audit, Status.OPTIMAL, "smoothed"), audit.error
        return self._finish(found) if error <= tol else None, error

    def _confirm(self) -> Result | None:
        """The loop believes that it has converged: ask the audit."""
        verdict, error = self._offer()
        if verdict is not None:
            return verdict
        self._refusals += 1
        if self._refusals > _MOST_REFUSALS:
            return self.stop(Status.NUMERICAL_ERROR, "Rounding error is larger than tol.")
        # Tighten the inner tolerance, and reset the incumbent, whose estimate proved unreliable.
        state, worst = self.state, np.dtype(self.options.dtype).type(np.inf)
        shortfall = self.options.tol / error if np.isfinite(error) else 0
        self.target = min(self.target, float(state.error)) * max(shortfall, 0.1) / 3
        self.state = state._replace(
            primal=state.primal._replace(violation=worst, breach=worst),
            dual=state.dual._replace(doubt=worst),
            error=worst,
        )
        return None

    def _look(self) -> Result | None:
        """If progress has stalled, find out why."""
        state, seen, self._seen = self.state, self._seen, self.state
        done, first = int(state.iterations), seen.iterations == 0
        self.next_look = done + max(FIRST_LOOK, done // 4)
        violation, doubt = state.primal.violation, state.latest.doubt
        if violation > self.target and (first or violation >= STALLED * seen.primal.violation):
            for estimate in (state.latest, dual_drift(state.latest, seen.latest)):
                if proof := self.form.infeasibility_proof(self._dual(estimate)):
                    return self._finish(Result(Status.INFEASIBLE, "smoothed", dual=proof))
        if self._ray is None and doubt != 0 and (first or not doubt < STALLED * seen.latest.doubt):
            now, before = self._units.x * state.anchor.x, self._units.x * seen.anchor.x
            for drift in primal_drifts(self.form.model, now, before):
                if (ray := self.form.unboundedness_proof(drift)) is not None:
                    # Far along a ray anything looks feasible, so search again from the start.
                    self._ray, self._spent = ray, self.iterations
                    self.saddle = without_objective(self.saddle)
                    self._begin(Start())
                    return None
        if not first and all(map(_at_rest, state.anchor, seen.anchor, state.point)):
            return self.stop(Status.NUMERICAL_ERROR, "Rounding error is larger than tol.")
        # The audit polishes, so it may accept a pair before the estimate does. When it fails it
        # can take as long as thousands of iterations, so it is asked ever more seldom.
        near = state.error <= _NEAR * self.options.tol
        if state.error < STALLED * seen.error or done < (2 if near else 8) * self._offered:
            return None
        self._offered = done
        return self._offer()[0]

    def _finish(self, result: Result) -> Result:
        history = np.concatenate([np.empty((0, 5)), *self._traces])
        _, value, bound, scale, _ = history.T
        with np.errstate(invalid="ignore"):
            history[:, 3] = np.abs(value - bound) / scale
        return replace(result, iterations=self.iterations, history=history)


def _at_rest(anchor: Array, before: Array, now: Array) -> bool:
    """Whether a vector moves by no more than rounding."""
    noise = 16 * np.finfo(now.dtype).eps * np.abs(now).max(initial=0)
    return bool(np.abs([anchor - before, now - before]).max(initial=0) <= noise)


def obvious_dual_rays(model: Model, saddle: Saddle, units: SaddleUnits) -> Iterator[DualPoint]:
    """The projections assume that each budget meets the box, and that each constraint alone can
    hold. These are the proofs to try where either may fail."""
    lower, upper, a, _, _, b, floor, row = saddle.budgets
    for side in (1.0, -1.0):
        ends = np.where(side * a > 0, lower, np.where(a == 0, 0, upper))
        shortfall = side * (np.bincount(row, a * ends, b.size) - b)
        shortfall[side < floor] = 0
        if shortfall.max() > 0:
            rows = side * units.budgets * (np.arange(b.size) == shortfall.argmax())
            yield replace(plain_dual(model), rows=rows)
    for j, constraint in enumerate(model.constraints):
        # Weights that sum to 0 measure dispersion, which is never negative.
        suspect = constraint.constant > 0 and not saddle.structure.linear[j]
        if suspect and all(abs(term.total) <= 1e-9 * term.mass for term in constraint.terms):
            ray, pairs = plain_dual(model), zip(model.terms, model.owners, strict=True)
            points = tuple(term.p * (term.total * (owner != j + 1)) for term, owner in pairs)
            yield DualPoint(points, np.eye(len(model.constraints))[j], ray.rows)


def dual_drift(now: DualEstimate, before: DualEstimate) -> DualEstimate:
    multipliers = tuple(np.subtract(now.multipliers, before.multipliers))
    return now._replace(
        u=now.u - before.u, multipliers=multipliers, budgets=now.budgets - before.budgets
    )


def primal_drifts(model: Model, now: Array, before: Array) -> Iterator[Array]:
    """Directions in which the box has no end, with a largest entry of 1."""
    down, up = np.isinf(model.region.box)
    for drift in (now - before, now):
        drift = np.where(np.where(drift > 0, up, down), drift, 0.0)
        if 0 < (largest := np.abs(drift).max()) < np.inf:
            yield drift / largest
