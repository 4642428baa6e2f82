"""Take a large constant out of the outcomes, so that it cannot hide their differences."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .arrays import Array
from .criteria import Linear
from .problem import Problem
from .solution import Duals

_LARGE = 10.0  # a constant this many times the spread around it is removed


@dataclass(frozen=True)
class Centred:
    """``problem`` has the optima of ``original``, with outcomes lower by a constant."""

    original: Problem
    problem: Problem
    factor: float = 0.0  # the multiple of the budget row taken from each row of C
    drop: float = 0.0  # the original's objective less this one's

    def restore(self, duals: Duals, *, ray: bool) -> Duals:
        """The budget row's multiplier takes up what was removed from C."""
        if not self.factor:
            return duals
        signs = np.array([bound.sign for bound in self.problem._bounds])
        total = (signs * duals.multipliers) @ duals.bounds.sum(axis=1)
        if not ray:
            total += self.problem._sign * _total_weight(self.problem)
        equalities = duals.equalities.copy()
        equalities[self.problem._region.budget] -= self.factor * total
        return replace(duals, equalities=equalities)


def centre(problem: Problem) -> Centred:
    region = problem._region
    C, offset, factor, shift = problem.C, problem.offset, 0.0, 0.0
    present = _present(problem)
    if region.budget is not None and present.any():
        a = region.row(region.budget)
        factor = _common_factor(problem, a, present)
        if factor:
            shift = factor * region.b[region.budget]
            part = np.outer(present, factor * a)
            C = C - (sparse.csr_array(part) if sparse.issparse(C) else part)
    if present.any() and (constant := _constant(offset[present])):
        offset, shift = offset - constant, shift + constant
    if not factor and offset is problem.offset:
        return Centred(problem, problem)
    bounds = [
        replace(bound, rho=bound.rho - shift * _sum_of_weights(problem, j))
        for j, bound in enumerate(problem.subject_to, start=problem._objective is not None)
    ]
    centred = Problem(
        C,
        maximize=problem.maximize,
        minimize=problem.minimize,
        subject_to=bounds,
        over=problem.over,
        offset=offset,
    )
    return Centred(problem, centred, factor, shift * _total_weight(problem))


def _linear(problem: Problem) -> Array | None:
    objective = problem.maximize or problem.minimize
    return objective.y if isinstance(objective, Linear) else None


def _present(problem: Problem) -> Array:
    """The outcomes that count for anything."""
    g = _linear(problem)
    present = np.zeros(problem.offset.size, bool) if g is None else g != 0
    for criterion in problem._criteria:
        present |= criterion.p > 0
    return present


def _sum_of_weights(problem: Problem, index: int) -> float:
    knots, slopes, _ = problem._criteria[index].steps
    return float(np.sum(slopes * np.diff(knots), dtype=np.longdouble))


def _total_weight(problem: Problem) -> float:
    """What the objective gains when every outcome rises by 1."""
    if problem._objective is not None:
        return _sum_of_weights(problem, 0)
    g = _linear(problem)
    return 0.0 if g is None else float(g.sum())


def _constant(values: Array) -> float:
    low, high = values.min(), values.max()
    middle = float(low / 2 + high / 2)
    return middle if abs(middle) > _LARGE * (high - low) else 0.0


def _common_factor(problem: Problem, a: Array, present: Array) -> float:
    """The k for which every row of C is nearly k * a where a is not zero, or 0."""
    used = a != 0
    factor = 0.0
    for rows in (np.flatnonzero(present)[:1], present):  # one row usually settles it
        block = problem.C[rows][:, used]
        factor = _constant((block.toarray() if sparse.issparse(block) else block) / a[used])
        if not factor:
            break
    return factor
