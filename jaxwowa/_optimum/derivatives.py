"""Derivatives of the value and of x, from the conditions that hold at the optimum.

The value's is that of the Lagrangian with the points held still. For x, the optimum moves so that
the equations of its face keep holding and the Lagrangian's gradient stays 0. Neither needs the
iterates, so the memory does not grow with them.
"""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._kernels.projection_portable import find_segments
from .audit import DeviceAudit
from .faces import Face
from .model import DeviceModel, DeviceTerm
from .numerics import dot, least_squares
from .statement import ProblemData

_USABLE = 1e-3  # the gap and violation up to which a member that stopped early has derivatives


class _Conditions(NamedTuple):
    lagrangian: Array
    gradient: Array
    outcomes: list[Array]  # of each term
    constraints: Array
    rows: Array
    x: Array  # whose entries at a variable bound move with it
    y: Array


def _weights(term: DeviceTerm, y: Array) -> Array:
    """omega of (7) in the order of y, as a function of p and the weights."""
    if term.costs is not None:
        return jnp.where(y > 0, term.costs, 0)
    (knots, slopes), order = term.curve, jnp.argsort(-y)
    masses = jnp.pad(jnp.cumsum(term.p[order]), (1, 0))
    segment = find_segments(knots, masses)
    heights = jnp.pad(jnp.cumsum(slopes * jnp.diff(knots)), (1, 0))
    omega = jnp.diff(heights[segment] + slopes[segment] * (masses - knots[segment]))
    return jnp.zeros_like(omega).at[order].set(omega, unique_indices=True)


def _conditions(data: ProblemData, answer: DeviceAudit, below: Array, above: Array) -> _Conditions:
    model, prices = DeviceModel(data, iterating=False), answer.prices
    x = jnp.where(below, model.lower, jnp.where(above, model.upper, answer.x))
    outcomes, points = model.outcomes(x), []
    for term, v, y in zip(model.terms, prices.points, outcomes, strict=True):
        # The polytope moves with p and w. How its move is shared within a tie is immaterial.
        omega = _weights(term, lax.stop_gradient(y))
        points.append(v + (omega - lax.stop_gradient(omega)))
    linear = jnp.sum(model.linear * x[None], axis=1) + model.constants
    levels = model.by_function(linear, list(map(dot, points, outcomes)))
    rows = model.A.apply(x) - model.b
    lagrangian = dot(prices.shares, levels) + dot(prices.rows, rows)
    gradient = model.slopes(prices._replace(points=tuple(points)), x)
    if model.ridge is not None:
        lagrangian += model.ridge / 2 * dot(x, x)
    y = data.matrices[0].map(_finite).apply(x) + data.offset
    return _Conditions(lagrangian, gradient, outcomes, levels[1:], rows, x, y)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _nearest_on_face(face: Face, move: Array, residuals: Array) -> Array:
    """The point nearest to ``move`` with ``face.apply(point) = residuals``."""
    size = move.size

    def forward(_: Any, sides: Array) -> Array:
        move, residuals = sides[:size], sides[size:]
        step = least_squares(face.apply, face.adjoint, residuals - face.apply(move))
        return jnp.pad(move + step, (0, residuals.size))

    def backward(_: Any, sides: Array) -> Array:
        weights = least_squares(face.adjoint, face.apply, sides[:size])
        return jnp.concatenate([sides[:size] - face.adjoint(weights), weights])

    # This only tells JAX that the two maps are linear, and each the other's transpose. The matrix
    # would be needed for second derivatives, which are refused. The right side is one vector, as
    # JAX cannot transpose a solve in which one leaf is a tangent and another is constant.
    sides = jnp.concatenate([move, residuals])
    return lax.custom_linear_solve(lambda sides: sides, sides, forward, backward)[:size]


@jax.custom_jvp
def differentiable(data: ProblemData, answer: DeviceAudit) -> tuple[Array, Array, Array]:
    """The value, x and y of an answer, as functions of the data."""
    return answer.value, answer.x, data.matrices[0].apply(answer.x) + data.offset


def _tangents(primals: tuple[ProblemData, DeviceAudit], tangents: Any) -> Any:
    data, answer = first_order_only(primals[0]), primals[1]
    results = differentiable(data, answer)
    usable = answer.converged | (jnp.maximum(answer.gap, answer.violation) <= _USABLE)

    def masked(tangent: Array) -> Array:
        """A selection, unlike a product, stops NaN: on the way in for reverse mode, and on the
        way out for forward mode."""
        return jnp.where(usable, tangent, 0)

    model, x = DeviceModel(data, iterating=False), answer.x
    slopes = model.slopes(answer.prices, x)
    above = (x >= model.upper) & ((x > model.lower) | (slopes < 0))
    below = (x <= model.lower) & ~above

    leaves, structure = jax.tree.flatten(data)
    given = enumerate(jax.tree.leaves(tangents[0]))
    moving = {i: masked(tangent) for i, tangent in given if not isinstance(tangent, SymbolicZero)}

    def conditions(changed: dict[int, Array]) -> _Conditions:
        new = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return _conditions(jax.tree.unflatten(structure, new), answer, below, above)

    change = jax.jvp(conditions, ({i: leaves[i] for i in moving},), (moving,))[1]
    if data.ridge is None:
        dx, dy = (undefined_tangent(change.lagrangian, like) for like in results[1:])
    else:
        free = jnp.where(below | above, 0, jnp.ones_like(x))
        face = Face(model, x, answer.prices, free)
        residuals = face.residuals(change.outcomes, change.constraints, change.rows)
        move = _nearest_on_face(face, -free * change.gradient / data.ridge, -residuals)
        move *= jnp.where(data.ridge > 0, 1, jnp.full_like(x, jnp.nan))  # a traced ridge may be 0
        dx, dy = change.x + move, change.y + data.matrices[0].map(_finite).apply(move)
    return results, tuple(map(masked, (change.lagrangian, dx, dy)))


differentiable.defjvp(_tangents, symbolic_zeros=True)


def _not_a_number(tangent: Array) -> Array:
    return tangent * jnp.nan


def _refuse(*_: Any) -> NoReturn:
    raise ValueError(
        "x and y have no derivative without a ridge, since the optimum of a piecewise-linear "
        "problem jumps between vertices. Pass ridge > 0 to jw.optimum, or differentiate only "
        "`value` and put the rest through jax.lax.stop_gradient"
    )


# Forward mode computes every tangent, wanted or not, so there it can only give NaN. Reverse mode
# transposes an operation only if a cotangent reaches it.
_UNDEFINED = Primitive("x_has_no_derivative_without_a_ridge")
_UNDEFINED.def_impl(_not_a_number)
_UNDEFINED.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_UNDEFINED, mlir.lower_fun(_not_a_number, multiple_results=False))
batching.defvectorized(_UNDEFINED)
ad.deflinear2(_UNDEFINED, _refuse)


def undefined_tangent(source: Array, like: Array) -> Array:
    """A tangent for ``like`` that depends on the scalar tangent ``source``."""
    return jnp.broadcast_to(_UNDEFINED.bind(source), like.shape)


@jax.custom_jvp
def first_order_only(tree: Any) -> Any:
    """For the data inside a derivative's rule, whose own derivative would leave out x's moves."""
    return tree


@first_order_only.defjvp
def _second_order(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError("jw.optimum has first derivatives only; take differences of its gradient")
