"""Ratios with small whole coefficients, whose sides change sign or vanish together.

Such data put zeros of both sides on vertices and along rays, which random real numbers never do.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .draws import pick, region
from .enumeration import enumerate_cases
from .model import Array, Rows
from .oracle import ExactFormula
from .statement import Formula, Holdings, Part, Statement
from .variations import ExactCase, traits

SIDES = ("any signs", "vanish together", "homogeneous", "nearly proportional", "positive below")
REGIONS = ("box", "orthant", "free", "half-open box", "budget", "zero sum", "rows")
# Each sums to a power of two. Otherwise the rounding of a weight would decide a tie.
_FALLING = ((1, 0), (3, 1), (1, 0, 0, 0), (1, 1, 0, 0), (4, 2, 1, 1))


def ratio(rng: Generator) -> ExactCase:
    """A ratio in one to four decisions."""
    q, sign = pick(rng, 1, 2, 2, 2, 3, 3, 4), pick(rng, 1, -1)
    C = _whole(rng, 3, pick(rng, 2, 4), q)
    sides, shape = pick(rng, *SIDES, "vanish together"), pick(rng, *REGIONS, "box", "box")
    search = pick(rng, "", "", "", "", "integer", "integer", "Count")
    rows, point = _region(rng, q, shape, integer=search == "integer")
    features = {sides, shape}

    def side(name: str, curvature: int, slopes: Array) -> Formula:
        parts = [Part("linear", np.eye(q), np.zeros(q), slopes, on_outcomes=False)]
        kind = pick(rng, "linear", "linear", "linear", "linear", "WOWA", "L1")
        features.add(f"{kind} {name}")
        if kind == "WOWA":
            w = np.array(pick(rng, *_FALLING))[::curvature]
            parts.append(Part("wowa", C, np.zeros(len(C)), w, np.ones(len(C), int)))
        elif kind == "L1":
            centre = pick(rng, point, _whole(rng, 1, q)) * (sides != "homogeneous")
            cost = rng.integers(1, 3, q) + 0.0
            parts.append(Part("l1", np.eye(q), -centre, cost, factor=curvature, on_outcomes=False))
        formula = Formula(tuple(parts[-pick(rng, 1, 2) :]))
        at_point = float(ExactFormula(formula)(point))
        constant = {"homogeneous": 0.0, "vanish together": -at_point}.get(sides)
        if sides == "positive below" and name == "denominator":
            constant = float(rng.integers(1, 7)) - at_point
        return replace(
            formula, constant=float(rng.integers(-3, 4)) if constant is None else constant
        )

    above, below = _whole(rng, 4, 2, q)
    if sides == "nearly proportional":
        above = pick(rng, 1, 1, 2, -1) * below + (rng.random(q) < 0.3)
    numerator, denominator = side("numerator", sign, above), side("denominator", -sign, below)
    holdings = None
    if search == "Count":
        holdings = Holdings(pick(rng, 0.0, 0.0, 1.0), 0, int(rng.integers(1, max(q, 2))))
        features.add("Count")
    statement = Statement(C, np.zeros(len(C)), sign, numerator, rows, np.ones(q), 1.0)
    statement = replace(
        statement, denominator=denominator, sparse=bool(rng.random() < 0.3), holdings=holdings
    )
    answer = enumerate_cases(statement)
    features.update(["not attained"] * (not answer.attained))
    return ExactCase(statement, answer, frozenset(features | traits(statement)))


def _whole(rng: Generator, most: int, *shape: int) -> Array:
    return rng.integers(-most, most + 1, shape) + 0.0


def _region(rng: Generator, q: int, shape: str, *, integer: bool) -> tuple[Rows, Array]:
    """A region, and a whole point in or near it that is often a vertex."""
    low = -rng.integers(0, 3, q) * (rng.random(q) < 0.6) + 0.0
    high = np.maximum(low + 1, rng.integers(0, 4, q))
    point = np.choose(pick(rng, rng.integers(0, 2, q), rng.integers(0, 3, q)), [low, high, 0 * low])
    open_below, open_above = {
        "box": (0, 0),
        "orthant": (0, 1),
        "free": (1, 1),
        "zero sum": (0.9, 0.9),
        "budget": (0.5, 0.9),
    }.get(shape, (0.4, 0.4))
    if shape == "orthant":
        point, high, low = point - low, high - low, 0 * low
    # The oracle enumerates the integer decisions, so they keep their limits.
    whole = (np.arange(q) < rng.integers(1, min(q, 3) + 1)) & integer
    lower = np.where(~whole & (rng.random(q) < open_below), -np.inf, low)
    upper = np.where(~whole & (rng.random(q) < open_above), np.inf, high)
    A, b, equalities = np.zeros((0, q)), np.zeros(0), 0
    if shape in ("budget", "zero sum"):
        A, b, equalities = np.ones((1, q)), np.full(1, float(shape == "budget")), 1
        point[-1] += b[0] - point.sum()
    elif shape == "rows":
        A, equalities = _whole(rng, 3, pick(rng, 1, 2, 3), q), int(q > 1 and rng.random() < 0.3)
        b = A @ point + rng.choice([0, 0, 1, 2, 3, -1], len(A))
    equal, at_most = (A[:equalities], b[:equalities]), (A[equalities:], b[equalities:])
    return region(q, equal=equal, at_most=at_most, lower=lower, upper=upper, integer=whole), point
