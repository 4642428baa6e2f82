"""Take a large constant out of the outcomes, so that it cannot hide their differences."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .arrays import Array, large_constant
from .problem import Problem
from .solution import Duals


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
    present = problem._counted
    if region.budget is not None and present.any():
        a = region.row(region.budget)
        factor = _common_factor(problem, a, present)
        if factor:
            shift = factor * region.b[region.budget]
            part = np.outer(present, factor * a)
            C = C - (sparse.csr_array(part) if sparse.issparse(C) else part)
    if problem._shift:
        offset, shift = offset - problem._shift, shift + problem._shift
    if not factor and offset is problem.offset:
        return Centred(problem, problem)
    bounds = [
        replace(bound, rho=bound.rho - shift * criterion.total)
        for bound, criterion in zip(problem.subject_to, problem._bounds, strict=True)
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


def _total_weight(problem: Problem) -> float:
    """What the objective gains when every outcome rises by 1."""
    if problem._objective is not None:
        return problem._objective.total
    return problem._sign * float(problem._on_outcomes.sum())


def _common_factor(problem: Problem, a: Array, present: Array) -> float:
    """The k for which every row of C is nearly k * a where a is not zero, or 0."""
    used = a != 0
    factor = 0.0
    for rows in (np.flatnonzero(present)[:1], present):  # one row usually settles it
        block = problem.C[rows][:, used]
        factor = large_constant((block.toarray() if sparse.issparse(block) else block) / a[used])
        if not factor:
            break
    return factor
