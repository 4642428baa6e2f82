"""Restate a well-scaled model in awkward units, as a ``jw.Problem``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse

import jaxwowa as jw

from .model import Array, Model, Term
from .templates import Template


@dataclass(frozen=True)
class Disguise:
    """The new outcomes are ``outcomes * (y + constant)``, and the decisions ``x / columns``."""

    outcomes: float
    rows: Array
    columns: Array
    constant: float
    constant_in_C: bool  # possible where the decisions sum to 1; otherwise it is in the offset

    def plain_value(self, model: Model, value: float) -> float:
        """An objective value of the problem, in the model's units."""
        mass = model.objective.w.sum() if model.objective else model.on_y.sum()
        return float(value / self.outcomes - self.constant * mass)


def random_disguise(rng: Generator, shape: Template, model: Model) -> tuple[Disguise, set[str]]:
    """Half of the problems keep their units."""
    names = ["scaled C", "scaled rows", "scaled columns", "large constant"]
    choices = [[name] for name in names] + [names[:3]]
    features = set(choices[rng.integers(len(choices))] if rng.random() < 0.5 else [])

    def factors(name: str, size: int) -> Array:
        return 10.0 ** (rng.integers(-9, 10, size) * (name in features))

    has_budget = shape.region in ("simplex", "capped") and not shape.sparse
    constant = rng.choice([-1, 1]) * 10.0 ** rng.integers(3, 10) * ("large constant" in features)
    disguise = Disguise(
        float(factors("scaled C", 1)[0]),
        factors("scaled rows", model.rows.b.size),
        np.where(model.rows.integer, 1.0, factors("scaled columns", shape.q)),
        float(constant),
        has_budget and rng.random() < 0.5,
    )
    return disguise, features


def to_problem(model: Model, shape: Template, units: Disguise, store: Any = None) -> jw.Problem:
    """The model as a user would state it in those units."""
    store = store or (sparse.csr_array if shape.sparse else np.asarray)
    in_C = units.constant * units.constant_in_C
    offset = units.outcomes * (model.offset + (units.constant - in_C))
    objective: Any
    if model.objective:
        objective = _wowa(model.objective)
    else:
        on_x = model.on_x * units.columns * units.outcomes
        objective = jw.Linear(
            model.on_y if model.on_y.any() else None, on_x if on_x.any() else None
        )
    bounds = []
    for term in model.bounds:
        rho = units.outcomes * (term.rho + units.constant * term.w.sum())
        bounds.append(_wowa(term) <= rho if term.sign > 0 else _wowa(term) >= rho)

    rows, split = model.rows, model.rows.equalities
    A, b = units.rows[:, None] * rows.A * units.columns, units.rows * rows.b
    over: Any = jw.Polyhedron(
        A_eq=store(A[:split]) if split else None,
        b_eq=b[:split] if split else None,
        A_ub=store(A[split:]) if split < b.size else None,
        b_ub=b[split:] if split < b.size else None,
        lower=rows.lower / units.columns,
        upper=rows.upper / units.columns,
        integer=rows.integer if rows.integer.any() else None,
    )
    if shape.region == "simplex" and (A == 1).all():
        over = jw.Simplex()
    return jw.Problem(
        store(units.outcomes * (model.C + in_C) * units.columns),
        minimize=objective if model.sign > 0 else None,
        maximize=objective if model.sign < 0 else None,
        subject_to=bounds,
        over=over,
        offset=offset if offset.any() else None,
    )


def _wowa(term: Term) -> jw.Wowa:
    w = jw.Quantifier(term.knots[1:], np.cumsum(term.w)) if term.as_quantifier else term.w
    return jw.Wowa(w, term.p if np.ptp(term.p) else None, signed=term.signed)
