"""The audit on the device: finish a point and a dual point, and measure what they prove.

The loop's own estimate guesses at sizes, and a guess can accept nonsense. Here, as in ``_audit``,
every size is taken at the point, and the heuristics only propose what is then measured.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._audit.audit import FLOOR
from .._kernels.projection import project, support
from .faces import Face, row_scales, without_noise
from .matrices import accurate_residual
from .model import DeviceDuals, DeviceModel
from .numerics import divide, dot, epsilon, least_squares, repeat_while, rounding, unsorted

_REMOTE = 100.0  # a variable bound so many times further away than x is large is as good as none
_CANCELLATION = 1e4  # products larger than this many times the constants cancel among themselves


class DeviceAudit(NamedTuple):
    """A pair of points and their figures, for a minimisation."""

    x: Array
    prices: DeviceDuals
    value: Array
    bound: Array
    gap: Array
    violation: Array
    converged: Array


def cleaned(model: DeviceModel, x: Array, prices: DeviceDuals, units: Array) -> Array:
    """Move x onto its active rows. A point that is only near them may beat every feasible one."""
    # A row whose terms should all be 0 is broken by any noise in them.
    noise = jnp.abs(x) <= rounding(x) * units * jnp.abs(x / units).max()
    x = jnp.clip(jnp.where(noise, 0, x), model.lower, model.upper)
    excess = accurate_residual(model.A, x, model.b)
    columns = jnp.where((model.lower < x) & (x < model.upper) & ~noise, units, 0)
    scales = row_scales(model, model.equality | (prices.rows > 0) | (excess > 0), columns)
    move = least_squares(
        lambda z: scales * model.A.apply(columns * z),
        lambda u: columns * model.A.adjoint(scales * u),
        -scales * excess,
        epsilon(x) / 16 * jnp.abs(x / units).max(),
    )
    return jnp.clip(without_noise(x, columns * move), model.lower, model.upper)


def remote_sides(model: DeviceModel, x: Array, units: Array) -> tuple[Array, Array]:
    """Where the lower bound is as good as none, and where the upper is."""
    far = _REMOTE * units * (1 + jnp.abs(x / units).max())
    return x - model.lower > far, model.upper - x > far


def polished(model: DeviceModel, x: Array, prices: DeviceDuals, units: Array) -> DeviceDuals:
    """Move the dual point within its face until no reduced cost points at a remote variable bound.

    An active-set method: the reduced costs of the basic variables are set to zero, and then also
    any that this leaves pointing the wrong way, for as long as those equations can all hold.
    """
    reduced, (down, up) = model.slopes(prices, x), remote_sides(model, x, units)
    likely, most = slope_rounding(model, prices)
    enough = epsilon(x) / 16 * (units * most).mean() / rounding(x)

    def solve(carry: tuple[DeviceDuals, Array, Array]) -> tuple[DeviceDuals, Array, Array]:
        active = carry[1]
        columns = jnp.where(active, units, 0)
        face = Face(model, x, prices, columns)
        moved = face.moved(least_squares(face.adjoint, face.apply, -columns * reduced, enough))
        slopes = model.slopes(moved, x)
        wrong = jnp.where(jnp.where(slopes > 0, down, up), jnp.abs(slopes), 0)
        entering = (wrong > likely) & ~active
        return moved, active | entering, entering.any() & ~(active & (wrong > most)).any()

    basic = (down | up) & (model.lower < x) & (x < model.upper)
    return repeat_while(lambda carry: carry[2], solve, (prices, basic, (down | up).any()), x)[0]


def column_sizes(model: DeviceModel, prices: DeviceDuals) -> Array:
    """The magnitudes that are summed to give each function's gradient."""
    pairs = zip(model.terms, prices.points, strict=True)
    parts = [model.matrices[term.matrix].map(jnp.abs).adjoint(jnp.abs(v)) for term, v in pairs]
    return model.by_function(jnp.abs(model.linear), parts)


def slope_rounding(model: DeviceModel, prices: DeviceDuals) -> tuple[Array, Array]:
    """The error that rounding is likely to leave in each reduced cost, and the most that it can.

    They differ in the share of the rows. Their multipliers can be far larger than the objective,
    so that a slope within the worst case is still worth more than ``tol``.
    """
    own = jnp.sum(prices.shares[:, None] * column_sizes(model, prices), axis=0)
    of_rows = model.A.map(jnp.abs).adjoint(jnp.abs(prices.rows))
    return rounding(own) * own + epsilon(own) * of_rows, rounding(own) * (own + of_rows)


def _admissible(model: DeviceModel, x: Array, prices: DeviceDuals) -> DeviceDuals:
    """With the signs right and each v in its polytope, any dual point gives a bound."""
    points = []
    for term, v in zip(model.terms, prices.points, strict=True):
        density = project(divide(v, term.p), term.p, term.curve, unsorted(v))[0]
        # At x = 0 the value has no products to hide rounding, so what should be 0 must be so.
        noise = jnp.where(x.any(), 0, rounding(v) * term.mass)
        points.append(term.p * jnp.where(jnp.abs(density) <= noise, 0, density))
    rows = jnp.where(model.equality, prices.rows, prices.rows.clip(0))
    prices = DeviceDuals(tuple(points), prices.multipliers.clip(0), rows)
    if not model.region.simplex:
        return prices
    prices = prices._replace(rows=rows.at[0].set(0))
    return prices._replace(rows=rows.at[0].set(-model.slopes(prices, x).min()))


def _descent(model: DeviceModel, x: Array, prices: DeviceDuals, at_zero: Array) -> Array:
    """How far the Lagrangian falls from x over the box.

    A slope that may be rounding is followed only as far as x is large, whatever the variable bounds
    are.
    """
    slopes = model.slopes(prices, x)
    falls = slopes * (x - jnp.where(slopes > 0, model.lower, model.upper))
    likely, most = slope_rounding(model, prices)
    flat = jnp.abs(slopes) <= most
    if model.ridge is not None:
        # A ridge turns a slope's rounding into its square, which only an optimum of 0 notices.
        flat &= at_zero | (model.ridge == 0)
        step = jnp.clip(divide(slopes, model.ridge), x - model.upper, x - model.lower)
        falls = jnp.where(model.ridge > 0, (slopes - model.ridge / 2 * step) * step, falls)
    nearby = (jnp.abs(slopes) - likely).clip(0) * jnp.abs(x)
    return jnp.where(flat, nearby, falls).sum()


def judge(model: DeviceModel, x: Array, prices: DeviceDuals, tol: Array) -> DeviceAudit:
    prices, noise = _admissible(model, x, prices), rounding(x)
    values, minorants, spreads, offsets = [], [], [], []
    for term, v, y in zip(model.terms, prices.points, model.outcomes(x), strict=True):
        minorants.append(dot(v, y))
        v = jnp.abs(v)
        values.append(support(y, term.p, term.curve, unsorted(y))[0])
        spreads.append(dot(v, jnp.abs(y - divide(dot(v, y), v.sum()))))
        offsets.append(dot(v, jnp.abs(term.offset)))
    ridge = jnp.zeros_like(model.constants)
    if model.ridge is not None:
        ridge = ridge.at[0].set(model.ridge / 2 * dot(x, x))
    linear = jnp.sum(model.linear * x[None], axis=1) + model.constants + ridge
    levels, spread = model.by_function(linear, values), model.by_function(0 * linear, spreads)

    constants = model.by_function(jnp.abs(model.constants) + ridge, offsets)
    sizes = jnp.sum(column_sizes(model, prices) * jnp.abs(x)[None], axis=1) + constants
    zeros = noise * jnp.where(constants > 0, jnp.minimum(sizes, _CANCELLATION * constants), sizes)

    excess = (levels - zeros)[1:].clip(0)
    limits = jnp.maximum(jnp.maximum(jnp.abs(model.constants), FLOOR * spread), zeros)[1:]
    residual = accurate_residual(model.A, x, model.b)
    activity = model.A.map(jnp.abs).apply(jnp.abs(x))
    rows = jnp.where(model.equality, jnp.abs(residual), residual)
    rows = (rows - noise * (activity + jnp.abs(model.b))).clip(0)
    broken = jnp.concatenate([excess, rows])
    against = jnp.concatenate([limits, jnp.maximum(jnp.abs(model.b), FLOOR * activity)])
    violation = jnp.where(broken == 0, 0, broken / against).max(initial=0)

    value, of_rows = levels[0], dot(prices.rows, residual)
    at_zero = jnp.abs(value) <= zeros[0]
    # The bound starts from the Lagrangian at x. There the rows enter by their residuals, and not
    # by their multipliers times their products, which can be far larger than the value.
    lagrangian = dot(prices.shares, model.by_function(linear, minorants)) + of_rows
    bound = lagrangian - _descent(model, x, prices, at_zero)
    summed = dot(prices.shares, sizes)
    windfall = dot(prices.multipliers, excess) + dot(jnp.abs(prices.rows), rows) + of_rows.clip(0)
    distance = jnp.abs(value - bound) + windfall + epsilon(x) * summed
    # A value next to 0 has no relative error, so the gap closes when it is down to rounding.
    summed += dot(jnp.abs(prices.rows), activity + jnp.abs(model.b))
    zero = jnp.where(at_zero, noise * summed, zeros[0])
    gap = jnp.where(distance == 0, 0, distance / jnp.maximum(jnp.abs(value), zero / tol))
    converged = (gap <= tol) & (violation <= tol) & (rows == 0).all() & jnp.isfinite(value)
    return DeviceAudit(x, prices, value, bound, gap, violation, converged)
