"""What a judge finds, and the checks that do not depend on the family."""

import math
import re
from dataclasses import dataclass, field

import jaxwowa as jw

TOL = 1e-6
BOUND_TOL = 1e-8  # how far a bound may pass the optimum: the error of a reference in float64
LEAST_SCALE = 0.1  # an optimum near zero is measured against this share of an ordinary outcome
VERDICTS = ("optimal", "infeasible", "unbounded")
FAULTS = (
    "wrong status",
    "invalid bound",
    "wrong value",
    "infeasible x",
    "huge x",
    "unverified",
    "changed verdict",
    "changed data",
    "wrong message",
    "crash",
)


@dataclass
class Outcome:
    """A stall is no fault, but it does not count as solved."""

    status: str
    expected: str
    faults: dict[str, str] = field(default_factory=dict)
    error: float = 0.0  # of an optimal value

    @property
    def solved(self) -> bool:
        return self.status == self.expected and not self.faults


def judge_status(result: "jw.Solution | jw.Optimum", expected: str) -> Outcome:
    if isinstance(result, jw.Solution):
        outcome = Outcome(str(result.status), expected)
    else:
        outcome = Outcome("optimal" if result.converged else "not converged", expected)
    if outcome.status in VERDICTS and outcome.status != expected:
        outcome.faults["wrong status"] = f"{outcome.status}, but the problem is {expected}"
    return outcome


def judge_stall(outcome: Outcome, reported: float, at_x: float, allowed: float) -> None:
    """A run with no verdict must still report the value of its x, or NaN if there is none."""
    if not (abs(reported - at_x) <= allowed or (math.isnan(reported) and math.isnan(at_x))):
        outcome.faults["wrong value"] = f"{outcome.status}: {reported:.10g}, but {at_x:.10g} at x"


def blames_unreached_limit(solution: jw.Solution, max_iterations: float, time_limit: float) -> bool:
    """Whether the status or the advice names a limit that was not met."""
    advice = " ".join(re.findall(r"(?:raise|increase)[^.;]*", str(solution.message), re.IGNORECASE))
    blamed = f"{solution.status} {advice}"
    if "iteration" in blamed and solution.iterations < max_iterations:
        return True
    # A solver may stop a little early, before a step that would not fit.
    return "time_limit" in blamed and float(solution.seconds) < time_limit / 2
