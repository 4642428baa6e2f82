"""Exact at scale: solve a small relaxation around a good point, and grow it until it is exact.

The dual (35) has a column z_ik for each outcome and breakpoint, and nearly all of them sit at a
bound. Each round frees only those whose y_i is close to its threshold t_k at the centre. From a
good start the first round is exact. If not, the fixed columns are priced all at once, by one
sort, and enter as a single column: a cut. Every relaxation gives a bound for the full problem.
"""

from dataclasses import replace

import numpy as np

from ..._model.arrays import Array
from ..._model.canonical import Canonical
from ..._model.proofs import infeasibility_proof, unboundedness_proof
from ..._model.solution import Status
from ..attempt import Attempt, Options
from ..progress import progress_bar
from .cost import estimate_seconds
from .engine import LIMITS, TIGHT, Engine, Session
from .exact import solve_linear
from .incumbent import Incumbent
from .model import Model, term_multipliers
from .program import directions, least_violation
from .relaxation import Cut, Relaxation, tangents
from .repair import nearest_point
from .search import line_search

REDUCED_START_TOL = 1e-7

_EXACT = 1e-9  # sought in the first rounds, whatever the tolerance
_EXACT_ROUNDS = 3
_PRICING_ROUND = 2  # the rounds before it only free more pairs
_ROUNDS = 100
_PATIENCE = 12  # rounds in which the error must halve
_ROUNDING = 1e-12  # an error that more rounds cannot mend
_PAIRS_PER_TIE = 4
_OUTCOMES_PER_PAIR = 50
_GROWTH = 3
_HELD = 1e-6  # how far x may move while the first basis is put right
_STEPS_PER_ROUND, _MOST_STEPS = 25, 200
_FULL_MODEL_SECONDS = 0.05, 20.0  # what it may be expected to cost in the second round, and ever
_SETTINGS = {
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    **dict.fromkeys(TIGHT, 1e-9),
}


def solve_reduced(form: Canonical, start: Attempt, options: Options) -> Attempt:
    """The full model's optimum, in memory that is linear in the numbers of outcomes and weights."""
    with progress_bar(options.progress, "iterations") as progress:
        engine = Engine(options, progress)
        attempt = _Rounds(engine, form, start).solve()
    return replace(attempt, formulation="reduced", iterations=engine.iterations)


def _widening(count: int) -> int:
    return _GROWTH ** min(count, _PRICING_ROUND)


class _Rounds:
    """What the rounds of one solve hand on: the centre, the cuts and the best answer."""

    def __init__(self, engine: Engine, form: Canonical, start: Attempt) -> None:
        self.engine, self.form, self.start = engine, form, start
        region = form.region
        x = np.zeros(form.cost.size) if start.x is None else start.x
        self.centre = np.clip(np.nan_to_num(x, posinf=0, neginf=0), region.lower, region.upper)
        self.best = Incumbent(form, engine.options.tol)
        self.cuts: list[Cut] = []
        self.prices = np.zeros(len(form.terms))
        # A relaxation can be unbounded where the problem is not, so x is kept in a box.
        self.reach = 10 * (1 + np.abs(self.centre).max())

    def solve(self) -> Attempt:
        form = self.form
        formulation, seconds = estimate_seconds(form)
        first, most = _FULL_MODEL_SECONDS
        least, improved = np.inf, 0
        for count in range(_ROUNDS):
            if count == _PRICING_ROUND:
                self._adopt_start()
            if count and seconds <= min(first * _GROWTH ** (count - 1), most):
                return self._finish(solve_linear(self.engine, Model(form), formulation))
            if attempt := self._round(count):
                return self._finish(attempt)
            if (error := self.best.error) < least / 2:
                least, improved = error, count
            if count >= improved + (_EXACT_ROUNDS if least <= _ROUNDING else _PATIENCE):
                break
        return self._finish(Attempt(Status.NUMERICAL_ERROR, "highs"))

    def _finish(self, attempt: Attempt) -> Attempt:
        if attempt.status not in (Status.NUMERICAL_ERROR, *LIMITS):
            return attempt
        self.best.offer(nearest_point(self.form.region, self.centre), self.start.duals)
        for each in (self.start, attempt):
            if each.x is not None:
                self.best.offer(each.x, each.duals)
        return self.best.attempt(attempt.status, "reduced")

    def _adopt_start(self) -> None:
        """The start's dual point speaks for the ties that are too wide for any window."""
        form, duals = self.form, self.start.duals
        self.centre = nearest_point(form.region, self.centre)
        self.best.offer(self.centre, duals)
        if duals is not None:
            points = form.dual_points(duals)
            for j, (term, v) in enumerate(zip(form.terms, points, strict=True)):
                self.cuts.append(Cut(j, term.nearest(v)))

    def _round(self, count: int) -> Attempt | None:
        """Improve the centre with cuts alone, which are cheap, then free the pairs near it."""
        region, m = self.form.region, self.form.offset.size
        steps = min(_STEPS_PER_ROUND * count, _MOST_STEPS)
        if count >= _PRICING_ROUND and (attempt := self._relax(count, 0, steps)):
            return attempt
        # A vertex has about one tie for each variable that is strictly inside its limits.
        ties = np.count_nonzero((region.lower < self.centre) & (self.centre < region.upper))
        spare = _PAIRS_PER_TIE * (min(int(ties), m) + 10) + m // _OUTCOMES_PER_PAIR
        return self._relax(count, spare * _widening(count), 0)

    def _session(self, relaxation: Relaxation, *, warm: bool) -> Session:
        box = self._box()
        session = Session(self.engine, relaxation.program.with_box(*box))
        if warm:
            # With x held at the centre the basis is known, and few pivots lead on from there.
            session.set_basis(*relaxation.basis)
            session.set_box(*(np.clip(self.centre + side, *box) for side in (-_HELD, _HELD)))
            session.run(_SETTINGS)
            session.set_box(*box)
        return session

    def _box(self) -> tuple[Array, Array]:
        lower, upper = self.form.region.lower, self.form.region.upper
        return (
            np.where(np.isinf(lower), self.centre - self.reach, lower),
            np.where(np.isinf(upper), self.centre + self.reach, upper),
        )

    def _relax(self, count: int, spare: int, steps: int) -> Attempt | None:
        """Solve a relaxation, and again after each of ``steps`` pricings. None means go on."""
        form, region, tol = self.form, self.form.region, self.engine.options.tol
        relaxation = Relaxation(form, self.centre, spare, _widening(count), self.cuts)
        session, (low, high) = self._session(relaxation, warm=spare > 0), self._box()
        used = np.zeros(0, bool)
        for step in range(steps + 1):
            run = session.run(_SETTINGS)
            if run.status in LIMITS:
                return Attempt(run.status, "highs")
            if run.status != Status.OPTIMAL or run.x is None or run.multipliers is None:
                return self._without_solution(relaxation)
            x, duals = run.x, relaxation.duals(run.multipliers)
            error = self.best.offer(x, duals).error
            if error <= (min(tol, _EXACT) if count < _EXACT_ROUNDS else tol):
                return Attempt(Status.OPTIMAL, "highs", x=x, duals=duals)
            active = relaxation.cut_multipliers(run.multipliers) > 0
            if 2 * step > steps:  # a cut stays if it counted in the second half
                used = active | np.pad(used, (0, active.size - used.size))
            if count >= _PRICING_ROUND:
                for cut in self._price(x, term_multipliers(form, run.multipliers)):
                    session.add_rows(*relaxation.add(cut))

        if steps:
            self.cuts = [cut for cut, keep in zip(relaxation.cuts, used, strict=False) if keep]
        self.best.offer(self.centre, None)
        if count >= _EXACT_ROUNDS - 1 and self.best.error <= tol:
            return self.best.attempt(Status.OPTIMAL, "reduced")
        held = np.isinf(region.lower) & (x <= low) | np.isinf(region.upper) & (x >= high)
        return self._beyond_the_box(relaxation, steps) if held.any() else None

    def _price(self, x: Array, multipliers: Array) -> list[Cut]:
        """Move the centre towards the relaxation's answer, and return cuts that rule it out."""
        form = self.form
        self.prices = np.maximum(0.9 * self.prices, 2 * multipliers)
        self.prices[: len(form.terms) - len(form.bounds)] = 1
        self.centre, near = line_search(form, self.prices, self.centre, x)
        return near

    def _without_solution(self, relaxation: Relaxation) -> Attempt | None:
        """If the relaxation is infeasible, so is the problem; otherwise the box was too small."""
        run = Session(self.engine, least_violation(relaxation.program, 1.0)).run(_SETTINGS)
        if run.status in LIMITS:
            return Attempt(run.status, "highs")
        if run.x is None or run.multipliers is None:
            self.cuts = []
            return None
        if proof := infeasibility_proof(self.form, relaxation.duals(run.multipliers)):
            return Attempt(Status.INFEASIBLE, "highs", duals=proof)
        self.cuts = relaxation.cuts
        self.reach = max(self.reach, 2 * np.abs(run.x - self.centre).max())
        return None

    def _beyond_the_box(self, relaxation: Relaxation, steps: int) -> Attempt | None:
        """Look for a ray, and cut off the relaxation's rays that are not the problem's."""
        form, program = self.form, relaxation.program
        session = Session(self.engine, directions(program))
        # The way that the centre has come is a good guess once the box has grown.
        guess = self.centre / (np.abs(self.centre).max() or 1.0)
        ray, direction = unboundedness_proof(form, guess), None
        for _ in range(steps + 1):
            if ray is not None or (direction := session.run(_SETTINGS).x) is None:
                break
            if not direction.any():
                return None
            ray = unboundedness_proof(form, direction)
            for cut in tangents(form, form.C @ direction):
                session.add_rows(relaxation.add(cut)[0], np.zeros(1))
        if ray is None:
            self.reach *= 4 if np.abs(self.centre).max() > self.reach / 4 else 1
            return None
        start = Attempt(Status.ITERATION_LIMIT, "highs", x=self.start.x)
        point = _Rounds(self.engine, form.without_objective(), start).solve()
        if point.status == Status.OPTIMAL:
            return Attempt(Status.UNBOUNDED, "highs", x=point.x, ray=ray)
        return point if point.status == Status.INFEASIBLE else replace(point, duals=None)
