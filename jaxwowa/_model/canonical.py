"""The one form that solvers see: a minimisation, with decreasing weights, in balanced units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .arrays import Array, Matrix
from .audit import Audit, audit, proves_infeasible, proves_unbounded
from .criteria import Linear
from .problem import Criterion, Problem
from .regions import Region
from .scaling import Scales, balance
from .solution import Duals


@dataclass(frozen=True)
class Term:
    """f(y) = WOWA(sign * y) for a decreasing generation function, with sum |w| = 1 (or 0)."""

    sign: int
    knots: Array  # (n + 1,), from 0 to 1
    slopes: Array  # (n,), never increasing
    noise: Array  # (n,): how much of each slope may be rounding
    p: Array  # (m,), sums to 1, may hold zeros
    limit: float  # of a bound; 0 for the objective

    @cached_property
    def breakpoints(self) -> tuple[Array, Array]:
        """Levels and weights w' of (18), without those whose w' is zero up to rounding.

        f(y) = sum_k w'_k L(sign * y, p, level_k). The last level is always 1, where L is the
        mean; only its w' may be zero or negative.
        """
        distinct = -np.diff(self.slopes) > self.noise[1:] + self.noise[:-1]
        starts = np.flatnonzero(np.concatenate([[True], distinct]))
        widths = np.diff(self.knots)
        slopes = np.add.reduceat(self.slopes * widths, starts) / np.add.reduceat(widths, starts)
        return np.append(self.knots[starts[1:]], 1.0), slopes - np.append(slopes[1:], 0.0)

    def nearest(self, v: Array) -> Array:
        """The dual point nearest to v in the norm with weights 1/p: mends a rough one."""
        from scipy.optimize import isotonic_regression  # slow to import, and seldom needed

        present = np.flatnonzero(self.p > 0)
        density = np.nan_to_num(v[present] / self.p[present]).clip(self.slopes[-1], self.slopes[0])
        order = np.argsort(-density)
        index, density = present[order], density[order]
        p = self.p[index]
        values = np.cumsum(np.append(0.0, self.slopes * np.diff(self.knots)), dtype=np.longdouble)
        levels = np.cumsum(np.append(0.0, p), dtype=np.longdouble)
        omega = np.diff(np.interp(levels.astype(float), self.knots, values.astype(float)))
        fit = isotonic_regression(density - omega / p, weights=p, increasing=False).x
        mended = np.zeros_like(self.p)
        mended[index] = p * (density - fit)
        return mended


@dataclass(frozen=True)
class Canonical:
    """Minimise ``cost @ x + objective(y)`` subject to ``bound(y) <= bound.limit`` for each bound,
    with ``y = C @ x + offset`` and x in ``region``. Either cost is zero or objective is None.

    Solvers work wholly in these units. Their Duals are those of this minimisation: each v
    multiplies ``term.sign * y``. The methods below judge their answers on ``problem`` itself.
    """

    problem: Problem
    scales: Scales
    offset: Array
    cost: Array
    objective: Term | None
    bounds: tuple[Term, ...]
    region: Region

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.bounds if self.objective is None else (self.objective, *self.bounds)

    @cached_property
    def C(self) -> Matrix:
        """A scaled copy. Rows whose p is 0 in every term play no part, and may be huge."""
        return _scaled(self.problem.C, 1 / self.scales.y, self.scales.x)

    def restore_x(self, x: Array) -> Array:
        region = self.problem._region
        return np.clip(x * self.scales.x, region.lower, region.upper) + 0.0

    def restore_value(self, value: Array | float) -> Array | float:
        return self.problem._sign * (value * self.scales.objective + self.problem._constant)

    def restore_duals(self, duals: Duals) -> Duals:
        scales, problem = self.scales, self.problem
        masses = np.array([bound.mass or 1.0 for bound in problem._bounds])
        rows = scales.objective / scales.rows
        return Duals(
            duals.objective * (0.0 if problem._objective is None else problem._objective.mass),
            duals.bounds * masses[:, None],
            duals.multipliers * scales.objective / (scales.y * masses),
            duals.equalities * rows[: self.region.equalities],
            duals.inequalities * rows[self.region.equalities :],
        )

    def adopt_duals(self, duals: Duals) -> Duals:
        """The inverse of ``restore_duals``."""
        ones = Duals(*(np.ones_like(part) for part in vars(duals).values()))
        factors = vars(self.restore_duals(ones)).values()
        pairs = zip(vars(duals).values(), factors, strict=True)
        return Duals(*(part / np.where(factor > 0, factor, 1) for part, factor in pairs))

    def audit(self, x: Array, duals: Duals, tol: float) -> Audit:
        return audit(self.problem, self.restore_x(x), self.restore_duals(duals), tol=tol)

    def proves_infeasible(self, duals: Duals) -> bool:
        return proves_infeasible(self.problem, self.restore_duals(duals))

    def proves_unbounded(self, ray: Array) -> bool:
        return proves_unbounded(self.problem, ray * self.scales.x)

    def pack_duals(self, points: Sequence[Array] | Array, multipliers: Array, rows: Array) -> Duals:
        """Duals from a v and a multiplier for each of ``terms``, and a multiplier for each row."""
        m, first, equalities = (
            self.offset.size,
            int(self.objective is not None),
            self.region.equalities,
        )
        return Duals(
            points[0] if first else np.zeros(m),
            np.reshape(points[first:], (-1, m)),
            multipliers[first:],
            rows[:equalities],
            rows[equalities:].clip(0),
        )

    def dual_points(self, duals: Duals) -> list[Array]:
        """The v of each of ``terms``."""
        return [duals.objective] * (self.objective is not None) + list(duals.bounds)

    def no_duals(self) -> Duals:
        """Duals of the right shapes, all NaN."""
        m, count, region = self.offset.size, len(self.bounds), self.region
        shapes = (m, (count, m), count, region.equalities, region.b.size - region.equalities)
        return Duals(*(np.full(shape, np.nan) for shape in shapes))

    def without_objective(self) -> "Canonical":
        """The search for any feasible point, in the same units."""
        nothing = np.zeros_like(self.cost)
        old = self.problem
        problem = Problem(
            old.C,
            minimize=Linear(x=nothing),
            subject_to=old.subject_to,
            over=old.over,
            offset=old.offset,
        )
        return replace(self, problem=problem, cost=nothing, objective=None)


def canonical(problem: Problem, scales: Scales | None = None) -> Canonical:
    scales, old = scales or balance(problem), problem._region
    region = Region(
        _scaled(old.A, 1 / scales.rows[:, None], scales.x),
        old.b / scales.rows,
        old.equalities,
        old.lower / scales.x,
        old.upper / scales.x,
        old.integer,
    )
    return Canonical(
        problem,
        scales,
        problem.offset / scales.y,
        problem._cost * scales.x / scales.objective,
        None if problem._objective is None else _term(problem._objective, scales),
        tuple(_term(bound, scales) for bound in problem._bounds),
        region,
    )


def _scaled(A: Matrix, rows: Array | float, columns: Array) -> Matrix:
    if sparse.issparse(A):
        return sparse.csr_array(A.multiply(columns[None]).multiply(rows)) if A.nnz else A
    scaled = A * columns
    scaled *= rows
    return scaled


def _term(criterion: Criterion, scales: Scales) -> Term:
    knots, slopes, noise = criterion.steps
    mass = criterion.mass or 1.0
    limit = (criterion.limit or 0.0) / (mass * scales.y)
    return Term(criterion.sign, knots, slopes / mass, noise / mass, criterion.p, limit)
