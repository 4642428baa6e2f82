"""Drive the first-order iteration to a verdict without leaving the device.

The inner loop is the solver's own steps and checks. The outer one does what ``SmoothedRun`` does
on the host: it asks for an audit, tightens its tolerance if that refuses, and detects divergence.
"""

from copy import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._kernels.projection import TracedBudgets
from .._kernels.projection_sets import Budgets
from .._pdhg.compiled import TRACED
from .._pdhg.engine import Machine
from .._pdhg.saddle import Iterate, State
from .._pdhg.step import check, take_steps
from .audit import DeviceAudit, cleaned, judge, polished
from .dependence import unless_ill_posed
from .divergence import at_rest, budgets_fit, looks_infeasible, looks_unbounded
from .model import DeviceDuals, DeviceModel
from .numerics import dot, epsilon, repeat_while, rounding
from .saddle import DeviceSaddle

STEPS_PER_CHECK = 10  # the same for every member of a batch, so that none waits for another
_FIRST_LOOK = 320  # iterations, after which the looks come each time that they have doubled
_MARGIN = 0.5  # the loop's estimate must be this share of tol before the audit is asked
_AIM_LOWER = 0.1
_MOST_REFUSALS = 12
_STALLED = 0.5  # an error that keeps this share from one look to the next may never reach 0

_ENGINE = TRACED._replace(products=lambda A: (A.apply, A.adjoint))


class _RidgeBudgets(TracedBudgets):
    """The primal step with a ridge: a projection in units that the ridge's curvature stretches."""

    def __init__(self, budgets: Budgets, curvature: Array) -> None:
        self._stretch = stretch = jnp.sqrt(1 + curvature)
        self._box = lower, upper = budgets.lower, budgets.upper
        self._inner = budgets._replace(
            lower=lower * stretch, upper=upper * stretch, a=budgets.a / stretch
        )
        super().__init__(self._inner)

    def project(self, z: Array, theta: Array) -> tuple[Array, Array]:
        x, theta = super().project(z / self._stretch, theta)
        inside = jnp.where(x >= self._inner.upper, self._box[1], x / self._stretch)
        return jnp.where(x <= self._inner.lower, self._box[0], inside), theta


def _block(machine: Machine, ridge: Array | None, state: State, count: int) -> State:
    if ridge is None:
        return check(machine, take_steps(machine, state, count))
    saddle, stepping = machine.saddle, copy(machine)
    stepping.budgets = _RidgeBudgets(
        saddle.budgets, state.step_sizes.step / state.step_sizes.weight * ridge
    )
    steps = take_steps(stepping, state, count)
    # The ridge lies above its tangent at x, so the estimates of the linear case hold for that.
    # Their gap is of first order in x's error, which makes x as accurate as the value.
    slope = ridge * steps.image.x
    constant = saddle.constant - dot(slope, steps.image.x) / 2
    return check(machine.like(saddle._replace(cost=saddle.cost + slope, constant=constant)), steps)


class _Progress(NamedTuple):
    state: State
    answer: DeviceAudit
    target: Array  # of the loop's estimate
    refusals: Array
    look: Array  # the iterations at which to take stock next
    seen: Iterate  # the anchor at the last look
    seen_error: Array
    over: Array


def solve_on_device(
    model: DeviceModel,
    start: tuple[Array | None, DeviceDuals | None],
    tol: Array,
    limit: Array,
    *,
    count: int,
    polish: bool,
) -> tuple[DeviceAudit, Array]:
    """The last pair that was judged, and the iterations. Each check follows ``count`` steps."""
    scaled = DeviceSaddle(model, tol)
    machine, like = Machine(_ENGINE, scaled.saddle), model.lower
    units = scaled.x_units * scaled.saddle.extent.unit
    endless = scaled.size / epsilon(like) ** 2

    def sound(state: State) -> Array:
        return (jnp.abs(state.point.x).max() < endless) & (state.iterations + count <= limit)

    def finished(state: State) -> DeviceAudit:
        x, prices = scaled.point(state.primal.x), scaled.prices(state.dual)
        if model.b.size > model.region.simplex:
            x = cleaned(model, x, prices, units)
        return judge(model, x, polished(model, x, prices, units) if polish else prices, tol)

    def one_round(course: _Progress) -> _Progress:
        def going(state: State) -> Array:
            # Under vmap a member that is over still comes here, and must not hold up the others.
            waiting = ~(state.error <= course.target) & (state.iterations < course.look)
            return ~course.over & waiting & sound(state)

        state = repeat_while(
            going, lambda state: _block(machine, scaled.ridge, state, count), course.state, like
        )
        answer, reached = finished(state), state.error <= course.target
        looking = state.iterations >= course.look
        stalled = looking & ~(state.error < _STALLED * course.seen_error)
        hopeless = stalled & (at_rest(state.anchor, course.seen) | (state.error <= rounding(like)))
        if model.dualised or len(model.has_linear) > 1:
            hopeless |= looking & looks_infeasible(machine, state)
        if not model.region.simplex and model.ridge is None:
            drift = scaled.x_units * (state.anchor.x - course.seen.x)
            hopeless |= looking & looks_unbounded(model, drift)
        over = answer.converged & (reached | stalled) | hopeless | ~sound(state)

        seen, seen_error, look = TRACED.choose(
            looking,
            (state.anchor, state.error, 2 * state.iterations),
            (course.seen, course.seen_error, course.look),
        )
        target = jnp.where(reached, _AIM_LOWER * course.target, course.target)
        refusals = course.refusals + reached.astype(jnp.int32)
        over |= refusals > _MOST_REFUSALS
        return _Progress(
            _doubted(state, reached), answer, target, refusals, look, seen, seen_error, over
        )

    state = scaled.first_state(*start)
    nothing = jnp.full((), jnp.nan, model.dtype)
    x, prices = jax.tree.map(lambda a: nothing * a, (state.point.x, scaled.prices(state.dual)))
    answer = DeviceAudit(x, prices, nothing, nothing, nothing, nothing, jnp.bool(False))
    look, possible = jnp.int32(_FIRST_LOOK), model.valid & budgets_fit(scaled.saddle.budgets)
    course = _Progress(
        state, answer, _MARGIN * tol, 0 * look, look, state.anchor, state.error, ~possible
    )
    course = repeat_while(lambda course: ~course.over, one_round, course, like)
    answer = unless_ill_posed(model, course.answer, units) if polish else course.answer
    return answer, course.state.iterations


def _doubted(state: State, refused: Array) -> State:
    """Forget the best pair if its figures have just proved unreliable."""

    def worst(figure: Array) -> Array:
        return jnp.where(refused, jnp.inf, figure)

    primal, dual = state.primal, state.dual
    return state._replace(
        primal=primal._replace(violation=worst(primal.violation), breach=worst(primal.breach)),
        dual=dual._replace(doubt=worst(dual.doubt)),
        error=worst(state.error),
    )
