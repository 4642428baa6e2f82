"""The equations that hold near an optimum: its ties, and its active bounds and rows.

They are ``B @ x = constant``. Their multipliers are the ways in which the dual point can move,
so one matrix serves to finish a dual point and to differentiate x.
"""

from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._kernels.projection import project
from .._kernels.projection_portable import find_segments
from .model import DeviceDuals, DeviceModel, DeviceTerm
from .numerics import divide, dot, epsilon

_INSIDE = 1e-3  # of an outcome's mass: far enough from its ends to be clear of a knot there


class Pools(NamedTuple):
    """The groups of outcomes that tie across a change of weight. v moves freely within each."""

    label: Array
    share: Array  # of its pool's mass
    tied: Array  # whether an outcome is in such a group

    def _totals(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.label, values.size)[self.label]

    def deviations(self, y: Array) -> Array:
        return y - self._totals(self.share * y)

    def transfers(self, v: Array) -> Array:
        """The transpose of ``deviations``."""
        return v - self.share * self._totals(v)


def _pools(term: DeviceTerm, v: Array, y: Array, reach: Array) -> Pools:
    """Those of the isotonic fit in a dual step from v. ``reach`` is the size of y's terms."""
    p, (knots, slopes), eps = term.p, term.curve, epsilon(y)
    z = divide(v, p) + divide(term.mass, reach) * (y - dot(p, y))
    order = jnp.argsort(jnp.where(p > 0, -z, jnp.inf)).astype(jnp.int32)
    density = project(z, p, term.curve, order)[0]
    z, density, sorted_p = z[order], density[order], p[order]
    size = jnp.abs(z) + jnp.abs(density)
    joined = jnp.abs(jnp.diff(z - density)) <= 4 * eps * (size[1:] + size[:-1])
    apart = jnp.pad(~(joined & (sorted_p[1:] > 0)), (1, 0))
    runs = jnp.cumsum(apart, dtype=jnp.int32)
    # Outcomes that tie where g is flat are not held together.
    ends = jnp.cumsum(sorted_p)
    first = slopes[find_segments(knots, ends - (1 - _INSIDE) * sorted_p)]
    last = slopes[find_segments(knots, ends - _INSIDE * sorted_p)]
    fall = jax.ops.segment_max(jnp.stack([first, -last], 1), runs, p.size).sum(1)
    label = jnp.zeros_like(runs).at[order].set(runs, unique_indices=True)
    share = divide(p, jax.ops.segment_sum(p, label, p.size)[label])
    steep = fall[label] > 64 * eps * jnp.abs(slopes).max()
    return Pools(label, share, steep & (share > 0) & (share < 1))


class Face:
    """B has rows near length 1. ``columns`` holds the variables' units, or 0 for a fixed one."""

    def __init__(self, model: DeviceModel, x: Array, prices: DeviceDuals, columns: Array) -> None:
        self._model, self._columns, self._prices = model, columns, prices
        self._gradients = model.gradients(prices.points)[1:]
        self._pools, scales = [], []
        for term, v, y in zip(model.terms, prices.points, model.outcomes(x), strict=True):
            C = model.matrices[term.matrix]
            reach = dot(term.p, C.map(jnp.abs).apply(jnp.abs(x)) + jnp.abs(term.offset))
            self._pools.append(pools := _pools(term, v, y, reach))
            p = jnp.where(pools.tied & (prices.shares[term.owner] > 0), term.p, 0)
            length = dot(p, C.map(jnp.square).apply(columns**2))
            scales.append(jnp.sqrt(divide(p * jnp.sign(p).sum(), length)))
        lengths = jnp.sum((self._gradients * columns[None]) ** 2, axis=1)
        scales.append(jnp.sqrt(divide(jnp.sign(prices.multipliers), lengths)))
        scales.append(row_scales(model, model.equality | (prices.rows > 0), columns))
        self._scales = jnp.concatenate(scales)
        self._cuts = list(accumulate(each.size for each in scales))[:-1]

    def residuals(self, outcomes: list[Array], constraints: Array, rows: Array) -> Array:
        """Of the equations, given the value of each term's outcomes, constraint and row."""
        ties = [pools.deviations(y) for pools, y in zip(self._pools, outcomes, strict=True)]
        return self._scales * jnp.concatenate([*ties, constraints, rows])

    def apply(self, move: Array) -> Array:
        x, model = self._columns * move, self._model
        constraints = jnp.sum(self._gradients * x[None], axis=1)
        return self.residuals(model.movements(x), constraints, model.A.apply(x))

    def _changes(self, weights: Array) -> tuple[list[Array], Array, Array]:
        *ties, multipliers, rows = jnp.split(self._scales * weights, self._cuts)
        return (
            [each.transfers(v) for each, v in zip(self._pools, ties, strict=True)],
            multipliers,
            rows,
        )

    def adjoint(self, weights: Array) -> Array:
        model, (points, multipliers, rows) = self._model, self._changes(weights)
        total = model.A.adjoint(rows) + jnp.sum(multipliers[:, None] * self._gradients, axis=0)
        for term, v in zip(model.terms, points, strict=True):
            total += term.side * model.matrices[term.matrix].adjoint(v)
        return self._columns * total

    def moved(self, weights: Array) -> DeviceDuals:
        """The dual point whose reduced costs differ by ``adjoint(weights)``."""
        old, (points, multipliers, rows) = self._prices, self._changes(weights)
        new = DeviceDuals((), old.multipliers + multipliers, without_noise(old.rows, rows))
        parts = zip(self._model.terms, old.points, points, strict=True)
        return new._replace(points=tuple(v + divide(dv, new.shares[t.owner]) for t, v, dv in parts))


def row_scales(model: DeviceModel, active: ArrayLike, columns: Array) -> Array:
    """What gives each active row a length of 1, and 0 for the others."""
    return jnp.where(active, divide(1, jnp.sqrt(model.A.map(jnp.square).apply(columns**2))), 0)


def without_noise(old: Array, change: Array) -> Array:
    """Their sum, or exactly 0 where they all but cancel."""
    new = old + change
    return jnp.where(jnp.abs(new) <= epsilon(new) ** 0.25 * jnp.abs(change), 0, new)
