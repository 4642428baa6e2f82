"""Everything that the iteration carries from one step to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .measure import Dual, Primal
from .saddle import Point, Vector

CHECK_EVERY = 10  # iterations between measurements; one costs about as much as an iteration or two


class Hints(NamedTuple):
    """What the projections found last time, to start from next time."""

    orders: tuple[Vector, ...]
    multipliers: tuple[Vector, ...]
    budget: Vector


class State(NamedTuple):
    point: Point
    anchor: Point  # where this epoch began
    anchored: Vector
    hints: Hints
    weight: Vector  # sqrt(dual step / primal step)
    step: Vector  # sqrt(dual step * primal step)
    ceiling: Vector  # of the step, since it last proved too long
    iterations: Vector
    epoch: Vector  # iterations since the last restart
    first_error: Vector  # the fixed-point error at that restart
    last_error: Vector
    primal: Primal  # the best so far
    dual: Dual
    latest: Dual  # if the problem is infeasible, this runs off along a ray
    error: Vector  # of the best pair


def choose(condition: Vector, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
