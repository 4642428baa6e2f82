"""Divergence detection: signs that a member will never converge, and need not hold up its batch.

None is a proof, and none is reported: a mistake here can only cost an answer.
"""

import jax.numpy as jnp
from jax import Array

from .._kernels.projection import TracedBudgets, support
from .._kernels.projection_sets import Budgets
from .._pdhg.engine import Machine
from .._pdhg.estimate import measure_dual
from .._pdhg.saddle import Iterate, State
from .model import DeviceModel
from .numerics import divide, dot, epsilon, rounding, unsorted

_OUT_OF_REACH = 1e4  # times x's own size
_DECISIVE = 1e3  # a ray must improve the objective this many times faster than it strays


def budgets_fit(budgets: Budgets) -> Array:
    """Whether each budget meets the box, as the projection assumes."""
    lower, upper, a, _, _, b, floor, _ = budgets
    total = TracedBudgets(budgets).total

    def reaches(side: int) -> Array:
        ends = jnp.where(a == 0, 0, a * jnp.where(side * a > 0, lower, upper))
        return side * (total(ends) - b) <= rounding(b) * (total(jnp.abs(ends)) + jnp.abs(b))

    return (reaches(1) & (reaches(-1) | (floor == 0))).all()


def at_rest(now: Iterate, before: Iterate) -> Array:
    """Whether the iterates move by no more than rounding."""
    x, u = (
        jnp.abs(a - b).max(initial=0) <= 4 * rounding(a) * jnp.abs(a).max(initial=0)
        for a, b in zip(now, before, strict=True)
    )
    return x & u


def looks_infeasible(machine: Machine, state: State) -> Array:
    """Whether the constraints, weighted by the latest duals, leave no x within reach."""
    saddle, latest = machine.saddle, state.latest
    aimless = machine.like(saddle._replace(cost=0 * saddle.cost, constant=0 * saddle.constant))
    u = latest.u.at[saddle.structure.function_spans[0]].set(0)
    # The budgets' multipliers lag a step behind u, which is a long way once it has run off.
    x, tau = state.point.x, state.step_sizes.step / state.step_sizes.weight
    theta = machine.budgets.project(x - tau * aimless.reduced_costs(u), tau * latest.budgets)[1]
    ray = measure_dual(aimless, Iterate(x, u), state.hints._replace(budgets=theta / tau))
    size = dot(jnp.abs(saddle.metric * u), jnp.abs(saddle.offset))
    size += sum(jnp.abs(a * b) for a, b in zip(latest.multipliers, saddle.limits, strict=True))
    return ray.bound > _OUT_OF_REACH * ray.doubt + epsilon(u) ** 0.5 * size


def looks_unbounded(model: DeviceModel, drift: Array) -> Array:
    """Whether x drifts in a direction that improves the objective and that nothing stops."""
    ray = jnp.where(jnp.isinf(jnp.where(drift > 0, model.upper, model.lower)), drift, 0)
    (rate, size, stray), noise = along_ray(model, ray), epsilon(ray) ** 0.5
    return (stray <= noise) & (-rate > size * jnp.maximum(_DECISIVE * stray, noise))


def along_ray(model: DeviceModel, ray: Array) -> tuple[Array, Array, Array]:
    """Far along a ray: the objective's slope, the size of the terms that sum to it, and how fast
    the ray strays from a constraint or a row, relative to its terms."""
    pairs = list(zip(model.terms, model.movements(ray), strict=True))
    slopes = model.linear * ray[None]
    rates = model.by_function(
        slopes.sum(1), [support(y, term.p, term.curve, unsorted(y))[0] for term, y in pairs]
    )
    sizes = model.by_function(
        jnp.abs(slopes).sum(1), [term.mass * dot(term.p, jnp.abs(y)) for term, y in pairs]
    )
    rows = divide(model.A.apply(ray), model.A.map(jnp.abs).apply(jnp.abs(ray)))
    rows = jnp.where(model.equality, jnp.abs(rows), rows)
    return rates[0], sizes[0], jnp.concatenate([divide(rates, sizes)[1:], rows]).max(initial=0)
