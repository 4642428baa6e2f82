"""The arrays that the compiled iteration reads, and its linear maps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._kernels.projection import Curve

Vector = Any  # NumPy on the host, JAX when traced


class Triplets(NamedTuple):
    """A sparse matrix, padded with zeros so that similar ones have the same shape."""

    rows: Vector
    columns: Vector
    values: Vector


class Block(NamedTuple):
    """One WOWA. Its dual variable is stored as the density v / p."""

    p: Vector
    curve: Curve
    sign: Vector
    limit: Vector
    step: Vector  # relative to the other blocks
    columns: Vector  # (q,) and...
    offset: Vector  # ...a scalar: the size of the terms that the WOWA sums


class Rows(NamedTuple):
    """The linear constraints other than the budget row."""

    A: Vector | Triplets
    b: Vector
    floor: Vector  # of each multiplier: -inf for an equality, 0 for an inequality
    step: Vector
    unit: Vector


class Budget(NamedTuple):
    """The equality a @ x = b that every iterate meets exactly."""

    a: Vector
    b: Vector


class Variables(NamedTuple):
    cost: Vector
    lower: Vector
    upper: Vector
    step: Vector
    to_outcomes: Vector  # y = C @ (to_outcomes * x) + offset, so a batch can share the user's C
    implied_lower: Vector
    implied_upper: Vector
    unit: Vector
    price: Vector


class Saddle(NamedTuple):
    """min over x, max over the duals, of the Lagrangian of a canonical problem."""

    C_transposed: Vector | Triplets  # XLA's products are fastest along the long axis
    offset: Vector
    variables: Variables
    objective: Block | None
    bounds: tuple[Block, ...]
    rows: Rows | None
    budget: Budget | None
    constant: Vector  # of the objective
    least_size: Vector  # of the objective; infinite when any feasible point will do

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.bounds if self.objective is None else (self.objective, *self.bounds)


class Point(NamedTuple):
    x: Vector
    densities: tuple[Vector, ...]  # one for each block; a bound's includes its multiplier
    u: Vector  # of the rows; None if there are none


def multiply(A: Vector | Triplets, x: jax.Array, size: int) -> jax.Array:
    if isinstance(A, Triplets):
        terms = A.values * x.at[A.columns].get(mode="promise_in_bounds")
        return jnp.zeros(size, x.dtype).at[A.rows].add(terms, mode="promise_in_bounds")
    return jnp.dot(A, x, precision="highest")


def multiply_transposed(A: Vector | Triplets, u: jax.Array, size: int) -> jax.Array:
    if isinstance(A, Triplets):
        return multiply(Triplets(A.columns, A.rows, A.values), u, size)
    return jnp.dot(u, A, precision="highest")


def outcomes(saddle: Saddle, x: jax.Array) -> jax.Array:
    scaled = saddle.variables.to_outcomes * x
    return multiply_transposed(saddle.C_transposed, scaled, saddle.offset.size) + saddle.offset


def reduced_costs(saddle: Saddle, point: Point) -> jax.Array:
    """The Lagrangian's gradient in x, without the budget row."""
    variables, q = saddle.variables, point.x.size
    gradient = variables.cost
    if saddle.blocks:
        on_y = outcome_prices(saddle, point)
        gradient += variables.to_outcomes * multiply(saddle.C_transposed, on_y, q)
    if saddle.rows is not None:
        gradient += multiply_transposed(saddle.rows.A, point.u, q)
    return gradient


def outcome_prices(saddle: Saddle, point: Point) -> Vector:
    pairs = zip(saddle.blocks, point.densities, strict=True)
    return sum(block.sign * block.p * density for block, density in pairs)
