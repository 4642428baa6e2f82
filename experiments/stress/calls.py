"""Call the package on a subject, and judge what comes back and what the call left behind."""

from collections.abc import Callable, Sequence
from typing import Any

import jaxwowa as jw

from .model import Array
from .outcome import TOL, VERDICTS, Outcome, blames_unreached_limit
from .storage import STORES, Watch
from .subjects import Subject

METHODS: dict[str, dict[str, Any]] = {
    "smoothed": {"method": "smoothed"},
    "primal": {"method": "highs", "formulation": "primal"},
    "dual": {"method": "highs", "formulation": "dual"},
    "reduced": {"method": "highs", "formulation": "reduced"},
    "auto": {"method": "auto"},
}
SECONDS = 10.0  # far more than any problem needs; it keeps a solver that cycles from hanging a run
_DEFAULT_ITERATIONS = 200_000  # the limit of jw.solve when it is given none


def usual_options(method: str, smoothed_iterations: int | None) -> dict[str, Any]:
    iterations = smoothed_iterations if method == "smoothed" else None
    return {"tol": TOL, "time_limit": SECONDS, "max_iterations": iterations, **METHODS[method]}


class Posed:
    """A subject as a ``jw.Problem``, with a watch on its arrays and on those that it came from."""

    def __init__(
        self,
        subject: Subject,
        storage: str = "",
        restate: Callable[[jw.Problem, Any], jw.Problem] | None = None,
    ) -> None:
        convert = STORES[storage or ("CSR" if subject.sparse else "dense")]
        given: list[Any] = []
        originals: list[Watch] = [Watch(data=subject.data)]

        def store(matrix: Array) -> Any:
            given.append(convert(matrix))
            originals.append(Watch(matrix=given[-1]))  # before jw.Problem sees it
            return given[-1]

        problem = subject.stated(store)
        self.subject, self.problem = subject, restate(problem, store) if restate else problem
        self.watches = [*originals, Watch(problem=self.problem)]

    def solve(self, options: dict[str, Any], *, leximin: bool = False) -> jw.Solution:
        problem = self.problem
        if not (leximin or self.subject.leximin):
            return jw.solve(problem, **options)
        parts = {name: getattr(problem, name) for name in ("over", "offset", "subject_to")}
        rest = {k: v for k, v in options.items() if k not in ("method", "formulation")}
        return jw.leximin(problem.C, **parts, **rest)

    def judge(self, result: Any) -> Outcome:
        outcome = self.subject.judge(self.problem, result)
        self.judge_data(outcome)
        return outcome

    def judge_data(self, outcome: Outcome) -> None:
        if changed := [path for watch in self.watches for path in watch.changed()]:
            outcome.faults["changed data"] = ", ".join(changed)


def judge_limits(
    outcome: Outcome, solution: jw.Solution, options: dict[str, Any], cut: Sequence[str] = ()
) -> None:
    """Only a limit that was reached may be blamed. Those named in ``cut`` count as reached."""
    iterations = 0 if "max_iterations" in cut else options["max_iterations"] or _DEFAULT_ITERATIONS
    seconds = 0 if "time_limit" in cut else options["time_limit"] or float("inf")
    if blames_unreached_limit(solution, iterations, seconds):
        outcome.faults["wrong message"] = f"{solution.iterations} iterations: {solution.message}"


def judge_lost_verdict(
    outcome: Outcome, solution: jw.Solution, plain: Callable[[], jw.Solution], how: str
) -> None:
    """A wrong verdict is a fault already, and reaching a limit is no verdict either way."""
    if outcome.status == "numerical_error" != outcome.expected:
        status = str(plain().status)
        if status in VERDICTS:
            outcome.faults["changed verdict"] = f"{status} {how}, but now: {solution.message}"


def crashed(subject: Subject, error: Exception) -> Outcome:
    return Outcome("crash", subject.status, {"crash": f"{type(error).__name__}: {error}"})
