"""Compare one method's answer with the exact one. The returned x is evaluated exactly too."""

from dataclasses import replace

import numpy as np

import jaxwowa as jw

from .model import Array
from .oracle import ExactFormula, TooManyPieces, solve_exactly
from .outcome import BOUND_TOL, LEAST_SCALE, TOL, VERDICTS, Outcome, judge_stall, judge_status
from .statement import Statement
from .variations import ExactCase

_ROUNDING = 64 * float(np.finfo(float).eps)
_FLOAT32 = 1e-5  # the default tol of optimum in float32, where a bound has rounding errors too
_MODEST = 1e3  # how many times larger than it need be the x of a ratio may be


def judge_exactly(
    case: ExactCase, problem: jw.Problem, result: "jw.Solution | jw.Optimum"
) -> Outcome:
    """Everything that is wrong with ``result``."""
    statement, answer = case.statement, case.answer
    outcome = judge_status(result, answer.status)
    status, faults = outcome.status, outcome.faults
    if faults:
        return outcome

    x, reported, bound = np.asarray(result.x, float), float(result.value), float(result.bound)
    scale = max(LEAST_SCALE * statement.scale, abs(np.nan_to_num(answer.value)))
    tol, bound_tol = TOL, BOUND_TOL
    if result.x.dtype == np.float32:
        tol, bound_tol, scale = _FLOAT32, _FLOAT32, max(scale, statement.scale)
    if answer.status == "unbounded" and statement.sign * bound > -np.inf:
        faults["invalid bound"] = f"{bound:.10g} on an unbounded problem"
    passes = statement.sign * (bound - answer.value)
    if answer.status == "optimal" and not passes <= bound_tol * scale:
        faults["invalid bound"] = f"{bound:.12g} passes the optimum {answer.value:.12g}"
    message = str(getattr(result, "message", ""))
    if status == answer.status and answer.cause not in message:
        faults["wrong message"] = f"nothing on the {answer.cause} in: {message}"
    if status not in VERDICTS:
        if isinstance(result, jw.Solution):
            at_x = value(statement, x)
            judge_stall(outcome, reported, at_x, TOL * max(scale, abs(at_x)))
        return outcome

    if status != "infeasible" and not (miss := violation(statement, x)) <= tol:
        faults["infeasible x"] = f"violation {miss:.1e}"
    if status == "optimal" and np.isfinite(x).all():
        values = np.array([value(statement, x), reported])
        outcome.error = float(np.abs(values - answer.value).max() / scale)
        if not outcome.error <= tol + bound_tol:
            faults["wrong value"] = (
                f"{values[0]:.10g} at x and {values[1]:.10g} reported, "
                f"not {answer.value:.10g} (error {outcome.error:.1e})"
            )
        if np.abs(x).sum() > _MODEST * (answer.size + 1):
            faults["huge x"] = f"size {np.abs(x).sum():.1e}, where {answer.size:.3g} would do"
        if ("not attained" in message) == answer.attained:
            truth = "attained" if answer.attained else "not attained"
            faults["wrong message"] = f"the optimum is {truth}, but: {message}"
    check = jw.verify(problem, result)
    if not check.ok and _has_certificate(case):
        faults["unverified"] = check.message
    return outcome


def judge_leximin(case: ExactCase, problem: jw.Problem, solution: jw.Solution) -> Outcome:
    """The max-min problem's faults, and any outcome that is wrong for its rank."""
    outcome, statement = judge_exactly(case, problem, solution), case.statement
    if outcome.solved and case.answer.x is not None:
        found, best = (
            np.sort(statement.C @ np.asarray(x, float) + statement.offset)
            for x in (solution.x, case.answer.x)
        )
        scale = np.maximum(np.abs(best), LEAST_SCALE * statement.scale)
        outcome.error = float((np.abs(found - best) / scale).max())
        if not outcome.error <= TOL + BOUND_TOL:
            outcome.faults["wrong value"] = f"the outcomes are {found}, not {best}"
    return outcome


def _rounded(statement: Statement, x: Array) -> Array:
    """A switch of 1e-9 is off, however large the coefficient beside it."""
    return np.where(statement.rows.integer, np.round(x), x)


def value(statement: Statement, x: Array) -> float:
    """The objective at x. A ratio has none unless its denominator is positive."""
    if not np.isfinite(x).all():
        return np.nan
    x = _rounded(statement, x)
    below = ExactFormula(statement.denominator)(x) if statement.denominator else 1
    return float(ExactFormula(statement.objective)(x) / below) if below > 0 else np.nan


def violation(statement: Statement, x: Array) -> float:
    """The worst miss, in the family's own units. A large x excuses only its rounding."""
    if not np.isfinite(x).all():
        return np.inf
    rows, point = statement.rows, _rounded(statement, x)
    sizes = np.where(rows.integer, 0, statement.units) + _ROUNDING / TOL * np.abs(point)
    residual = rows.A @ point - rows.b
    residual[: rows.equalities] = np.abs(residual[: rows.equalities])
    outside = np.maximum(rows.lower - point, point - rows.upper)
    misses = [np.abs(x - point).max()]
    for miss, size in ((residual, np.abs(rows.b) + np.abs(rows.A) @ sizes), (outside, sizes)):
        misses.append((miss / np.maximum(size, 1e-100)).max(initial=0))
    if holdings := statement.holdings:
        held = np.abs(point[point != 0])
        misses += [held.size - holdings.most, holdings.least - held.size]
        misses.append(holdings.floor - held.min(initial=np.inf))
    for excess in (bound.excess for bound in statement.bounds):
        level = max(abs(float(excess.constant)), statement.scale)
        misses.append(float(ExactFormula(excess)(point)) / level)
    return float(max(misses))


def _has_certificate(case: ExactCase) -> bool:
    """No ray exists where only a search can show that a problem is infeasible."""
    statement, rows = case.statement, case.statement.rows
    if case.answer.status != "infeasible" or not statement.discrete:
        return True
    if statement.nonconvex:
        return False
    relaxed = replace(statement, rows=replace(rows, integer=np.zeros_like(rows.integer)))
    try:
        answer = solve_exactly(relaxed)
    except TooManyPieces:  # which takes a feasible point with a positive numerator
        return False
    return (answer.status, answer.cause) == ("infeasible", case.answer.cause)
