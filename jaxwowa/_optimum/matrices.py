"""Matrices whose entries may be traced, behind one small interface."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.projection_sparse import CompressedRows, multiply

Entrywise = Callable[[Array], Array]  # must take 0 to 0


class DeviceMatrix(Protocol):
    def apply(self, x: Array) -> Array: ...

    def adjoint(self, v: Array) -> Array: ...

    def map(self, function: Entrywise) -> "DeviceMatrix": ...


class DenseMatrix(NamedTuple):
    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def apply(self, x: Array) -> Array:
        return jnp.dot(self.values, x, precision="highest")

    def adjoint(self, v: Array) -> Array:
        return jnp.dot(v, self.values, precision="highest")

    def map(self, function: Entrywise) -> "DenseMatrix":
        return DenseMatrix(function(self.values))

    def only(self, rows: Array) -> "DenseMatrix":
        """With zeros outside a mask of rows."""
        return DenseMatrix(jnp.where(rows[:, None], self.values, 0))

    def for_iterating(self) -> "DenseMatrix":
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseMatrix:
    """Entries in any order. JAX can differentiate its products."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, ...] = field(metadata={"static": True})

    def apply(self, x: Array) -> Array:
        return jax.ops.segment_sum(self.values * x[self.columns], self.rows, self.shape[0])

    def adjoint(self, v: Array) -> Array:
        return jax.ops.segment_sum(self.values * v[self.rows], self.columns, self.shape[1])

    def map(self, function: Entrywise) -> "SparseMatrix":
        return replace(self, values=function(self.values))

    def only(self, rows: Array) -> "SparseMatrix":
        return replace(self, values=jnp.where(rows[self.rows], self.values, 0))

    def for_iterating(self) -> "SortedMatrix":
        def compressed(rows: Array, columns: Array, count: int) -> CompressedRows:
            rows, columns, values = lax.sort((rows, columns, self.values))
            starts = jnp.searchsorted(rows, jnp.arange(count + 1, dtype=jnp.int32))
            return CompressedRows(starts, columns, values, rows)

        i, j, (m, q) = self.rows, self.columns, self.shape
        return SortedMatrix(compressed(i, j, m), compressed(j, i, q))


class SortedMatrix(NamedTuple):
    """Faster, and adds in a fixed order on every device, but has no derivative."""

    by_row: CompressedRows
    by_column: CompressedRows

    def apply(self, x: Array) -> Array:
        return multiply(self.by_row, x)

    def adjoint(self, v: Array) -> Array:
        return multiply(self.by_column, v)

    def map(self, function: Entrywise) -> "SortedMatrix":
        return SortedMatrix(*(side._replace(values=function(side.values)) for side in self))


class SignPairs(NamedTuple):
    """[I; -I], the matrix of an L1 term."""

    signs: Array  # (2,)

    def apply(self, x: Array) -> Array:
        return jnp.concatenate([self.signs[0] * x, self.signs[1] * x])

    def adjoint(self, v: Array) -> Array:
        upper, lower = jnp.split(v, 2)
        return self.signs[0] * upper + self.signs[1] * lower

    def map(self, function: Entrywise) -> "SignPairs":
        return SignPairs(function(self.signs))


class StackedMatrix(NamedTuple):
    """One or more matrices, one below the other."""

    blocks: tuple[DeviceMatrix, ...]
    heights: tuple[int, ...]

    def apply(self, x: Array) -> Array:
        return jnp.concatenate([block.apply(x) for block in self.blocks])

    def adjoint(self, v: Array) -> Array:
        parts = jnp.split(v, list(accumulate(self.heights))[:-1])
        first, *rest = (block.adjoint(u) for block, u in zip(self.blocks, parts, strict=True))
        return sum(rest, first)

    def map(self, function: Entrywise) -> "StackedMatrix":
        return self._replace(blocks=tuple(block.map(function) for block in self.blocks))


class ScaledMatrix(NamedTuple):
    matrix: DeviceMatrix
    rows: Array
    columns: Array

    def apply(self, x: Array) -> Array:
        return self.rows * self.matrix.apply(self.columns * x)

    def adjoint(self, v: Array) -> Array:
        return self.columns * self.matrix.adjoint(self.rows * v)


StatedMatrix = DenseMatrix | SparseMatrix


def accurate_residual(A: StackedMatrix, x: Array, b: Array) -> Array:
    """``A @ x - b``, without the rounding error of the products that cancel in it.

    Each product is split at a power of two, one for each row, so coarse that the leading parts add
    up exactly in any order (Rump, Ogita and Oishi's extraction). The remainders are small.
    """
    size = 2 * A.map(jnp.abs).apply(jnp.abs(x))
    grid = jnp.maximum(jnp.nextafter(size, jnp.inf) - size, jnp.finfo(x.dtype).tiny)
    grids = jnp.split(grid, list(accumulate(A.heights))[:-1])
    sums = [_split_sums(block, x, grid) for block, grid in zip(A.blocks, grids, strict=True)]
    leading, rest = map(jnp.concatenate, zip(*sums, strict=True))
    return (leading - b) + rest


def _split_sums(A: DeviceMatrix, x: Array, grid: Array) -> list[Array]:
    if isinstance(A, DenseMatrix):
        return [part.sum(1) for part in _split_products(A.values, x[None], grid[:, None])]
    assert isinstance(A, SortedMatrix)
    parts = _split_products(A.by_row.values, x[A.by_row.columns], grid[A.by_row.rows])
    return [multiply(A.by_row._replace(values=part), jnp.ones_like(x)) for part in parts]


def _split_products(a: Array, x: Array, grid: Array) -> tuple[Array, Array]:
    """``a * x`` as a multiple of ``grid``, and the rest. Halves multiply exactly (Dekker)."""
    kind = jnp.finfo(x.dtype)
    a_high, x_high = (lax.reduce_precision(v, kind.nexp, (kind.nmant - 1) // 2) for v in (a, x))
    leading = jnp.round(a_high * x_high / grid) * grid
    return leading, (a_high * x_high - leading) + (a_high * (x - x_high) + (a - a_high) * x)
