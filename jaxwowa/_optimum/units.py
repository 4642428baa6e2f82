"""The units of ``_pdhg/preconditioning.py``, chosen on the device, and the budgets in those
units."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels.projection import TracedBudgets
from .._kernels.projection_sets import Budgets
from .._pdhg.preconditioning import generic_vector
from .matrices import DeviceMatrix
from .model import DeviceModel
from .numerics import divide, dot, epsilon, varying

_BALANCING_PASSES = 12
_POWER_STEPS = 2
_OUTCOME_LOAD = 5.0  # how many rows a term counts as, in the step of a typical variable
_LEAST_COLUMN = 1e-4  # as a share of the typical column's load

Gram = Callable[[Array], Array]  # x -> K'K x for one part of K


def _typical(values: Array) -> Array:
    """The geometric mean of the positive ones, or 1."""
    logs = jnp.log(jnp.where(values > 0, values, 1))
    return jnp.exp(divide(logs.sum(), jnp.sign(values).sum()))


def _balanced(rows: DeviceMatrix, counts: Array, lengths: Sequence[Array], like: Array) -> Array:
    """Units in which the mean nonzero entry of each row and column is 1, whatever the user's were.

    This is Sinkhorn's iteration, in which each term's column ``lengths`` count as one more row.
    """
    magnitudes, pattern = rows.map(jnp.abs), rows.map(lambda a: jnp.sign(jnp.abs(a)))
    entries = sum(map(jnp.sign, lengths), pattern.adjoint(jnp.ones_like(counts)))

    def improve(_: Array, x: Array) -> Array:
        sums = magnitudes.adjoint(divide(counts, magnitudes.apply(x)))
        for each in lengths:
            sums += each * divide(jnp.sign(each).sum(), dot(each, x))
        return divide(entries, sums, 1)

    x = lax.fori_loop(0, _BALANCING_PASSES, improve, varying(jnp.ones_like(like), like))
    return x / _typical(x)


def diagonal_units(
    model: DeviceModel, rows: DeviceMatrix, dualised: Array
) -> tuple[Array, Array, list[Array]]:
    """Units of x, and factors of the rows (0 unless ``dualised``) and of the terms' outcomes."""
    squares, couplings = [], []
    for term in model.terms:
        C = model.matrices[term.matrix]
        squares.append(square := C.map(jnp.square).adjoint(term.p))
        if term.owner == 0:  # its dual points have a fixed sum, so the mean does not couple
            square = jnp.maximum(square - C.adjoint(term.p) ** 2, 64 * epsilon(square) * square)
        couplings.append(square)

    x, magnitudes = jnp.ones_like(model.lower), rows.map(jnp.abs)
    counts = rows.map(lambda a: jnp.sign(jnp.abs(a))).apply(x)
    if not model.region.simplex:  # shares of 1 are their own best units
        x = _balanced(rows, counts, [jnp.sqrt(each) for each in squares], model.lower)
    row_units = jnp.where(dualised, divide(counts, magnitudes.apply(x), 1), 0)
    load = x * magnitudes.adjoint(row_units)
    for square in couplings:
        load += _OUTCOME_LOAD * square * x**2 / _typical(square * x**2)
    x *= lax.rsqrt(jnp.maximum(load, _LEAST_COLUMN * _typical(load)))
    term_units = [divide(1, jnp.sqrt(dot(square, x**2)), 1) for square in couplings]
    return x, row_units * lax.rsqrt(jnp.maximum(counts, 1)), term_units


def scaled_budgets(model: DeviceModel, x: Array) -> tuple[Budgets, Array]:
    """The set in the units ``x``, and what each row was multiplied by: 0 unless it is a budget."""
    (chosen, members, starts, row), count = model.region.budgets, model.b.size
    chosen = jnp.pad(chosen, (0, count - chosen.size))
    starts = jnp.pad(starts, (0, max(count, 1) + 1 - starts.size), mode="edge")
    scales = jnp.where(chosen, divide(1, jnp.sqrt(model.A.map(jnp.square).apply(x**2))), 0)
    # An equality is turned so that its variables mostly add to it, as those of a simplex do.
    scales = jnp.where(model.equality & (model.A.apply(x) < 0), -scales, scales)
    a, spare = x * model.A.adjoint(scales), (0, int(not count))
    floor = jnp.asarray(np.pad(np.where(model.equality, -np.inf, 0), spare), model.dtype)
    b = jnp.pad(scales * model.b, spare)
    return Budgets(model.lower / x, model.upper / x, a, members, starts, b, floor, row), scales


def along_budgets(budgets: Budgets, move: Array) -> Array:
    """The part of a move that keeps the equalities."""
    across = jnp.where(budgets.floor < 0, TracedBudgets(budgets).total(budgets.a * move), 0)
    return move - across[budgets.row] * budgets.a


def block_factors(grams: Sequence[Gram], budgets: Budgets) -> list[Array]:
    """What gives each block of K a norm of 1, and then the whole."""
    shares = [1 / _squared_norm(gram, budgets) for gram in grams]
    if len(grams) > 1:
        pairs = list(zip(shares, grams, strict=True))
        whole = _squared_norm(lambda x: sum((s * gram(x) for s, gram in pairs), 0 * x), budgets)
        shares = [share / whole for share in shares]
    return [jnp.sqrt(share) for share in shares]


def _squared_norm(gram: Gram, budgets: Budgets) -> Array:
    """Power iteration. It errs low, and the iteration shortens its step if that matters."""

    def step(_: Array, x: Array) -> Array:
        return along_budgets(budgets, gram(divide(x, jnp.sqrt(dot(x, x)))))

    x = along_budgets(budgets, jnp.asarray(generic_vector(budgets.a.size).astype(budgets.a.dtype)))
    x = lax.fori_loop(0, _POWER_STEPS, step, x)
    norm = jnp.sqrt(dot(x, x))
    return jnp.where(norm > 16 * epsilon(x), 1.1 * norm, 1)
