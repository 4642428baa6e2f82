"""The default builder of a sweep: the problems of section 5 of the paper."""

from typing import Any

import numpy as np

from .._methods.solve import solve
from .._model.atoms import Linear, Wowa
from .._model.instances import paper_instance
from .._model.problem import Problem
from .._model.solution import Status
from ..weights._quantifier import Quantifier


def _paper_rho(criterion: Problem) -> float:
    """Return the optimum less a tenth of its size."""
    best = solve(criterion, tol=1e-7)
    if best.status != Status.OPTIMAL:
        raise RuntimeError(f"rho needs the criterion problem's optimum: {best.message}")
    # Four digits, so that the instance does not depend on a solver's last ones.
    return float(f"{best.value - 0.1 * abs(float(best.value)):.4g}")


def paper_problem(
    m: int,
    q: int,
    n: int | None = None,
    seed: int = 0,
    kind: str | None = None,
    importance: str = "decay",
    w: Any = None,
    rho: float | None = None,
) -> Problem:
    """Return the criterion problem (57) or the bound problem (58) on ``paper_instance``.

    ``kind`` is ``"criterion"`` or ``"bound"``; by default, a bound if ``rho`` is given.
    ``importance="equal"`` makes the WOWA an OWA. ``w`` replaces the paper's random weights: it is
    a vector, a ``Quantifier``, or a function that takes ``n`` and returns either.
    """
    if kind not in (None, "criterion", "bound"):
        raise ValueError(f"kind must be 'criterion' or 'bound', got {kind!r}")
    if importance not in ("decay", "equal"):
        raise ValueError(f"importance must be 'decay' or 'equal', got {importance!r}")
    if kind == "criterion" and rho is not None:
        raise ValueError("the criterion problem has no rho; use a list of grids, one for each kind")
    C, paper_w, p = paper_instance(m, q, n, seed=seed)
    if importance == "equal":
        p = np.full(m, 1 / m)
    if w is None:
        w = paper_w
    elif callable(w) and not isinstance(w, Quantifier):
        w = w(len(paper_w))
    risk = Wowa(w, p)
    if rho is None:
        criterion = Problem(C, maximize=risk)
        if kind != "bound":
            return criterion
        rho = _paper_rho(criterion)
    return Problem(C, maximize=Linear(p), subject_to=[risk >= rho])
