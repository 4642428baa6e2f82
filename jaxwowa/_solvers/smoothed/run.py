"""One problem's course through the iteration: when to look at it, and what to conclude."""

import numpy as np

from ..._model.arrays import Array
from ..._model.canonical import Canonical
from ..._model.solution import Duals, Status
from ..attempt import Attempt, Options
from .prepare import as_duals, build_saddle, cast, initial_state, without_objective
from .rays import dual_ray, obvious_dual_ray, primal_ray
from .saddle import Saddle
from .state import CHECK_EVERY, State

DEFAULT_ITERATIONS = 200_000
_FIRST_LOOK = 64 * CHECK_EVERY  # most problems are solved before anyone looks for a ray
_MARGIN = 0.9  # the loop's estimate must be this share of tol before the audit is asked
_MOST_REFUSALS = 6


class Run:
    """The host's side of a solve. A driver calls ``advance`` on ``saddle`` and ``state`` up to
    ``next_look`` iterations with the tolerance ``target``, and hands the result to ``review``.
    """

    def __init__(
        self,
        form: Canonical,
        options: Options,
        x: Array | None = None,
        duals: Duals | None = None,
        room: tuple[int, int] = (0, 0),
    ) -> None:
        self.form, self.options = form, options
        self._saddle = build_saddle(form, room)
        self.saddle = self._cast(self._saddle)
        self.state: State = cast(initial_state(form, self._saddle, x, duals), options.dtype)
        self.target = _MARGIN * options.tol
        self._limit = min(options.max_iterations or DEFAULT_ITERATIONS, 2**31 - 1)
        self.next_look = min(_FIRST_LOOK, self._limit)
        self._traces: list[Array] = []
        self._seen = self.state  # at the last look for a ray
        self._spent = 0  # iterations before the search for a feasible point began
        self._ray: Array | None = None
        self._refusals = 0
        self._proof = obvious_dual_ray(form)

    def review(self, state: State, trace: Array) -> Attempt | None:
        """Take the state that ``advance`` returned. None means carry on."""
        self.state = state
        if self._proof is not None:
            return self._attempt(Status.INFEASIBLE, duals=self._proof)
        if self._ray is None:
            self._traces.append(trace[trace[:, 0] > 0])
        if state.error <= self.target and (verdict := self._confirm()):
            return verdict
        broken = not np.isfinite(state.point.x).all()
        if (state.iterations >= self.next_look or broken) and (verdict := self._seek_rays()):
            return verdict
        if broken:
            return self.stop(Status.NUMERICAL_ERROR, "The iterates overflowed.")
        if self.iterations >= self._limit:
            return self.stop(Status.ITERATION_LIMIT)
        if self.options.seconds_left <= 0:
            return self.stop(Status.TIME_LIMIT)
        done = int(self.state.iterations)
        if done >= self.next_look or not done:
            gap = max(_FIRST_LOOK, done // 4 // CHECK_EVERY * CHECK_EVERY)
            self.next_look = min(done + gap, self._limit - self._spent)
        return None

    @property
    def iterations(self) -> int:
        return self._spent + int(self.state.iterations)

    def stop(self, status: Status, note: str = "") -> Attempt:
        """Give up with the best point so far."""
        if self._ray is not None:
            note += " The problem is unbounded if it is feasible."
        return self._attempt(status, x=self._x, duals=self._duals(mend=True), note=note.strip())

    def _cast(self, saddle: Saddle) -> Saddle:
        """All but C, which is large and may be shared: that is left to the driver."""
        small = cast(saddle._replace(C_transposed=None), self.options.dtype)
        return small._replace(C_transposed=saddle.C_transposed)

    @property
    def _x(self) -> Array:
        return self.state.primal.x.astype(float)

    def _duals(self, *, mend: bool) -> Duals:
        if self._ray is not None:
            return self.form.no_duals()
        return as_duals(self.form, self.state.dual, mend=mend)

    def _confirm(self) -> Attempt | None:
        """The loop believes that it has converged: ask the audit."""
        tol = self.options.tol
        for mend in (False, True)[self.options.dtype != "float64" :]:
            duals = self._duals(mend=mend)
            found = self.form.audit(self._x, duals, tol)
            if self._ray is not None and found.violation <= tol:
                return self._attempt(Status.UNBOUNDED, x=self._x, ray=self._ray)
            if found.error <= tol:
                return self._attempt(Status.OPTIMAL, x=self._x, duals=duals, audit=found)
        self._refusals += 1
        if self._refusals > _MOST_REFUSALS:
            return self.stop(Status.NUMERICAL_ERROR, "Rounding error is larger than tol.")
        # Aim lower, and forget the best pair, whose figures have just proved unreliable.
        shortfall = found.violation if self._ray is not None else found.error
        self.target *= min(tol / shortfall, 1.0) / 3 if np.isfinite(shortfall) else 1 / 3
        state, worst = self.state, np.full_like(self.state.error, np.inf)
        self.state = state._replace(
            primal=state.primal._replace(violation=worst),
            dual=state.dual._replace(residual=worst),
            error=worst,
        )
        return None

    def _seek_rays(self) -> Attempt | None:
        state, seen, self._seen = self.state, self._seen, self.state
        if state.primal.violation > self.target:
            proof = dual_ray(self.form, state.latest, seen.latest)
            if proof is not None:
                return self._attempt(Status.INFEASIBLE, duals=proof)
        if self._ray is None and state.dual.residual > 0 and self.iterations < self._limit:
            self._ray = primal_ray(self.form, state.anchor.x, seen.anchor.x)
            if self._ray is not None:
                # Far along a ray anything looks feasible, so search again from the start.
                self._spent = self.iterations
                saddle = without_objective(self._saddle)
                self.saddle = self._cast(saddle)
                self.state = cast(initial_state(self.form, saddle, None, None), self.options.dtype)
                self._seen = self.state
        return None

    def _attempt(self, status: Status, **found: object) -> Attempt:
        history = np.concatenate([np.empty((0, 5)), *self._traces])
        _, value, bound, scale, _ = history.T
        with np.errstate(invalid="ignore"):
            history[:, 3] = np.abs(value - bound) / scale
        return Attempt(status, "smoothed", iterations=self.iterations, history=history, **found)  # type: ignore[arg-type]
