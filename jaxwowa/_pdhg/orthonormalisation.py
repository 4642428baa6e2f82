"""Make ill-conditioned equalities orthonormal.

The iteration needs about as many steps as its rows' condition number, which no diagonal scaling
lowers for chains, flows or discounted dynamics. Replacing ``A x = b`` by ``W A x = W b``, where W
inverts a Cholesky factor of ``A A'``, makes it 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import _budget as budget
from .._kernels.projection_sets import Budgets
from .._model.arrays import Array, Matrix

DENSE_ROWS = 256  # up to so many equalities, W is a dense matrix
_LEAST_CONDITION = 4.0  # below this, it saves less than it costs
_MOST_BAND = 1 << 24  # entries
_BAND_PER_ENTRY = 10  # of a triangular solve, that cost as much as an entry of A in an iteration
_LANCZOS_STEPS = 60


@dataclass(frozen=True)
class BandedInverse:
    """``W = inv(L) P`` for a banded lower-triangular L and a permutation P, or its transpose."""

    band: Array  # in LAPACK's storage
    order: Array
    solve: Callable[..., Array]  # BLAS's dtbsv
    transposed: bool = False

    @property
    def T(self) -> "BandedInverse":
        return replace(self, transposed=not self.transposed)

    def __matmul__(self, v: Array) -> Array:
        width, result = self.band.shape[0] - 1, np.empty_like(v)
        if self.transposed:
            result[self.order] = self.solve(width, self.band, v, lower=1, trans=1)
        else:
            result[:] = self.solve(width, self.band, v[self.order], lower=1)
        return result


class Orthonormaliser(NamedTuple):
    W: Array | BandedInverse
    gram: Matrix  # the inverse of W' W


def orthonormalise(
    A: Matrix, budgets: Budgets, ridge: float, probe: Array
) -> Orthonormaliser | None:
    """For rows no longer than 1, or None if it would not pay.

    ``ridge`` keeps W finite on dependent rows. ``probe`` is any vector as long as a row.
    """
    if A.shape[0] > DENSE_ROWS:
        return _banded(sparse.csr_array(A), ridge, probe)
    # Only moves along the budgets that are equalities happen.
    a = budgets.a * (budgets.floor < 0)[budgets.row]
    normals = sparse.csr_array((a, budgets.row, np.arange(a.size + 1)), (a.size, budgets.b.size))
    across = A @ normals
    gram = A @ A.T - across @ across.T
    gram = gram.toarray() if sparse.issparse(gram) else gram
    values, vectors = np.linalg.eigh(gram)
    if not _condition(values, ridge) > _LEAST_CONDITION:
        return None
    values = values.clip(0) + ridge
    return Orthonormaliser((vectors / np.sqrt(values)).T, (vectors * values) @ vectors.T)


def _condition(eigenvalues: Array, ridge: float) -> float:
    """Of the rows, leaving out directions in which they are dependent."""
    kept = eigenvalues[eigenvalues > 1e-4 * ridge]
    return float(np.sqrt(kept.max() / kept.min())) if kept.size else 1.0


def _banded(A: Matrix, ridge: float, probe: Array) -> Orthonormaliser | None:
    r = A.shape[0]
    if (np.bincount(A.indices).astype(float) ** 2).sum() > 4 * _MOST_BAND:
        return None
    gram = sparse.csr_array(A @ A.T)
    condition = _condition(_ritz_values(gram, A @ probe), ridge)
    if not condition > _LEAST_CONDITION:
        return None
    from scipy.linalg import blas, cholesky_banded  # slow to import, and seldom needed
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    gram = sparse.csr_array(gram + ridge * sparse.eye_array(r))
    order = reverse_cuthill_mckee(gram, symmetric_mode=True).astype(int)
    lower = sparse.tril(gram[order][:, order], format="coo")
    rows, columns = lower.coords
    width = int((rows - columns).max()) + 1
    slowdown = 1 + r * width / (_BAND_PER_ENTRY * (A.nnz + A.shape[1]))
    if r * width > _MOST_BAND or condition < _LEAST_CONDITION * slowdown:
        return None
    budget.check()
    band = np.zeros((width, r), order="F")
    band[rows - columns, columns] = lower.data
    factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    return Orthonormaliser(BandedInverse(np.asfortranarray(factor), order, blas.dtbsv), gram)


def _ritz_values(gram: Matrix, v: Array) -> Array:
    """Lanczos's estimates of the extreme eigenvalues, which lie inside the true range."""
    diagonal: list[float] = []
    beside, last, length = [], np.zeros_like(v), np.linalg.norm(v)
    while len(diagonal) < _LANCZOS_STEPS and length > 1e-8:
        v = v / length
        image = gram @ v
        diagonal.append(v @ image)
        v, last = image - diagonal[-1] * v - length * last, v
        beside.append(length := np.linalg.norm(v))
    return np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[:-1], -1)[: len(diagonal)])
