"""Leximin on a convex set: lower the largest free loss, then hold those that cannot fall further.

With a dual point v of a stage, ``v_i (value - loss_i)`` is at most the stage's gap at any point
that is as good. So a loss with a positive v_i is saturated at the value, and each stage has one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import _budget as budget
from .._audit.audit import Audit, compare
from .._audit.dual import NO_PROOF, Proof, lagrangian
from .._audit.primal import measure
from .._certify.certify import admissible_proof, polished_proof, repaired
from .._convex.pipeline import solve_convex
from .._convex.routes import Solver
from .._lp.highs import TIGHT, HighsModel, HighsRunner
from .._lp.program import LinearProgram, Rows
from .._model.arrays import Array
from .._model.model import DualPoint, Model, Term
from .._model.precision import ROUNDING
from .._model.solution import Status
from .._presolve.presolve import Presolved, natural_units, presolve
from .._solver import LIMITS, Options, Progress, Start, progress_bar

_SETTINGS = {"solver": "simplex", "presolve": "off", "simplex_strategy": 0, **TIGHT}
_LEAST_SHARE = 1e-9  # of a dual point; less is noise


class Reached(NamedTuple):
    """How far the stages got. The status is OPTIMAL if every outcome is settled."""

    status: Status
    x: Array
    settled: int  # of the worst outcomes
    iterations: int = 0
    ray: Array | None = None


def losses(term: Term, x: Array) -> Array:
    return term.operator.apply(x) + term.offset


def largest(term: Term, count: int, among: Array) -> Term:
    """The sum of the ``count`` largest of the outcomes in a mask, in the term's own unit."""
    size = int(among.sum())
    knots = np.unique([0.0, count / size, 1.0])
    slopes = np.array([size * term.total, 0.0])[: knots.size - 1]
    return replace(term, p=among / size, knots=knots, slopes=slopes, noise=0 * slopes)


class _LevelProgram(HighsModel):
    """Minimise t over the region, with each free loss at most t. Every stage is hot-started."""

    def __init__(self, model: Model, options: Options) -> None:
        region, (term,) = model.region, model.terms
        self._rows = sparse.csr_array(term.operator.rows())
        self._first, self._m, self._total = region.b.size, term.p.size, term.total
        self._equalities, self._free = region.equalities, np.ones(self._m, bool)
        blocks = [[sparse.csr_array(region.A), None], [self._rows, -np.ones((self._m, 1))]]
        upper = np.append(region.b, -term.offset)
        lower = np.where(np.arange(upper.size) < region.equalities, upper, -np.inf)
        box = np.append(region.lower, -np.inf), np.append(region.upper, np.inf)
        cost = np.append(np.zeros(model.size), 1.0)
        program = LinearProgram(
            cost, Rows.of(sparse.block_array(blocks, format="csr")), lower, upper, *box
        )
        super().__init__(HighsRunner(options), program)

    def hold(self, outcomes: Array, sides: Array) -> None:
        """Replace each one's row by ``row @ x <= side``, which goes at the end."""
        rows, self._free[outcomes] = self._rows, False
        for i, side in zip(outcomes.tolist(), sides.tolist(), strict=True):
            self._highs.changeRowBounds(self._first + i, -np.inf, np.inf)
            span = slice(rows.indptr[i], rows.indptr[i + 1])
            self.add_row(rows.indices[span].astype(np.int32), rows.data[span], side)

    def propose(self) -> tuple[Array, DualPoint] | None:
        run = self.run(_SETTINGS)
        if run.status != Status.OPTIMAL or run.z is None or run.multipliers is None:
            return None
        own, v, held = np.split(self._total * run.multipliers, [self._first, self._first + self._m])
        rows = np.append(own, held)
        rows[self._equalities :] = np.maximum(rows[self._equalities :], 0.0)
        v = np.maximum(v, 0.0) * self._free
        return run.z[:-1], DualPoint((v * (self._total / (v.sum() or 1.0)),), np.zeros(0), rows)


class _Stages:
    """The state between stages, in the form's units. ``levels`` is inf for a free loss."""

    def __init__(self, form: Presolved, x: Array, solver: Solver, options: Options) -> None:
        self._form, self._solver, self._options = form, solver, options
        self._term, self._region = form.model.objective.terms[0], form.model.region
        self.x, self.iterations = form.adopt_point(x), 0
        self.ray: Array | None = None
        self.levels = np.full(self._term.p.size, np.inf)
        self._slack = np.zeros(self.levels.size)  # by which each may end above its level

    def run(self, program: _LevelProgram | None, bar: Progress) -> Status:
        base, term = self._form.model, self._term
        while (free := np.isinf(self.levels)).any():
            if budget.expired():
                return Status.TIME_LIMIT
            objective = replace(base.objective, terms=(largest(term, 1, free),))
            stage = Model(objective, base.constraints, self._region)
            proposal = program.propose() if program else None
            if proposal is None or not (held := self._take(stage, *proposal)).size:
                fine = replace(self._options, tol=max(self._options.tol / 1e3, 1e-12))
                found = solve_convex(stage, self._solver, fine, Start(self.x))
                x, self.iterations = found.x, self.iterations + found.iterations
                if found.status == Status.UNBOUNDED and x is not None:
                    self.x, self.ray = x, found.ray
                    return found.status
                solved = found.audit.error <= self._options.tol
                if not solved or not (held := self._stuck(found.audit)).size:
                    return found.status if found.status in LIMITS else Status.NUMERICAL_ERROR
            sides = self.levels[held] - term.offset[held]
            self._region = self._region.with_rows(term.operator.rows(held), sides)
            if program is not None:
                program.hold(held, sides)
            bar.report(held.size)
        return Status.OPTIMAL

    def _take(self, stage: Model, x: Array, dual: DualPoint) -> Array:
        """Audit the LP's answer. Held losses leave x no room, so it is repaired only at the end;
        until then the gap is charged for what it breaks."""
        x = np.clip(x, stage.region.lower, stage.region.upper)
        measured, dropped = measure(stage, x), self._form.dropped
        audit = compare(measured, _on_box(stage, dual, self._form.model.region.box), dropped)
        if (held := self._stuck(audit)).size:
            return held
        proof = polished_proof(stage, x, admissible_proof(stage, dual))
        return self._stuck(compare(measured, proof, dropped))

    def _stuck(self, audit: Audit) -> Array:
        """Hold the losses that the dual point keeps within tol of the value, and return them."""
        free, tol = np.isinf(self.levels), self._options.tol / 2
        x, dual = audit.point.x, audit.proof.dual
        shares = 0 * self._slack if dual is None else dual.points[0] / self._term.total
        held = np.flatnonzero(free & (shares > _LEAST_SHARE) & (audit.gap <= tol * shares))
        if held.size:
            self.x, self.levels[held] = x, losses(self._term, x)[free].max()
            self._slack[held] = tol * audit.scale / self._term.total
        return held

    def finish(self) -> bool:
        """Move x onto the region, and say whether it still has every level."""
        point = repaired(self._form.model, self.x)
        self.x, rounding = (
            point.x,
            ROUNDING * np.abs(self.levels[self.levels < np.inf]).max(initial=0),
        )
        kept = losses(self._term, self.x) <= self.levels + self._slack + rounding
        return bool(point.feasible and kept.all())


@np.errstate(invalid="ignore")
def _on_box(stage: Model, dual: DualPoint, box: tuple[Array, Array]) -> Proof:
    """The plain bound of a dual point, which is quick, and enough where the box is moderate."""
    if (linear := lagrangian(stage, dual, ray=False)) is None:
        return NO_PROOF
    doubt = linear.error * linear.column_size
    corners = np.array([(linear.reduced + s * doubt) * side for s in (-1, 1) for side in box])
    least = np.where(np.isnan(corners), 0.0, corners).min(axis=0).sum()
    return Proof(float(linear.constant - linear.error * linear.size + least), 0.0, dual=dual)


def saturate(model: Model, x: Array, solver: Solver, options: Options) -> Reached:
    """``model`` is convex and minimises the largest loss, and x is feasible."""
    iterations, quiet = 0, replace(options, progress=False)
    try:
        form = presolve(model, units=natural_units(model))
        # A bounded WOWA would need all its pairs in the one LP, so then each stage is solved anew.
        programs = (None,) if model.constraints else (_LevelProgram(form.model, quiet), None)
    except budget.OverdueError:
        return Reached(Status.TIME_LIMIT, x, 0)
    for program in programs:
        stages = _Stages(form, x, solver, quiet)
        with progress_bar(options.progress, "outcomes", stages.levels.size) as bar:
            status = stages.run(program, bar)
        iterations += stages.iterations + (program.runner.iterations if program else 0)
        if not stages.finish() and status == Status.OPTIMAL:
            status = Status.TIME_LIMIT if budget.expired() else Status.NUMERICAL_ERROR
        if status != Status.NUMERICAL_ERROR:
            break
    ray = stages.ray
    for change in reversed(form.changes):
        ray = None if ray is None else change.direction(ray)
    x = np.clip(form.restore_point(stages.x), model.region.lower, model.region.upper) + 0.0
    return Reached(status, x, int(np.isfinite(stages.levels).sum()), iterations, ray)
