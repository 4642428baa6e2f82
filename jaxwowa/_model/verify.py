"""Check a solution's claims without trusting the solver that made them."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .audit import Audit, audit, proves_infeasible, proves_unbounded
from .problem import Problem
from .solution import Solution, Status

_AGREEMENT = 1e-10  # between a reported figure and its recomputation, relative to the gap's scale


@dataclass(frozen=True)
class Verification:
    """The verdict of :func:`verify`, with the figures that it recomputed."""

    ok: bool
    gap: float
    violation: float
    dual_residual: float
    message: str

    def __bool__(self) -> bool:
        return self.ok


def verify(problem: Problem, solution: Solution, *, tol: float | None = None) -> Verification:
    """Say whether a solution's points prove its status, using NumPy and the problem alone.

    ``ok`` is true if x is optimal within ``tol`` (by default the solution's own) and the reported
    ``y``, ``levels``, ``value`` and ``bound`` are right, or if a ray proves it ``infeasible`` or
    ``unbounded``. With integer variables the bound is HiGHS's word, and the message says so.
    """
    if not isinstance(problem, Problem) or not isinstance(solution, Solution):
        raise TypeError("verify takes a jw.Problem and then its jw.Solution")
    x, duals, region = np.asarray(solution.x, float), solution.duals, problem._region
    if x.ndim > 1:
        raise ValueError("solution is a batch; verify one member: verify(problems[i], solution[i])")
    tol = solution.tol if tol is None else tol
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, not {tol}")
    (m, q), count = problem.C.shape, len(problem._bounds)
    rows = [(region.equalities,), (region.b.size - region.equalities,)]
    shapes = [np.shape(a) for a in (x, solution.ray, solution.y, *vars(duals).values())]
    if shapes != [(q,), (q,), (m,), (m,), (count, m), (count,), *rows]:
        return Verification(False, np.inf, np.inf, np.inf, "The shapes are another problem's.")

    integer = bool(region.integer.any())
    found = audit(problem, x, duals, tol=tol, claimed=solution.bound if integer else None)
    if solution.status == Status.INFEASIBLE:
        proof = "The dual ray proves that no point is feasible."
        fault = None
        if not proves_infeasible(problem, duals):
            fault = "The duals do not prove that the problem is infeasible."
            fault += " No ray exists if only integrality makes it so." * integer
    elif solution.status == Status.UNBOUNDED:
        proof = "x is feasible, and the ray improves it without end."
        fault = _point_fault(solution, found, tol)
        if not proves_unbounded(problem, np.asarray(solution.ray, float)):
            fault = "The ray does not prove that the problem is unbounded."
    else:
        proof = f"x is optimal within {tol:g}."
        proof += " The bound is HiGHS's own: a MIP has no dual point to check." * integer
        fault = _point_fault(solution, found, tol) or _bound_fault(solution, found, tol)
    return Verification(not fault, found.gap, found.violation, found.dual_residual, fault or proof)


def _differs(reported: float | Array, exact: float | Array, scale: float | Array) -> bool:
    return not np.all(np.abs(reported - exact) <= _AGREEMENT * scale)


def _point_fault(solution: Solution, found: Audit, tol: float) -> str | None:
    if not found.violation <= tol:
        return f"x violates a constraint by {found.violation:.1e}, more than {tol:g}."
    if _differs(solution.value, found.value, found.scale):
        return f"The value at x is {found.value!r}, not {solution.value!r}."
    if _differs(solution.y, found.y, np.abs(found.y).max()):
        return "y is not C @ x + offset."
    size = np.abs(found.y).max() + np.abs(found.levels)
    if np.shape(solution.levels) != size.shape or _differs(solution.levels, found.levels, size):
        return f"The bounded WOWAs at x are {found.levels}, not {solution.levels}."
    return None


def _bound_fault(solution: Solution, found: Audit, tol: float) -> str | None:
    if not found.dual_residual <= tol:
        return f"The duals are not feasible: their residual is {found.dual_residual:.1e}."
    if not found.gap <= tol:
        return f"The gap is {found.gap:.1e}, more than {tol:g}."
    if _differs(solution.bound, found.bound, found.scale):
        return f"The duals give the bound {found.bound!r}, not {solution.bound!r}."
    return None
