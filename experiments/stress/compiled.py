"""Problems for ``jw.optimum``, which compiles for seconds. They have one of four shapes."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .draws import pick, region, short
from .oracle import ExactFormula, solve_exactly
from .statement import Comparison, Formula, Part, Statement
from .variations import ExactCase, traits

FLOAT32 = "long-short tail"  # the shape that optimum takes in float32
_SHAPES = {"simplex": (12, 5), FLOAT32: (40, 6), "bounded sum": (10, 4), "open rows": (6, 4)}


def compiled(rng: Generator) -> ExactCase:
    """Within a shape only numbers vary, and float32 holds C exactly."""
    shape = pick(rng, *_SHAPES)
    (m, q), sign = _SHAPES[shape], 1 if shape == "bounded sum" else -1
    C, offset = short(rng.normal(0.1, 1, (m, q))), short(rng.normal(size=m) / 4)
    if shape != FLOAT32 and rng.random() < 0.2:
        C, offset = C.round(), offset.round() + 0.5
    w, p = np.cumsum(rng.integers(1, 9, m))[::-sign], rng.permutation(m) + rng.integers(1, 20)
    if shape == FLOAT32:
        w, p, offset = 1 * (np.arange(8) == 7), np.ones(m, int), np.zeros(m)
    risk = Formula((Part("wowa", C, offset, w, p),))
    budget, x = (np.ones(q), 1), rng.dirichlet(np.full(q, 2.0))
    A = short(rng.normal(size=(2, q)))
    at_most = A, short(A @ x + rng.uniform(-0.3, 0.8, 2))
    rows = {
        "simplex": region(q, equal=budget),
        FLOAT32: region(q, equal=budget, lower=-np.inf),
        "bounded sum": region(q, equal=budget, at_most=at_most, lower=-0.5, upper=1),
        "open rows": region(q, at_most=at_most),
    }[shape]
    statement = Statement(C, offset, sign, risk, rows, np.ones(q), 1.0)
    if shape == "bounded sum":
        mean = Part("linear", C, offset, p / p.sum())
        cost = short(rng.uniform(0.05, 0.5, q))
        turnover = Part("l1", np.eye(q), -short(x), cost, on_outcomes=False)
        rho = Formula(constant=float(ExactFormula(risk)(x)) + rng.uniform(-0.3, 0.2))
        bounds = (Comparison(risk, 1, rho),)
        statement = replace(statement, objective=Formula((mean, turnover)), bounds=bounds)
    return ExactCase(
        statement, solve_exactly(statement), frozenset({shape, "fixed shape"} | traits(statement))
    )
