"""The exact status and optimum of a statement. It uses no floating point and no HiGHS."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .model import Array, Rows
from .simplex import FAR, minimise, whole
from .statement import Comparison, Formula, Part, Statement

_MOST_PIECES = 1000  # of a denominator; each costs a linear program


class TooManyPieces(Exception):
    """Only an enumeration that would take too long could tell the status."""


class Answer(NamedTuple):
    status: str
    value: float = np.nan
    x: Array | None = None  # fractions; absurdly far out along a direction that changes nothing
    cause: str = ""  # a word that the solver's message must contain
    attained: bool = True  # a ratio may only approach its best value
    size: float = np.inf  # of a ratio: the least sum(abs(x)) of an optimal point


class ExactFormula:
    """A formula in whole numbers, at points ``(x * d, d)``."""

    def __init__(self, formula: Formula) -> None:
        self.parts, scales = [], [Fraction(formula.constant)]
        for part in formula.parts:
            matrix, below = whole(np.column_stack([part.matrix, part.offset]))
            (w, total), p = whole(part.w), part.p
            if part.kind == "wowa":
                w, p = (whole(shares)[0] for shares in part.shares)
                total = sum(w) * sum(p)
            self.parts.append((part.kind, matrix, w, p))
            scales.append(Fraction(part.factor) / (below * total))
        (self.constant, *self.factors), self.denominator = whole(np.array(scales, object))

    def tangent(self, point: Array) -> Array:
        """``denominator`` times the affine function that agrees with the formula near a point."""
        total = np.zeros(point.size, object)
        total[-1] = self.constant
        for factor, (kind, matrix, w, p) in zip(self.factors, self.parts, strict=True):
            if kind == "l1":
                w = np.where(matrix @ point < 0, -w, w)
            elif kind == "wowa":
                w = whole_weights(matrix @ point, w.tolist(), p.tolist())
            total += factor * (w @ matrix)
        return total

    def __call__(self, x: Array) -> Fraction:
        point, _ = whole(np.append(x, 1))
        return Fraction(int(self.tangent(point) @ point), self.denominator * point[-1])


def whole_weights(y: Array, w: list[int], p: list[int]) -> Array:
    """Equation (7), times ``sum(w) * sum(p)``."""
    omega, total, mass, before = np.zeros(y.size, object), sum(p), 0, 0
    heights, slopes = [0, *itertools.accumulate(w)], [*w, 0]
    for i in sorted(range(y.size), key=y.__getitem__, reverse=True):
        mass += p[i]
        k, rest = divmod(len(w) * mass, total)
        height = heights[k] * total + slopes[k] * rest
        omega[i], before = height - before, height
    return omega


def linear_pieces(part: Part) -> Iterator[tuple[Part, Array]]:
    """The part as a linear one, with the rows g for which it is so where ``g @ (x, 1) <= 0``."""
    affine = np.column_stack([part.matrix, part.offset])
    if part.kind == "l1":
        for signs in map(np.array, itertools.product((1, -1), repeat=len(affine))):
            yield replace(part, kind="linear", w=signs * part.w), -signs[:, None] * affine
        return
    w, p = (whole(shares)[0].tolist() for shares in part.shares)
    for order in map(list, itertools.permutations(range(len(affine)))):
        omega = whole_weights(-np.argsort(order), w, p) * Fraction(1, sum(w) * sum(p))
        yield replace(part, kind="linear", w=omega), np.diff(affine[order], axis=0)


def _inequalities(rows: Rows) -> Array:
    """The rows and the finite limits, each as a g with ``g @ (x, 1) <= 0``."""
    identity, split = np.eye(rows.lower.size), rows.equalities
    A = np.vstack([rows.A, -rows.A[:split], identity, -identity])
    b = np.concatenate([rows.b, -rows.b[:split], rows.upper, -rows.lower])
    finite = np.column_stack([A, -b])[np.isfinite(b)]
    return np.array([whole(row)[0] for row in finite], object).reshape(finite.shape)


def optimise(goal: Formula, sign: int, bounds: tuple[Comparison, ...], rows: Rows) -> Answer:
    """Over (t, x), minimise t subject to ``sign * goal <= t``."""
    objective, table = ExactFormula(goal.times(sign)), _inequalities(rows)
    excesses = [ExactFormula(bound.excess) for bound in bounds]
    lengths = np.abs(table[:, :-1]).sum(axis=1) + 1

    def separate(vertex: Array) -> Array | None:
        point = vertex[1:]
        misses = table @ point
        if (broken := np.flatnonzero(misses > 0)).size:
            worst = broken[np.argmax(misses[broken] // lengths[broken])]
            return np.concatenate([np.zeros(1, object), table[worst]])
        for formula in (*excesses, objective):
            on_t = -formula.denominator if formula is objective else 0
            cut = np.concatenate([np.array([on_t], object), formula.tangent(point)])
            if cut @ vertex > 0:
                return cut
        return None

    best = minimise(rows.lower.size + 1, separate, 1 + np.flatnonzero(rows.integer))
    if best is None:
        return Answer("infeasible")
    if best[0] < -math.isqrt(FAR):
        return Answer("unbounded")
    return Answer("optimal", float(sign * best[0]), np.array(best[1:], object))


def solve_exactly(statement: Statement) -> Answer:
    """The answer, rounded to float64 only at the end."""
    if statement.denominator:
        return solve_ratio(statement, [statement])
    return optimise(statement.objective, statement.sign, statement.bounds, statement.rows)


def solve_ratio(statement: Statement, cases: Iterable[Statement]) -> Answer:
    """The best ratio over the points of the convex ``cases`` whose denominator is positive."""
    denominator, sign = statement.denominator, statement.sign
    assert denominator is not None
    ratios = [
        _Ratio(case.objective, denominator, sign, case.bounds, rows)
        for case in cases
        for rows in _fixings(case.rows)
    ]
    name = "numerator" if sign < 0 and not denominator.linear else "denominator"
    promising = [ratio for ratio in ratios if ratio.can_be_positive(ratio.concave_side)]
    if not promising:
        feasible = any(ratio.can_be_positive(Formula(constant=1)) for ratio in ratios)
        return Answer("infeasible", cause=name if feasible else "")
    if name == "numerator":
        promising = [ratio for ratio in promising if ratio.has_both_sides_positive()]
        if not promising:
            return Answer("numerical_error", cause="denominator")

    values = []
    for ratio in promising:
        if (value := ratio.best_value()) is not None:
            values.append(value)
        elif sign > 0 and not denominator.linear:  # the numerator is negative at a point
            return Answer("numerical_error")
        else:
            return Answer("unbounded", cause="denominator")
    best = sign * min(sign * value for value in values)
    sizes = [r.least_size(best) for r, v in zip(promising, values, strict=True) if v == best]
    return Answer("optimal", float(best), attained=min(sizes) < np.inf, size=min(sizes))


class _Ratio(NamedTuple):
    """Minimise ``sign * numerator / denominator`` over a convex region."""

    numerator: Formula
    denominator: Formula
    sign: int
    bounds: tuple[Comparison, ...]
    rows: Rows

    @property
    def concave_side(self) -> Formula:
        """The side whose positive points form a convex set."""
        linear = self.denominator.linear
        return self.numerator if self.sign < 0 and not linear else self.denominator

    def can_be_positive(self, concave: Formula, *bounds: Comparison) -> bool:
        highest = optimise(concave, -1, (*self.bounds, *bounds), self.rows)
        return highest.status == "unbounded" or highest.value > 0

    def has_both_sides_positive(self) -> bool:
        """Given that the concave numerator is positive somewhere, and the denominator convex."""
        if not self.can_be_positive(self.numerator, Comparison(self.denominator, 1, Formula())):
            return True
        # The greatest value of a convex function is that of one of its linear pieces. They can
        # be many, so first look for a positive value at the ends of each axis.
        gain, below = Comparison(self.numerator, -1, Formula()), ExactFormula(self.denominator)
        for axis, side in itertools.product(np.eye(self.rows.lower.size), (1, -1)):
            goal = Formula((Part("linear", axis[None], np.zeros(1), np.ones(1)),))
            x = optimise(goal, side, (*self.bounds, gain), self.rows).x
            if x is not None and below(x) > 0:
                return True
        choices = [
            [part]
            if part.kind == "linear"
            else [piece for piece, _ in itertools.islice(linear_pieces(part), _MOST_PIECES + 1)]
            for part in self.denominator.parts
        ]
        if math.prod(map(len, choices)) > _MOST_PIECES:
            raise TooManyPieces
        pieces = (replace(self.denominator, parts=parts) for parts in itertools.product(*choices))
        return any(self.can_be_positive(piece, gain) for piece in pieces)

    def best_value(self) -> Fraction | None:
        """Attained or not, and None if there is no limit. Some point must count."""
        top, bottom = _homogeneous(self.numerator), _homogeneous(self.denominator)
        sides = (1, -1) if self.denominator.linear else (-self.sign,)
        unit = [Comparison(bottom, side, Formula(constant=1)) for side in sides]
        scaled = [Comparison(_homogeneous(bound.excess), 1, Formula()) for bound in self.bounds]
        x = optimise(top, self.sign, (*unit, *scaled), _cone(self.rows)).x
        return None if x is None else ExactFormula(top)(x)

    def least_size(self, best: Fraction) -> float:
        """The infimum of ``sum(abs(x))`` over the points that attain ``best``."""
        reaches = Comparison(
            self.numerator.times(Fraction(1)), self.sign, self.denominator.times(best)
        )
        if not self.can_be_positive(self.concave_side, reaches):
            return np.inf
        q, counts = self.rows.lower.size, Comparison(self.concave_side, -1, Formula())
        size = Formula((Part("l1", np.eye(q), np.zeros(q), np.ones(q)),))
        return optimise(size, 1, (*self.bounds, reaches, counts), self.rows).value


def _homogeneous(formula: Formula) -> Formula:
    """Charnes and Cooper's change of variables: ``s * formula(z / s)``, as a formula in (z, s)."""
    parts = [
        replace(part, matrix=np.column_stack([part.matrix, part.offset]), offset=0 * part.offset)
        for part in formula.parts
    ]
    last = np.eye(parts[0].matrix.shape[1])[-1:]
    return Formula((*parts, Part("linear", last, np.zeros(1), np.array([formula.constant]))))


def _cone(rows: Rows) -> Rows:
    """The (z, s) with s >= 0 and z / s in the region."""
    size = rows.lower.size
    b = np.concatenate([rows.b, rows.upper, -rows.lower])
    A = np.column_stack([np.vstack([rows.A, np.eye(size), -np.eye(size)]), -b])[np.isfinite(b)]
    lower, upper = np.append(np.full(size, -np.inf), 0), np.full(size + 1, np.inf)
    return Rows(A, np.zeros(len(A)), rows.equalities, lower, upper, np.zeros(size + 1, bool))


def _fixings(rows: Rows) -> list[Rows]:
    """The region once for each choice of the integer decisions, whose limits must be finite."""
    places, regions = np.flatnonzero(rows.integer), []
    for choice in itertools.product(*(np.arange(rows.lower[j], rows.upper[j] + 1) for j in places)):
        lower, upper = rows.lower.copy(), rows.upper.copy()
        lower[places] = upper[places] = choice
        regions.append(replace(rows, lower=lower, upper=upper))
    return regions
