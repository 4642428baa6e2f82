"""The iteration traced by JAX, for accelerators and for the devices that a user names."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from .._kernels.accelerator import placement
from .._kernels.library import backend
from .._kernels.projection import TracedBudgets, TracedProjector
from .._kernels.projection_sparse import CompressedRows, multiply
from .._model.arrays import Array, Matrix
from .engine import ArrayEngine, LinearMap, Machine
from .orthonormalisation import DENSE_ROWS
from .pacing import note_devices, padded
from .saddle import BlockStructure, Goal, Operand, Saddle, State
from .step import advance

jax.tree_util.register_static(BlockStructure)


class BothWays(NamedTuple):
    """A sparse matrix and its transpose, so that neither product scatters."""

    forward: CompressedRows
    backward: CompressedRows


def _products(A: Operand) -> tuple[LinearMap, LinearMap]:
    if isinstance(A, BothWays):
        return lambda x: multiply(A.forward, x), lambda v: multiply(A.backward, v)
    # A dense matrix is stored transposed: XLA's products are fastest along the long axis.
    return (
        lambda x: jnp.dot(x, A, precision="highest"),
        lambda v: jnp.dot(A, v, precision="highest"),
    )


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


TRACED = ArrayEngine(
    xp=jnp,
    choose=_choose,
    least=jnp.minimum,
    most=jnp.maximum,
    dot=lambda a, b: jnp.sum(a * b),
    real=jnp.asarray,
    repeat=lambda count, body, carry: lax.fori_loop(jnp.int32(0), jnp.int32(count), body, carry),
    while_loop=lax.while_loop,
    set_row=lambda table, i, row: lax.dynamic_update_index_in_dim(table, jnp.stack(row), i, 0),
    products=_products,
    projector=TracedProjector,
    budget_projector=TracedBudgets,
    hastens=lambda: backend() == "portable" or jax.default_backend() != "cpu",
)


@jax.jit
def advance_compiled(saddle: Saddle, state: State, goal: Goal) -> tuple[State, jax.Array]:
    return advance(Machine(TRACED, saddle), state, goal)


def _compressed(A: Matrix, room: int) -> CompressedRows:
    A, spare = sparse.csr_array(A), room - A.nnz
    rows = np.repeat(np.arange(A.shape[0] + 1), np.append(np.diff(A.indptr), spare))
    return CompressedRows(A.indptr, np.pad(A.indices, (0, spare)), np.pad(A.data, (0, spare)), rows)


def as_operand(A: Matrix, entries: int = 0) -> Operand:
    """A sparse matrix gets room for at least so many entries."""
    if not sparse.issparse(A):
        return A.T
    room = padded(max(entries, A.nnz))
    return BothWays(_compressed(A, room), _compressed(A.T, room))


def with_row_operands(saddle: Saddle, entries: int = 0) -> Saddle:
    if (rows := saddle.rows) is None:
        return saddle
    A, magnitudes = as_operand(rows.A, entries), as_operand(rows.magnitudes, entries)
    # The identity stands in for no orthonormalisation, so that the data do not change the shapes.
    count, W = saddle.structure.equalities, rows.orthonormaliser
    W = as_operand(np.eye(count) if W is None else W) if 0 < count <= DENSE_ROWS else None
    return saddle._replace(rows=rows._replace(A=A, orthonormaliser=W, magnitudes=magnitudes))


def as_arrays(tree: Any, dtype: str) -> Any:
    """Make every leaf an array: floats of ``dtype``, and integers of 32 bits."""
    types = {"f": dtype, "i": "int32", "b": "bool"}

    def one(leaf: Any) -> Array:
        # A new view, since JAX caches conversions by identity, whatever the x64 setting was.
        array = np.asarray(leaf).view()
        return array.astype(types[array.dtype.kind], copy=False)

    return jax.tree.map(one, tree)


@contextmanager
def own_settings(dtype: str) -> Iterator[None]:
    """The solver's precision, and no mesh of the caller's, for as long as JAX is being called."""
    with jax.enable_x64(dtype == "float64"), jax.set_mesh(None), placement():
        yield


class CompiledRunner:
    def __init__(self, saddle: Saddle, dtype: str) -> None:
        self._dtype = dtype
        saddle = with_row_operands(saddle)._replace(
            matrices=tuple(map(as_operand, saddle.matrices))
        )
        with own_settings(dtype):
            self.saddle = jax.device_put(as_arrays(saddle, dtype))
        note_devices(self.saddle.cost.devices())

    def advance(self, state: State, goal: Goal) -> tuple[State, Array]:
        with own_settings(self._dtype):
            result = advance_compiled(self.saddle, *as_arrays((state, goal), self._dtype))
            return jax.tree.map(np.asarray, result)
