"""Whether a bound in float32 can be trusted, where decisions have no bounds.

A reduced cost that is zero to rounding can hide a steep slope between nearly dependent columns,
such as the powers of a year, or a gentle one that goes on for ever, as in a near arbitrage. Float32
cannot tell these from columns that are exactly dependent, or from a ray that is exactly level. So
with any of them no bound is claimed.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._pdhg.preconditioning import generic_vector
from .audit import DeviceAudit, column_sizes, remote_sides, slope_rounding
from .divergence import along_ray
from .faces import Face, row_scales
from .model import DeviceModel
from .numerics import divide, dot, epsilon, least_squares, rounding

_MOST_COLUMNS = 500  # as in the audit


def _independent(model: DeviceModel, answer: DeviceAudit, units: Array) -> Array:
    """Whether the free columns are, in the terms and rows that the duals use."""
    prices = answer.prices
    active = (prices.rows > 0) | model.equality
    columns = jnp.where(jnp.logical_and(*remote_sides(model, answer.x, units)), units, 0)
    rows = row_scales(model, active, columns) ** 2
    weights = []
    for term in model.terms:
        length = dot(term.p, model.matrices[term.matrix].map(jnp.square).apply(columns**2))
        weights.append(divide(jnp.sign(prices.shares[term.owner] * term.mass) * term.p, length))

    def products(x: Array) -> Array:
        total = model.A.adjoint(rows * model.A.apply(x))
        for term, weight in zip(model.terms, weights, strict=True):
            C = model.matrices[term.matrix]
            total += C.adjoint(weight * C.apply(x))
        return columns * total

    gram = jax.lax.map(products, jnp.diag(columns))
    scales = divide(1, jnp.sqrt(jnp.diag(gram)))
    shift = jnp.where(scales > 0, -4 * rounding(units), jnp.ones_like(units))
    factor = jnp.linalg.cholesky(scales[:, None] * gram * scales[None] + jnp.diag(shift))
    return jnp.isfinite(factor).all()


def _has_level_ray(model: DeviceModel, answer: DeviceAudit, units: Array) -> Array:
    """Whether x can run off along a ray on which the objective's terms cancel, as in an arbitrage.

    Such a ray keeps every tie, but for those that the dual point only just holds. So it is sought
    in the null space of the face of a dual point that is pushed a little away from the centre.
    """
    x, prices, margin = answer.x, answer.prices, epsilon(units) ** 0.5
    down, up = remote_sides(model, x, units)
    flat = jnp.abs(model.slopes(prices, x)) <= slope_rounding(model, prices)[1]
    columns = jnp.where((down | up) & flat, units, 0)
    pairs = zip(model.terms, prices.points, strict=True)
    pushed = tuple(v + margin * (v - term.total * term.p) for term, v in pairs)
    face = Face(model, x, prices._replace(points=pushed), columns)
    probe = jnp.sign(columns) * generic_vector(model.size).astype(x.dtype)
    direction = columns * (probe - least_squares(face.apply, face.adjoint, face.apply(probe)))
    products = column_sizes(model, prices)[0]

    def level(ray: Array) -> Array:
        ray = jnp.where(jnp.where(ray > 0, up, down), ray, 0)
        rate, size, stray = along_ray(model, ray)
        size = jnp.minimum(size, dot(products, jnp.abs(ray)))  # no products, no rounding
        return (stray <= margin) & (jnp.abs(rate) < margin * size)

    return jax.vmap(level)(jnp.stack([direction, -direction])).any()


def unless_ill_posed(model: DeviceModel, answer: DeviceAudit, units: Array) -> DeviceAudit:
    if model.dtype != jnp.float32 or not model.region.signed:
        return answer
    doubted = _has_level_ray(model, answer, units)
    if model.size <= _MOST_COLUMNS:
        doubted |= ~_independent(model, answer, units)
    doubted &= jnp.isfinite(answer.value)
    if model.ridge is not None:
        doubted &= model.ridge == 0
    return answer._replace(
        bound=jnp.where(doubted, -jnp.inf, answer.bound),
        gap=jnp.where(doubted, jnp.inf, answer.gap),
        converged=answer.converged & ~doubted,
    )
