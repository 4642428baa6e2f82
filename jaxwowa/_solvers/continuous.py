"""Solve a model without integers, in other coordinates if the first ones fail."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from .. import _budget as budget
from .._audit.audit import compare
from .._model.model import Model
from .._model.solution import Status
from .._prepare.canonical import Canonical, canonical
from .._prepare.scaling import Style
from .attempt import VERDICTS, Options, Result, Start
from .finding import restore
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
    first: tuple[Canonical, Result] | None = None,
) -> Result:
    """``first`` is an attempt that has already been made on ``canonical(model)``."""
    best = None
    with suppress(budget.OverdueError):
        for best in _ever_better(model, solver, options, start, first):
            if best.status != Status.NUMERICAL_ERROR or budget.expired():
                break
    if best is None:
        return solver.unstarted(start.x).audited(model)
    # The clock may be what kept the point from being repaired.
    late = best.status == Status.NUMERICAL_ERROR and budget.expired()
    return best.saying(Status.TIME_LIMIT) if late else best


def _ever_better(
    model: Model,
    solver: Solver,
    options: Options,
    start: Start,
    first: tuple[Canonical, Result] | None,
) -> Iterator[Result]:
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
        solved = attempt.status == Status.OPTIMAL
        near = solved and found.audit.error <= _NEAR_MISS * tol
        if near and aim is options:
            aim = replace(options, tol=max(tol / _NEAR_MISS, 1e-13))
        elif solved and not near and form.orthogonalised and _is_inside(model, form, found):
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


def _is_inside(model: Model, form: Canonical, found: Result) -> bool:
    """Whether the point is clear of any bound or constraint that may have been left out."""
    region, x, point = model.region, found.x, found.audit.point
    if x is None or point.row_excess.any() or point.excess[form.omitted].any():
        return False
    return not (((x == region.lower) | (x == region.upper)) & (x != 0)).any()


def _better(old: Result, new: Result, tol: float) -> Result:
    """The later status, with the better point and the better bound of the two."""
    if new.status in VERDICTS:
        return new
    primal = min(new, old, key=lambda found: (found.x is None, found.audit.point.rank(tol)))
    dual = max(new, old, key=lambda found: found.audit.proof.bound)
    audit = compare(primal.audit.point, dual.audit.proof)
    return replace(new, x=primal.x, dual=dual.dual, evidence=audit)
