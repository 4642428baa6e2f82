"""Compare one method's answer with the reference, in the units of the well-scaled twin."""

import numpy as np

import jaxwowa as jw

from .generator import Case
from .outcome import BOUND_TOL, LEAST_SCALE, TOL, VERDICTS, Outcome, judge_stall, judge_status
from .reference import Reference, relaxed, solve_reference

_ROUNDING = 16 * float(np.finfo(float).eps)  # of outcomes that carry a large constant


def judge(case: Case, reference: Reference, solution: jw.Solution) -> Outcome:
    """Everything that is wrong with ``solution``."""
    twin, units, status = case.twin, case.disguise, str(solution.status)
    rounding = _ROUNDING * abs(units.constant)
    outcome = judge_status(solution, reference.status)
    faults = outcome.faults
    if faults:
        return outcome

    scale = max(abs(reference.value), LEAST_SCALE)
    bound = units.plain_value(twin, float(solution.bound))
    if reference.status == "unbounded" and twin.sign * bound > -np.inf:
        faults["invalid bound"] = f"{bound:.10g} on an unbounded problem"
    passes = twin.sign * (bound - reference.value)
    if reference.status == "optimal" and not passes <= BOUND_TOL * scale + rounding:
        faults["invalid bound"] = f"{bound:.12g} passes the optimum {reference.value:.12g}"

    x = solution.x * units.columns
    if status not in VERDICTS:
        at_x, reported = twin.value(x), units.plain_value(twin, float(solution.value))
        judge_stall(outcome, reported, at_x, TOL * max(abs(at_x), LEAST_SCALE) + rounding)
    if status in ("optimal", "unbounded") and not twin.violation(x) <= TOL + rounding:
        faults["infeasible x"] = f"violation {twin.violation(x):.1e}"
    if status == "optimal":
        values = np.array([twin.value(x), units.plain_value(twin, float(solution.value))])
        distance = np.abs(values - reference.value).max()
        outcome.error = float(np.maximum(distance - rounding, 0) / scale)
        if not outcome.error <= TOL + BOUND_TOL:
            faults["wrong value"] = (
                f"{values[0]:.10g} at x and {values[1]:.10g} reported, "
                f"not {reference.value:.10g} (error {outcome.error:.1e})"
            )
    if status in VERDICTS and _has_certificate(case, reference):
        check = jw.verify(case.problem, solution)
        if not check.ok:
            faults["unverified"] = check.message
    return outcome


def _has_certificate(case: Case, reference: Reference) -> bool:
    """No ray exists where only integrality makes a problem infeasible."""
    if reference.status != "infeasible" or not case.twin.rows.integer.any():
        return True
    return solve_reference(relaxed(case.twin)).status == "infeasible"
