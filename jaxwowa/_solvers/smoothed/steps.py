"""Diagonal preconditioning: a step size for each variable, each row and each WOWA.

The coupling matrix K stacks the rows and, for each WOWA, sqrt(p) * C. The iteration is stable if
K, scaled on both sides by the roots of the steps, has a norm of at most 1.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Array, column_moment
from ..._model.canonical import Canonical
from ..._model.regions import Entries

_POWER_STEPS = 2
_OUTCOME_LOAD = 5.0  # how many rows a WOWA counts as, in the step of a typical variable
_LEAST_COLUMN = 1e-4  # as a share of the typical column's squared norm

Gram = Callable[[Array], Array]  # x -> K'K x for one part of K


class Steps(NamedTuple):
    x: Array
    rows: Array
    terms: list[float]


def choose_steps(form: Canonical, rows: Entries, count: int, budget: Array | None) -> Steps:
    """``rows`` has ``count`` rows. Moves along ``budget`` never happen, so they are left out."""
    C, q = form.problem.C, form.cost.size
    scale = form.scales.x / form.scales.y
    i, j, a = rows

    grams, squares = [], []
    for term in form.terms:
        # The objective's dual has a fixed sum, so only deviations from the mean couple.
        centred = term is form.objective
        square = column_moment(C, term.p, np.square)
        if centred:
            square = np.maximum(square - (term.p @ C) ** 2, 1e-12 * square)
        squares.append(square * scale**2)
        grams.append(_outcome_gram(form, term.p, scale, centred))

    row_steps = 1 / _nonzero(np.bincount(i, np.abs(a), count))
    load = np.bincount(j, np.abs(a), q).astype(float)
    for square in squares:
        load += _OUTCOME_LOAD * square / _typical(square)
    x_steps = 1 / np.maximum(load, _LEAST_COLUMN * _typical(load))

    def row_gram(x: Array) -> Array:
        return np.bincount(j, a * (row_steps * np.bincount(i, a * x[j], count))[i], q)

    if a.size:
        grams.append(row_gram)
    root = np.sqrt(x_steps)
    normal = None if budget is None else root * budget / np.linalg.norm(root * budget)
    shares = [1 / _squared_norm(gram, root, normal) for gram in grams]
    if len(grams) > 1:
        pairs = list(zip(shares, grams, strict=True))
        total = _squared_norm(lambda x: np.sum([s * gram(x) for s, gram in pairs], 0), root, normal)
        shares = [share / total for share in shares]
    return Steps(x_steps, row_steps * (shares[-1] if a.size else 1), shares[: len(form.terms)])


def _outcome_gram(form: Canonical, p: Array, scale: Array, centred: bool) -> Gram:
    C = form.problem.C

    def gram(x: Array) -> Array:
        y = C @ (scale * x)
        return scale * ((p * (y - p @ y if centred else y)) @ C)

    return gram


def _nonzero(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)


def _typical(values: Array) -> float:
    values = np.sort(values[values > 0])
    return float(values[values.size // 2]) if values.size else 1.0


@lru_cache(maxsize=8)
def _generic_vector(size: int) -> Array:
    return np.random.default_rng(0).standard_normal(size)


def _squared_norm(gram: Gram, root: Array, normal: Array | None) -> float:
    """Power iteration. It errs low, and the iteration shortens its step if that matters."""
    x, norm = _generic_vector(root.size), 1.0
    for k in range(_POWER_STEPS + 1):
        if k:
            x = root * gram(root * (x / norm))
        if normal is not None:
            x = x - (normal @ x) * normal
        norm = float(np.sqrt(x @ x))
        if not norm > 1e-12:
            return 1.0
    return norm * 1.1
