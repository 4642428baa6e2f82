"""Problems large enough for the barrier start, working sets and screening, with a planted optimum.

No solver gives the reference. A point x and a subgradient there are chosen first. Then a number is
added to each column of C, which moves all outcomes alike, so that the optimality conditions hold.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .disguise import Disguise, to_problem
from .draws import pick, region
from .generator import Case
from .model import Array, Model, Rows, Term
from .reference import Reference
from .templates import Template

_SIZES = ((20_000, 14), (20_000, 14), (5_000, 30), (2_000, 60), (3_000, 8), (300, 400))
_WEIGHTS = ("CVaR", "CVaR", "two tails", "linear w", "max-min")


def planted(seed: int, variant: int = 0) -> tuple[Case, Reference]:
    """Problem number ``seed`` and its answer. The variants of a seed have one shape."""
    rng = np.random.default_rng([3, seed])
    (m, q), weights = pick(rng, *_SIZES), pick(rng, *_WEIGHTS)
    kind = pick(rng, "simplex", "simplex", "capped", "long-short" if m > q else "simplex")
    sign, bounded, decaying = pick(rng, 1, -1), rng.random() < 0.3, rng.random() < 0.3
    if weights == "max-min":  # the first stage of leximin
        sign, bounded, decaying = -1, False, False
    n = {"linear w": pick(rng, 50, m), "max-min": m}.get(weights, 20)

    rng, rank = np.random.default_rng([4, seed, variant]), np.arange(n)
    falling = (
        n - rank
        if weights == "linear w"
        else (rank == 0) + (weights == "two tails") * (rank < 5) * 0.25
    )
    p = np.geomspace(0.05 if decaying else 1, 1, m)
    risk = Term(np.linspace(0, 1, n + 1), (falling / falling.sum())[::sign], p / p.sum(), sign)
    rows, x, reduced_costs = _point(rng, q, kind)
    C = (rng.standard_t(5, (m, q)) + rng.normal(size=(m, 1))) * rng.uniform(0.3, 1, q)
    ties = min(int((reduced_costs == 0).sum()), m // 4)
    y, v = kink(rng, risk, C @ x, ties)
    C += (y - C @ x)[:, None]  # as the decisions sum to 1
    if bounded:  # the Lagrangian, scaled so that its weights sum to 1
        share = rng.uniform(0.05, 0.5)
        v = share * v + (1 - share) * risk.p
    C += sign * reduced_costs - v @ C + sign * rng.uniform(0.2, 1)

    model = Model(C, np.zeros(m), sign, risk, np.zeros(m), np.zeros(q), (), rows)
    if bounded:
        model = replace(
            model, objective=None, on_y=risk.p, bounds=(replace(risk, rho=risk(C @ x)),)
        )
    shape = Template(seed, kind, m, q, None if bounded else n, (n,) * bounded, False)
    units = Disguise(pick(rng, 1.0, 0.02), np.ones(1), np.ones(q), 0.0, False)
    features = {f"{m} x {q}", weights, kind, "bound" if bounded else "WOWA objective"}
    case = Case(seed, shape, model, units, to_problem(model, shape, units), frozenset(features))
    return case, Reference("optimal", model.value(x), x)


def _point(rng: Generator, q: int, kind: str) -> tuple[Rows, Array, Array]:
    """A region with a budget, a point, and reduced costs that hold the point at its limits."""
    held = rng.permutation(q) < (q if kind == "long-short" else rng.integers(3, min(q, 30)))
    x = held * rng.uniform(-0.3 if kind == "long-short" else 0.1, 1, q)
    x = (x + held * 0.2) / (x + held * 0.2).sum()
    cap = np.sort(x)[-2] if kind == "capped" else np.inf
    if kind == "capped":
        total = np.minimum(x, cap).sum()
        x, cap = np.minimum(x, cap) / total, cap / total
    rows = region(q, equal=(np.ones(q), 1), lower=-np.inf if kind == "long-short" else 0, upper=cap)
    return rows, x, 10 ** rng.uniform(-3, -0.5, q) * (1.0 * ~held - (x == cap))


def kink(rng: Generator, risk: Term, y: Array, ties: int) -> tuple[Array, Array]:
    """y with ``ties`` outcomes tied across a breakpoint, as at a vertex, and a subgradient."""
    order = np.argsort(-y)
    knot = risk.knots[1 + rng.choice(np.flatnonzero(np.diff(risk.w)))]
    middle = np.searchsorted(np.cumsum(risk.p[order]), knot)
    first = int(np.clip(middle - ties // 2, 0, y.size - ties))
    y, v, draws = y.copy(), np.zeros(y.size), 4 * ties
    y[order[first : first + ties]] = y[order[first]]
    for _ in range(draws):
        rng.shuffle(order[first : first + ties])
        v += risk.weights(order) / draws
    return y, v
