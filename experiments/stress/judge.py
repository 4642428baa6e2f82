"""Compare one method's answer with the reference, in the units of the well-scaled twin."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

import jaxwowa as jw

from .generator import Case
from .reference import Reference, relaxed, solve_reference

TOL = 1e-6
METHODS: dict[str, dict[str, Any]] = {
    "smoothed": {"method": "smoothed"},
    "primal": {"method": "highs", "formulation": "primal"},
    "dual": {"method": "highs", "formulation": "dual"},
    "reduced": {"method": "highs", "formulation": "reduced"},
    "auto": {"method": "auto"},
}
FAULTS = ("wrong status", "invalid bound", "wrong value", "infeasible x", "unverified", "crash")
_VERDICTS = ("optimal", "infeasible", "unbounded")
_LEAST_SCALE = 0.1  # an optimum near zero is measured against this; the data are of size 1
_REFERENCE_ERROR = 1e-8
_ROUNDING = 16 * float(np.finfo(float).eps)  # of outcomes that carry a large constant


@dataclass
class Outcome:
    """A stall is no fault, but it does not count as solved."""

    status: str
    faults: dict[str, str] = field(default_factory=dict)
    error: float = 0.0  # of an optimal value, beyond the rounding of a large constant
    beyond_precision: bool = False  # the problem's own numbers are rounded by more than TOL

    @property
    def solved(self) -> bool:
        return self.status in _VERDICTS and not self.faults


def applies(method: str, case: Case) -> bool:
    return method in ("primal", "auto") or not case.twin.rows.integer.any()


def judge(case: Case, reference: Reference, solution: jw.Solution) -> Outcome:
    """Everything that is wrong with ``solution``."""
    twin, units, status = case.twin, case.disguise, str(solution.status)
    rounding = _ROUNDING * abs(units.constant)
    outcome = Outcome(status, beyond_precision=rounding > TOL)
    faults = outcome.faults
    if status in _VERDICTS and status != reference.status:
        faults["wrong status"] = f"{status}, but the problem is {reference.status}"
        return outcome

    scale = max(abs(reference.value), _LEAST_SCALE)
    bound = units.plain_value(twin, solution.bound)
    if reference.status == "unbounded" and twin.sign * bound > -np.inf:
        faults["invalid bound"] = f"{bound:.10g} on an unbounded problem"
    if twin.sign * (bound - reference.value) > _REFERENCE_ERROR * scale + rounding:
        faults["invalid bound"] = f"{bound:.12g} passes the optimum {reference.value:.12g}"

    x = solution.x * units.columns
    if status in ("optimal", "unbounded") and not twin.violation(x) <= TOL + rounding:
        faults["infeasible x"] = f"violation {twin.violation(x):.1e}"
    if status == "optimal":
        values = np.array([twin.value(x), units.plain_value(twin, solution.value)])
        distance = np.abs(values - reference.value).max()
        outcome.error = float(np.maximum(distance - rounding, 0) / scale)
        if not outcome.error <= TOL + _REFERENCE_ERROR:
            faults["wrong value"] = (
                f"{values[0]:.10g} at x and {values[1]:.10g} reported, "
                f"not {reference.value:.10g} (error {outcome.error:.1e})"
            )
    if status in _VERDICTS and _has_certificate(case, reference):
        check = jw.verify(case.problem, solution)
        if not check.ok:
            faults["unverified"] = check.message
    return outcome


def _has_certificate(case: Case, reference: Reference) -> bool:
    """No ray exists where only integrality makes a problem infeasible."""
    if reference.status != "infeasible" or not case.twin.rows.integer.any():
        return True
    return solve_reference(relaxed(case.twin)).status == "infeasible"


def attempt(case: Case, reference: Reference, method: str) -> Outcome:
    """Solve within the default limits, and judge the answer."""
    try:
        solution = jw.solve(case.problem, tol=TOL, **METHODS[method])
    except Exception as error:  # one crash must not hide the other results
        return Outcome("crash", {"crash": f"{type(error).__name__}: {error}"})
    return judge(case, reference, solution)
