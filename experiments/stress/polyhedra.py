"""Problems whose difficulty lies in the polyhedron: sparse, degenerate and badly scaled.

No solver gives the reference. A point, multipliers and reduced costs are chosen first. One more row
then takes up what they leave of a subgradient, so that the optimality conditions hold.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .disguise import Disguise, to_problem
from .draws import pick, region
from .generator import Case
from .large import kink
from .model import Array, Model, Term
from .reference import Reference
from .templates import Template

_SIZES = ((12, 20), (30, 40), (30, 90), (80, 120), (150, 200))  # rows and decisions
_TAILS = ("no tails", "no tails", "tails in A", "tails in C", "tails in both")


def polyhedral(seed: int, variant: int = 0) -> tuple[Case, Reference]:
    """Problem number ``seed`` and its answer. The variants of a seed have one shape."""
    rng = np.random.default_rng([5, seed])
    (r, q), m, tails = pick(rng, *_SIZES), pick(rng, 4, 12, 40), pick(rng, *_TAILS)
    equalities, sign = int(r * pick(rng, 0, 0.3, 0.8)), pick(rng, 1, -1)
    weights, bounded = pick(rng, "CVaR", "linear w"), rng.random() < 0.3
    degenerate, scaled, stored_sparse = rng.random(3) < (0.6, 0.4, 0.7)

    rng = np.random.default_rng([6, seed, variant])
    x = rng.uniform(0.2, 2, q) * (rng.random(q) < (0.3 if degenerate else 0.7))
    x[0] = 1
    A = _sparse(rng, r, x, whole=degenerate, tails=tails in ("tails in A", "tails in both"))
    C = _sparse(rng, m, x, whole=False, tails=tails in ("tails in C", "tails in both"))
    if degenerate and equalities > 2:
        A[2] = A[0] + A[1]
    # At a degenerate optimum, rows and variable bounds are met that have no multiplier.
    met = (np.arange(r) < equalities) | (rng.random(r) < 0.5)
    u = met * rng.uniform(0.1, 1, r) * (rng.random(r) > 0.3 * degenerate)
    u[:equalities] *= rng.choice([-1, 1], equalities)
    costs = (x == 0) * rng.uniform(0.05, 1, q) * (rng.random(q) > 0.3 * degenerate)
    b = A @ x + ~met * rng.uniform(0.1, 1, r)

    falling = np.arange(m, 0.0, -1) if weights == "linear w" else np.eye(1, 4)[0]
    knots, p = np.linspace(0, 1, falling.size + 1), np.full(m, 1 / m)
    risk = Term(knots, (falling / falling.sum())[::sign], p, sign)
    y, v = kink(rng, risk, C @ x, max(m // 4, 2))
    slope = costs - u @ A - sign * v @ C  # what the optimality conditions still lack
    if not bounded:
        A, b = np.vstack([A, slope]), np.append(b, slope @ x)
    equal, at_most = (A[:equalities], b[:equalities]), (A[equalities:], b[equalities:])
    upper = np.where(rng.random(q) < 0.5, np.inf, 5.0)
    rows = region(q, equal=equal, at_most=at_most, upper=upper)
    model = Model(C, y - C @ x, sign, risk, np.zeros(m), np.zeros(q), (), rows)
    if bounded:
        model = replace(
            model, objective=None, on_x=sign * slope, bounds=(replace(risk, rho=risk(y)),)
        )

    n = falling.size
    shape = Template(seed, "general", m, q, None if bounded else n, (n,) * bounded, stored_sparse)
    by_row, by_column = (10.0 ** (scaled * rng.integers(-4, 5, size)) for size in (b.size, q))
    units = Disguise(1.0, by_row, by_column, 0.0, False)
    marks = {"degenerate": degenerate, "scaled": scaled, "bound": bounded, "sparse": stored_sparse}
    features = {f"{r} x {q}", weights, tails, *(name for name, has in marks.items() if has)}
    case = Case(seed, shape, model, units, to_problem(model, shape, units), frozenset(features))
    return case, Reference("optimal", model.value(x), x)


def _sparse(rng: Generator, height: int, x: Array, *, whole: bool, tails: bool) -> Array:
    """A few ordinary entries in each row. Tails fill the rest with sizes down to 1e-300."""
    shape = height, x.size
    values = rng.choice([-2.0, -1, 1, 1], shape) if whole else rng.normal(size=shape)
    A = values * (rng.random(shape) < 4 / x.size)
    if not tails:
        return A
    # A row of tails alone at x would turn on differences of 1e-300, which no float64 point shows.
    A[np.arange(height), rng.choice(np.flatnonzero(x), height)] = 1
    # All of them at 1e-300, spread evenly over the decades, or decaying as a Gaussian does.
    decades = 1 + 299 * rng.random(shape) ** pick(rng, 0, 1, 2)
    return np.where(A != 0, A, 10.0**-decades * (rng.random(shape) < pick(rng, 0.1, 1)))
