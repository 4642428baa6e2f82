"""Random sums, multiples, comparisons and ratios of terms, on data of about unit size."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .draws import importance, pick, region, short, wowa
from .model import Array, Rows
from .oracle import ExactFormula, TooManyPieces, solve_exactly
from .statement import Comparison, Formula, Part, Statement
from .variations import ExactCase, traits


def expression(rng: Generator) -> ExactCase:
    """A problem that uses the whole language of objectives and bounds."""
    m, q = int(rng.integers(3, 11)), int(rng.integers(2, 6))
    C = short(rng.normal(0.1, 1, (m, q)))
    offset = short(rng.normal(size=m)) * (rng.random() < 0.4)
    sign, is_ratio = pick(rng, 1, -1), rng.random() < 0.4
    rows, x, kind = _region(rng, q, bounded=is_ratio)
    features = {kind}

    def formula(curvature: int, most: int = 3) -> Formula:
        count = rng.integers(1, most + 1)
        return Formula(tuple(_part(rng, C, offset, curvature, features) for _ in range(count)))

    def through(drawn: Formula, level: float) -> Formula:
        """With the constant that gives it this level at x."""
        return replace(drawn, constant=level - float(ExactFormula(drawn)(x)))

    bounds = []
    for _ in range(pick(rng, 0, 0, 1, 1, 2)):
        side = pick(rng, 1, -1)
        left, right = formula(side, 2), formula(-side, 1) if rng.random() < 0.3 else Formula()
        slack = 10 ** rng.uniform(-2, 0) if rng.random() < 0.9 else -rng.uniform(0.5, 4)
        level = float(ExactFormula(left)(x)) + side * slack
        bounds.append(Comparison(left, side, through(right, level)))
        features.add("expression against expression" if right.parts else "bound")
        features.update(["bounded sum"] * (len(left.parts) > 1))

    objective, denominator = formula(sign), None
    if is_ratio:
        denominator = formula(-sign * (rng.random() < 0.7), 2)
        # The convex side is mostly kept well above zero, or few ratios would have an optimum.
        convex, concave = rng.uniform(0.5, 8), rng.uniform(-0.7, 2)
        objective = through(objective, convex - 2 if sign > 0 else concave)
        denominator = through(denominator, concave if sign > 0 else convex)
        features.add("ratio")
    elif rng.random() < 0.4:
        objective = replace(objective, constant=float(rng.normal()))
    statement = Statement(
        C, offset, sign, objective, rows, np.ones(q), 1.0, tuple(bounds), denominator
    )
    statement = replace(statement, sparse=bool(rng.random() < 0.3))
    try:
        answer = solve_exactly(statement)
    except TooManyPieces:
        return expression(rng)
    return ExactCase(statement, answer, frozenset(features | traits(statement)))


def _part(rng: Generator, C: Array, offset: Array, curvature: int, features: set[str]) -> Part:
    """A multiple of a term: convex if ``curvature`` is 1, concave if -1, and linear if 0."""
    m, q = C.shape
    curved = ["Wowa", "Wowa", "Wowa(of=)", "L1"] if curvature else []
    kind, size = pick(rng, "Linear(y=)", "Linear(x=)", *curved), pick(rng, 1.0, 0.5, 0.3, 2.0)
    features.add(kind)
    side = pick(rng, 1, -1)
    if kind == "Linear(y=)":
        p = importance(rng, m)
        return Part("linear", C, offset, p / p.sum(), factor=side * size)
    if kind == "Linear(x=)":
        cost: Array = rng.normal(size=(q,))
        return Part("linear", np.eye(q), np.zeros(q), cost, factor=side * size, on_outcomes=False)
    if kind == "L1":
        centre = short(rng.uniform(-0.3, 0.6, q)) * (rng.random() < 0.6)
        cost = pick(rng, np.ones(q), np.full(q, 0.01), rng.permutation(q) / 8)
        return Part("l1", np.eye(q), -centre, cost, factor=curvature * size, on_outcomes=False)
    if kind == "Wowa(of=)":
        C = pick(rng, C, *[short(rng.normal(size=(rng.integers(2, 9), q)))] * 3)
        offset = short(rng.normal(size=len(C))) * (rng.random() < 0.5)
    term = wowa(rng, C, offset, side)
    return replace(term, factor=curvature * side * size, on_outcomes=kind == "Wowa")


def _region(rng: Generator, q: int, *, bounded: bool) -> tuple[Rows, Array, str]:
    """A region, a point in it, and the name of its kind."""
    closed = ["simplex", "simplex", "long-short box", "box and rows", "some integers"]
    kind = pick(rng, *closed, *([] if bounded else ["long-short", "orthant"]))
    x, budget = rng.dirichlet(np.full(q, 2.0)), (np.ones(q), 1)
    if kind == "simplex":
        return region(q, equal=budget), x, kind
    if kind == "orthant":
        return region(q), x, kind
    if kind in ("long-short", "long-short box"):
        cap = np.inf if kind == "long-short" else 1.0
        return region(q, equal=budget, lower=-cap / 2, upper=cap), x, kind
    integer = (np.arange(q) < rng.integers(1, 3 if bounded else q + 1)) & (kind == "some integers")
    x = np.where(integer, rng.integers(0, 2, q), x)
    A = short(rng.normal(size=(2, q)))
    rows = A, A @ x + rng.uniform(0.05, 0.8, 2)
    lower = -rng.integers(0, 2, q)
    return region(q, at_most=rows, lower=lower, upper=1, integer=integer), x, kind
