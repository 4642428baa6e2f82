"""One random problem for each seed."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

import jaxwowa as jw

from .disguise import Disguise, random_disguise, to_problem
from .model import Array, Model, Term
from .reference import solve_reference
from .regions import contradict, pattern, random_matrix, random_region
from .templates import OPEN_REGIONS, Template, template
from .terms import random_term


@dataclass(frozen=True)
class Case:
    seed: int
    template: Template
    twin: Model  # the same problem with data of about unit size
    disguise: Disguise
    problem: jw.Problem
    features: frozenset[str]


def generate(seed: int) -> Case:
    """Problem number ``seed``. Its status is whatever the reference finds it to be."""
    shape, rng = template(seed), np.random.default_rng([2, seed])
    m, q = shape.m, shape.q
    ties, sign = bool(rng.random() < 0.3), int(rng.choice([-1, 1]))
    features = {shape.region, "minimise" if sign > 0 else "maximise", f"{len(shape.bounds)} bounds"}
    features |= {"sparse" if shape.sparse else "dense", *["ties"] * ties}

    def term(n: int, direction: int) -> Term:
        # With exact zeros on an open region, a tiny p can leave a ray that gains 1e-12 a unit,
        # which no reference in floating point can tell from a bounded problem.
        tiny_p = not (shape.region in OPEN_REGIONS and (ties or shape.sparse))
        drawn, its_features = random_term(rng, m, n, direction, tiny_p=tiny_p)
        features.update(its_features)
        return drawn

    rows, x = random_region(rng, shape, ties=ties)
    C = _outcome_matrix(rng, shape, ties=ties)
    offset = rng.normal(size=m) * (rng.random() < (0.8 if shape.region in OPEN_REGIONS else 0.4))
    objective = None if shape.objective is None else term(shape.objective, sign)
    uses_y, uses_x = [(1, 0), (0, 1), (1, 1)][rng.integers(3)] if objective is None else (0, 0)
    on_y, on_x = uses_y * rng.dirichlet(np.ones(m)), uses_x * rng.normal(size=q)
    bounds = tuple(term(n, int(rng.choice([-1, 1]))) for n in shape.bounds)
    model = Model(
        C, np.round(offset) if ties else offset, sign, objective, on_y, on_x, bounds, rows
    )

    infeasible = rng.random() < 0.15
    if infeasible and rows.b.size > 1 and (not bounds or rng.random() < 0.4):
        model = _set_levels(rng, model, x, unreachable=False)
        model = replace(model, rows=contradict(rng, rows))
    else:
        model = _set_levels(rng, model, x, unreachable=infeasible)

    disguise, scalings = random_disguise(rng, shape, model)
    features |= scalings | {"WOWA objective" if objective else "linear objective"}
    features |= {"offset"} if model.offset.any() else set()
    problem = to_problem(model, shape, disguise)
    return Case(seed, shape, model, disguise, problem, frozenset(features))


def _outcome_matrix(rng: Generator, shape: Template, *, ties: bool) -> Array:
    C = random_matrix(rng, pattern(shape, shape.m), whole=ties)
    if shape.sparse:
        return C
    if ties:
        C[-1], C[:, -1] = C[0], C[:, 0]
    elif rng.random() < 0.5:
        # Like returns: a common factor, and columns with their own means and spreads.
        C = (C + rng.normal(size=(shape.m, 1))) * rng.uniform(0.3, 1, shape.q)
        C += rng.normal(0, 0.2, shape.q)
    return C


def _set_levels(rng: Generator, model: Model, x: Array, *, unreachable: bool) -> Model:
    """Choose each rho so that x is feasible, or else put the first beyond every point's reach."""
    if not model.bounds:
        return model
    first = model.bounds[0]
    best = None
    if unreachable or (rng.random() < 0.4 and not model.rows.integer.any()):
        best = solve_reference(replace(model, sign=first.sign, objective=first, bounds=())).x
    if best is not None:
        x = best + (x - best) * rng.uniform(0.02, 0.5)  # so that the first bound is a tight one
    y = model.outcomes(x)
    bounds = [replace(b, rho=b(y) + b.sign * 10 ** rng.uniform(-3, -0.5)) for b in model.bounds]
    if unreachable and best is not None:
        rho = first(model.outcomes(best)) - first.sign * 10 ** rng.uniform(-3, 0)
        bounds[0] = replace(first, rho=rho)
    return replace(model, bounds=tuple(bounds))
