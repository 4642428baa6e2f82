"""The row orthonormalisation of ``_pdhg/orthonormalisation.py``, on the device."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels.projection_sets import Budgets
from .matrices import DenseMatrix, ScaledMatrix
from .numerics import epsilon
from .units import Gram, along_budgets

_LEAST_CONDITION = 4.0  # below this, the rows are better left as they are


class Orthonormaliser:
    """Multiplies the rows of K in ``span`` by W. They and the other rows are two blocks of K."""

    def __init__(self, K: ScaledMatrix, span: slice, count: int, budgets: Budgets) -> None:
        self.span, self._mixed, self._units = span, np.zeros(count, bool), K.rows
        self._mixed[span] = True
        self.W: DenseMatrix | None = None

        def gram(block: np.ndarray) -> Gram:
            return lambda x: K.adjoint(self.adjoint(jnp.where(block, self.apply(K.apply(x)), 0)))

        self._blocks = [block for block in (~self._mixed, self._mixed) if block.any()]
        self.grams = [gram(block) for block in self._blocks]
        if not self._mixed.any():
            return

        def products(i: Array) -> Array:  # only moves along the budgets happen
            row = K.adjoint(jnp.zeros_like(K.rows).at[i].set(1))
            return K.apply(along_budgets(budgets, row))[span]

        matrix = lax.map(products, jnp.arange(span.start, span.stop))
        values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(matrix), matrix, 0))
        ridge = epsilon(values) ** 0.5  # keeps W finite on dependent rows
        least = jnp.where(values > epsilon(values) ** 0.75, values, jnp.inf).min()
        pays = values[-1] > _LEAST_CONDITION**2 * least
        lengths = jnp.where(pays, jnp.sqrt(values.clip(0) + ridge), 1)[:, None]
        axes = jnp.where(pays, vectors.T, jnp.eye(values.size, dtype=values.dtype))
        self.W, self._inverse_adjoint = DenseMatrix(axes / lengths), DenseMatrix(axes * lengths)

    def multiplied_out(self, A: DenseMatrix) -> DenseMatrix:
        """W times the equalities, which are given without their rows' units."""
        assert self.W is not None
        return DenseMatrix(self.W.apply(self._units[self.span, None] * A.values))

    def _on_span(self, product: Callable[[Array], Array], v: Array) -> Array:
        return v.at[self.span].set(product(v[self.span]))

    def apply(self, v: Array) -> Array:
        return v if self.W is None else self._on_span(self.W.apply, v)

    def adjoint(self, u: Array) -> Array:
        return u if self.W is None else self._on_span(self.W.adjoint, u)

    def undo_adjoint(self, u: Array) -> Array:
        return u if self.W is None else self._on_span(self._inverse_adjoint.apply, u)

    def spread(self, factors: Sequence[Array]) -> Array:
        """From a number for each block to one for each row."""
        result = jnp.ones_like(self._units)
        for block, factor in zip(self._blocks, factors, strict=True):
            result = jnp.where(block, factor, result)
        return result
