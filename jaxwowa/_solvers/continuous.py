"""Solve a model without integers, in other coordinates if the first ones fail."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from .. import _budget as budget
from .._model.model import Model
from .._model.solution import Status
from .._prepare.canonical import Canonical, canonical
from .._prepare.certify import standing
from .._prepare.cleaning import breaks
from .._prepare.scaling import Style
from .attempt import VERDICTS, Attempt, Options, Start
from .finding import Finding, audited, restore
from .strategy import Solver

_STYLES = (
    Style(),
    Style(penalties=False),
    Style(balanced=False),
    Style(share=0.0),
    Style(share=1.0),
)
_NEAR_MISS = 30  # times tol: the way back rounds, and a finer answer may survive it


def adopt(form: Canonical, start: Start) -> Start:
    x, dual = start
    return Start(
        None if x is None else form.adopt_point(x), None if dual is None else form.adopt_dual(dual)
    )


def solve_continuous(
    model: Model,
    solver: Solver,
    options: Options,
    start: Start,
    first: tuple[Canonical, Attempt] | None = None,
) -> Finding:
    """``first`` is an attempt that has already been made on ``canonical(model)``."""
    best = None
    with suppress(budget.OverdueError):
        for best in _ever_better(model, solver, options, start, first):
            if best.status != Status.NUMERICAL_ERROR or budget.expired():
                break
    if best is None:
        return audited(model, solver.unstarted(start.x))
    # The clock may be what kept the point from being repaired.
    late = best.status == Status.NUMERICAL_ERROR and budget.expired()
    return best.saying(Status.TIME_LIMIT) if late else best


def _ever_better(
    model: Model,
    solver: Solver,
    options: Options,
    start: Start,
    first: tuple[Canonical, Attempt] | None,
) -> Iterator[Finding]:
    """The best finding so far, after each attempt."""
    tol, tiers, styles, tried = options.tol, 1, list(_STYLES), set()
    form, attempt = first or (canonical(model), None)
    best, spent, aim = None, 0, options
    while True:
        attempt = attempt or solver(form, aim, adopt(form, start))
        spent += attempt.iterations
        found = restore(model, form, replace(attempt, iterations=spent), tol)
        best = found if best is None else _better(best, found, tol)
        yield best
        tried.add(form.signature)
        near = attempt.status == Status.OPTIMAL and found.audit.error <= _NEAR_MISS * tol
        if near and aim is options:
            aim = replace(options, tol=max(tol / _NEAR_MISS, 1e-13))
        elif attempt.status == Status.OPTIMAL and form.orthogonalised and _is_inside(found, form):
            return  # it was solved in good coordinates, and float64 cannot hold the answer
        elif form.loosened and (attempt.status in VERDICTS or len(styles) == 1):
            tiers += 1
            form = canonical(model, tiers=tiers, style=styles[0])
        else:
            while form.signature in tried and len(styles) > 1:
                styles.pop(0)
                form = canonical(model, tiers=tiers, style=styles[0])
            if form.signature in tried:
                if not form.loosened:
                    return
                tiers, styles = tiers + 1, list(_STYLES)
                form = canonical(model, tiers=tiers)
        attempt = None


def _is_inside(found: Finding, form: Canonical) -> bool:
    """Whether the point is clear of any limit that may have been left out."""
    region, x, measured = found.model.region, found.attempt.x, found.measured
    if x is None or measured.row_excess.any() or measured.excess[form.omitted].any():
        return False
    return not (((x == region.lower) | (x == region.upper)) & (x != 0)).any()


def _better(old: Finding, new: Finding, tol: float) -> Finding:
    """The later status, with the better point and the better bound of the two."""
    if new.status in VERDICTS:
        return new

    def rank(found: Finding) -> tuple[float, float]:
        measured = found.measured
        broken = measured.row_excess.any() or any(map(breaks, measured.constraints))
        return standing(measured, tol, not broken)

    x = min((f for f in (new, old) if f.attempt.x is not None), key=rank, default=new).attempt.x
    dual = max(new, old, key=lambda found: found.proof.bound).attempt.dual
    return audited(new.model, replace(new.attempt, x=x, dual=dual))
