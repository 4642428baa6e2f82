"""Diagonal preconditioning: a unit for each variable, each row and each term.

In those units the iteration takes one step size for x and one for u, and it is stable if K has a
norm of at most 1. The units of x and of the rows follow Pock and Chambolle's rule with alpha = 1.
The *budgets* are the rows that the primal step projects onto. The others have multipliers in u.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from .. import _budget as budget
from .._audit.audit import FLOOR
from .._kernels.projection_sets import Budgets
from .._model.arrays import Array, Matrix, column_moment
from .._model.model import Model, Term
from .._model.regions import Entries, Region
from .orthonormalisation import DENSE_ROWS, Orthonormaliser, orthonormalise
from .saddle import BlockStructure, DualisedRows

_MOST = 0.9  # of the variables

_SMALL = 4096  # a sparse matrix with no more cells than this is faster dense


def choose_budgets(region: Region) -> Array:
    """A mask of rows that share no variable: equalities before inequalities, long before short."""
    i, j, _ = region.entries
    counts = np.bincount(i, minlength=region.b.size)
    if counts.size <= 1:
        return counts > 0
    ends = np.cumsum(counts).tolist()
    chosen, taken = np.zeros(counts.size, bool), np.zeros(region.lower.size, bool)
    free = taken.size
    for row in np.lexsort((-counts, np.arange(counts.size) >= region.equalities)).tolist():
        budget.check()
        members = j[ends[row] - counts[row] : ends[row]]
        if 0 < members.size <= free and not taken[members].any():
            chosen[row] = taken[members] = True
            free -= members.size
            if not free:
                break
    if region.equalities > DENSE_ROWS:
        # So many are orthonormalised without regard to the budgets, which then must not split them.
        tied = np.bincount(j[i < region.equalities], minlength=taken.size) > 0
        if counts[: region.equalities] @ chosen[: region.equalities] < _MOST * tied.sum():
            chosen[: region.equalities] = False
    return chosen


def build_budgets(region: Region, chosen: Array, x: Array) -> tuple[Budgets, Array]:
    """The set in the units ``x``, and what each row was multiplied by to give it length 1."""
    q, r = x.size, max(chosen.size, 1)
    i, j, values = region.entries
    kept = chosen[i]
    i, j, values = i[kept], j[kept], values[kept] * x[j[kept]]
    equality = np.arange(r) < region.equalities
    lengths = np.sqrt(np.bincount(i, values**2, r))
    # An equality is turned so that its variables mostly add to it, as those of a simplex do.
    signs = np.where(equality & (np.bincount(i, values, r) < 0), -1.0, 1.0)
    scales = np.divide(signs, lengths, out=np.zeros(r), where=lengths > 0)
    a, row, loose = np.zeros(q), np.zeros(q, np.int32), np.ones(q, bool)
    a[j], row[j], loose[j] = values * scales[i], i, False
    members = np.concatenate([j, np.flatnonzero(loose)]).astype(np.int32)
    starts = np.searchsorted(i, np.arange(r + 1)).astype(np.int32)
    b = scales * (region.b if chosen.size else 0)
    floor = np.where(equality, -np.inf, 0.0)
    return Budgets(region.lower / x, region.upper / x, a, members, starts, b, floor, row), scales


def along_budgets(budgets: Budgets, move: Array) -> Array:
    """The part of a move that keeps the equalities."""
    across = np.bincount(budgets.row, budgets.a * move, budgets.b.size) * (budgets.floor < 0)
    return move - across[budgets.row] * budgets.a


POWER_STEPS = 2
OUTCOME_LOAD = 5.0  # how many rows a term counts as, in the step of a typical variable
LEAST_COLUMN = 1e-4  # as a share of the typical column's squared norm
_TINY = 1e-100  # the squares of entries beyond this size, or its inverse, may not exist
_SAMPLE = 8192  # rows of a dense matrix that are enough to estimate its norms

Gram = Callable[[Array], Array]  # x -> K'K x for one part of K


class _Coupling:
    """How a term's outcomes respond to x, in the norm with weights p."""

    def __init__(self, term: Term, centred: bool) -> None:
        C: Matrix = term.operator.matrix
        p, every = term.p, C.shape[0] // _SAMPLE
        if every > 1 and not sparse.issparse(C):
            C = C.T.take(draw(p, _SAMPLE), axis=1).T
            p = np.full(_SAMPLE, 1 / _SAMPLE)
        factor = term.operator.factor
        if not _TINY < abs(factor) < 1 / _TINY:
            C, factor = C * factor, 1.0
        self._C, self._CT, self._p, self._centred = C, C.T, p, centred
        self._scale = factor * term.operator.columns
        square = column_moment(C, p, np.square)
        if centred:
            square = np.maximum(square - (self._CT @ p) ** 2, 1e-12 * square)
        self.squares = square * self._scale**2

    def gram(self, units: Array) -> Gram:
        scale, p = self._scale * units, self._p

        def product(x: Array) -> Array:
            y = self._C @ (scale * x)
            return scale * (self._CT @ (p * (y - p @ y if self._centred else y)))

        return product


class Preconditioner:
    """``rows`` are the entries of the ``count`` rows that have their multipliers in u."""

    def __init__(self, model: Model, rows: Entries, count: int) -> None:
        # The objective's dual points have a fixed sum, so only deviations from the mean couple.
        pairs = zip(model.terms, model.owners, strict=True)
        self._couplings = [_Coupling(term, owner == 0) for term, owner in pairs]
        i, j, a = rows
        load = np.bincount(j, np.abs(a), model.size).astype(float)
        for coupling in self._couplings:
            load += OUTCOME_LOAD * coupling.squares / _typical(coupling.squares)
        self.x = np.maximum(load, LEAST_COLUMN * _typical(load)) ** -0.5
        sums = np.bincount(i, np.abs(a), count)
        self.rows = np.where(sums > 0, sums, 1.0) ** -0.5

    def factors(self, blocks: list[Gram], budgets: Budgets) -> Array:
        """What to multiply each term's outcomes by, and then each of these blocks of rows.

        Each gets a norm of 1, and then so does the whole. Moves across the budgets never happen,
        so they do not count.
        """
        grams = [coupling.gram(self.x) for coupling in self._couplings] + blocks
        shares = np.array([1 / _squared_norm(gram, budgets) for gram in grams])
        if len(grams) > 1:
            pairs = list(zip(shares.tolist(), grams, strict=True))
            shares /= _squared_norm(
                lambda x: np.sum([s * gram(x) for s, gram in pairs], 0), budgets
            )
        return np.sqrt(shares)


def _squared_norm(gram: Gram, budgets: Budgets) -> float:
    """Power iteration. It errs low, and the iteration shortens its step if that matters."""
    x, norm = generic_vector(budgets.a.size), 1.0
    for k in range(POWER_STEPS + 1):
        x = along_budgets(budgets, gram(x / norm) if k else x)
        norm = float(np.sqrt(x @ x))
        if not norm > 1e-12:
            return 1.0
    return norm * 1.1


def draw(p: Array, count: int) -> Array:
    """A stratified sample by p, at irregular places so that a period in the data does no harm."""
    mass = np.cumsum(p)
    places = (np.arange(count) + generic_vector(count) % 1) * (mass[-1] / count)
    return np.searchsorted(mass, places, side="right").clip(max=p.size - 1)


def _typical(values: Array) -> float:
    values = values[values > 0]
    return float(np.partition(values, values.size // 2)[values.size // 2]) if values.size else 1.0


@lru_cache(maxsize=8)
def generic_vector(size: int) -> Array:
    """Numbers with no structure that a problem could share. Importing numpy.random takes longer
    than a small solve."""
    return 2 * (np.sin(np.arange(1.0, size + 1) ** 2) * 1e4 % 1) - 1


def is_sparse(A: Matrix) -> bool:
    return bool(sparse.issparse(A) and A.shape[0] * A.shape[1] > _SMALL)


def dualised_entries(model: Model, chosen: Array) -> Entries:
    """Those of the constraints' linear parts, and below them those of the rows but the budgets."""
    parts = [constraint.linear for constraint in model.constraints if constraint.linear.any()]
    i, j, a = model.region.entries
    kept = ~chosen[i]
    rows = Entries(i[kept] + len(parts), j[kept], a[kept])
    if not parts:
        return rows
    return Entries(*map(np.concatenate, zip(Entries.of(np.array(parts)), rows, strict=True)))


class ScaledRows:
    """They form one block of K, or two if the equalities are orthonormalised."""

    def __init__(
        self,
        region: Region,
        structure: BlockStructure,
        chosen: Array,
        entries: Entries,
        units: Preconditioner,
        budgets: Budgets,
        dtype: str,
    ) -> None:
        slots, count, (i, j, a) = sum(structure.linear), units.rows.size, entries
        self._orthonormaliser: Orthonormaliser | None = None
        self._orthonormal = np.zeros(count, bool)
        self._end = structure.equalities
        self.dualised: DualisedRows | None = None
        self.grams: list[Gram] = []
        self.orthonormal_sides = b = np.empty(0)
        if not count:
            return
        A = _matrix(Entries(i, j, a * units.rows[i] * units.x[j]), count, units.x.size, region.A)
        if structure.dualised:
            self._units = units.rows[slots:] * ~chosen
            self.orthonormal_sides = b = self._units * region.b
        if structure.equalities:
            E, ridge = A[slots : slots + self._end], float(np.finfo(dtype).eps) ** 0.5
            self._orthonormaliser = orthonormalise(E, budgets, ridge, generic_vector(units.x.size))
        W = None if self._orthonormaliser is None else self._orthonormaliser.W
        self.grams.append(lambda x: (~self._orthonormal * (A @ x)) @ A)
        if W is not None:
            self._orthonormal[slots : slots + self._end] = True
            self.orthonormal_sides = np.append(W @ b[: self._end], b[self._end :])
            self.grams.append(lambda x: (W.T @ (W @ (E @ x))) @ E)
        floor = np.where(np.arange(b.size) < region.equalities, -np.inf, 0.0)
        least_size = np.where(b == 0, FLOOR * units.rows[slots:], np.abs(b))
        self.dualised = DualisedRows(A, W, abs(A), b, floor, least_size)

    def spread(self, factors: Array) -> Array:
        """From a number for each block to one for each row."""
        return factors[self._orthonormal.astype(int)]

    def restore(self, u: Array) -> Array:
        """The multipliers of the region's rows, with 0 for a budget."""
        if self._orthonormaliser is not None:
            u = np.append(self._orthonormaliser.W.T @ u[: self._end], u[self._end :])
        return self._units * u

    def adopt(self, multipliers: Array) -> Array:
        """The inverse of ``restore``."""
        u = np.divide(multipliers, self._units, out=0 * self._units, where=self._units != 0)
        if self._orthonormaliser is not None:
            u[: self._end] = self._orthonormaliser.W @ (self._orthonormaliser.gram @ u[: self._end])
        return u


def _matrix(entries: Entries, r: int, q: int, like: Matrix) -> Matrix:
    i, j, a = entries
    if is_sparse(like):
        starts = np.searchsorted(i, np.arange(r + 1)).astype(np.int32)
        return sparse.csr_array((a, j.astype(np.int32), starts), shape=(r, q))
    A = np.zeros((r, q))
    A[i, j] = a
    return A
