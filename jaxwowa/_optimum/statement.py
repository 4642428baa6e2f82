"""A problem's data as one pytree of one float type, which jit and the derivatives can see into."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._model.arrays import sized, traced
from .._model.atoms import L1, Count, Linear, Wowa
from .._model.expressions import Expression, Ratio
from .._model.lowering import convex_generation
from .._model.problem import Problem, given_dtype
from .._model.regions import Polyhedron, Region, Simplex
from .._pdhg.orthonormalisation import DENSE_ROWS
from .._pdhg.preconditioning import choose_budgets
from ..weights._quantifier import Quantifier
from .matrices import DenseMatrix, SparseMatrix, StatedMatrix

STATIC = {"static": True}


class BudgetPattern(NamedTuple):
    """Which of the polyhedron's rows are budgets, and the indices that ``Budgets`` holds."""

    chosen: Any  # of the rows
    members: Any
    starts: Any
    row: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StatedRegion:
    blocks: tuple[StatedMatrix, ...]  # A_eq and A_ub, if they have rows
    b: tuple[Array, ...]  # of each
    lower: Array
    upper: Array
    budgets: BudgetPattern
    equalities: int = field(metadata={"static": True})
    budgeted: bool = field(metadata={"static": True})  # whether any row is a budget
    dualised: bool = field(metadata={"static": True})  # whether any is not
    whitened: bool = field(metadata={"static": True})  # whether the other equalities may be
    signed: bool = field(metadata={"static": True})  # whether a decision may be negative
    simplex: bool = field(metadata={"static": True})


def read_region(
    given: Polyhedron | None,
    q: int,
    real: Callable[[Any], Array],
    matrix: Callable[[Any], StatedMatrix],
) -> StatedRegion:
    """None is the simplex."""
    over = given or Polyhedron(A_eq=np.ones((1, q)), b_eq=1)
    if over.integer is not None and over.integer.any():
        raise ValueError("jw.optimum cannot take integer variables; use jw.solve, or relax them")
    rows = {"A_eq": (over.A_eq, over.b_eq), "A_ub": (over.A_ub, over.b_ub)}
    for name, (A, _) in rows.items():
        if A is not None and A.shape[1] != q:
            raise ValueError(f"{name} has {A.shape[1]} columns but C has {q}; they must match")
    blocks: list[tuple[Any, Any]] = [(A, b) for A, b in rows.values() if b.size]
    equalities = over.b_eq.size
    budgets = _budgets([A for A, _ in blocks], equalities, q)
    return StatedRegion(
        tuple(matrix(A) for A, _ in blocks),
        tuple(real(b) for _, b in blocks),
        real(sized(over.lower, q, "lower", "column of C")),
        real(sized(over.upper, q, "upper", "column of C")),
        budgets,
        equalities,
        budgeted=bool(budgets.chosen.any()),
        dualised=not budgets.chosen.all(),
        whitened=bool((~budgets.chosen[:equalities]).sum() > 1 and equalities <= DENSE_ROWS),
        signed=traced(over.lower) or bool((over.lower < 0).any()),
        simplex=given is None,
    )


def _pattern(A: Any) -> Any:
    """Of a traced matrix, whose entries are unknown, only the first row is offered as a budget."""
    if not traced(A):
        return sparse.csr_array(A)
    q = A.shape[1]
    starts = np.append(0, np.full(A.shape[0], q))
    return sparse.csr_array((np.ones(q), np.arange(q), starts), A.shape)


def _budgets(blocks: list[Any], equalities: int, q: int) -> BudgetPattern:
    A = sparse.vstack([sparse.csr_array((0, q)), *map(_pattern, blocks)], format="csr")
    count, zeros = A.shape[0], np.zeros(q)
    region = Region(A, np.zeros(count), equalities, zeros, zeros, zeros > 0)
    chosen = choose_budgets(region)
    i, j, _ = region.entries
    i, j = i[chosen[i]], j[chosen[i]]
    row, loose = np.zeros(q, np.int32), np.ones(q, bool)
    row[j], loose[j] = i, False
    members = np.append(j, np.flatnonzero(loose)).astype(np.int32)
    starts = np.searchsorted(i, np.arange(count + 1)).astype(np.int32)
    return BudgetPattern(chosen, members, starts, row)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StatedWowa:
    coefficient: Array
    knots: Array
    slopes: Array  # g of (10)
    rounding: Array  # of the type that w was given in
    p: Array
    offset: Array | None  # None if its outcomes are the problem's
    matrix: int = field(metadata=STATIC)


class StatedDistance(NamedTuple):
    coefficient: Array
    center: Array
    cost: Array


class StatedLinear(NamedTuple):
    coefficient: Array
    y: Array | None
    x: Array | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StatedSum:
    """``sign`` times it is minimised, or is at most 0."""

    terms: tuple[StatedWowa | StatedDistance, ...]
    linear: tuple[StatedLinear, ...]
    constant: Array  # less rho
    sign: int = field(metadata=STATIC)


class ProblemData(NamedTuple):
    matrices: tuple[StatedMatrix, ...]  # C, and then each other `of`
    offset: Array
    sums: tuple[StatedSum, ...]  # the objective, and then the bounds
    region: StatedRegion
    ridge: Array | None


def working_dtype(problem: Problem) -> np.dtype:
    """That of C, as far as JAX allows, but at least float32."""
    given = given_dtype(problem)
    given = problem.C.dtype if given is None and traced(problem.C) else given
    narrow = isinstance(given, np.dtype) and jnp.issubdtype(given, jnp.floating)
    return jax.dtypes.canonicalize_dtype("float32" if narrow and given.itemsize < 8 else "float64")


def read(problem: Problem, ridge: Any, dtype: np.dtype) -> ProblemData:
    """Refuse whatever is known not to be continuous and convex. The device checks the rest."""
    sign, name = (1, "minimize") if problem.maximize is None else (-1, "maximize")
    goal = problem.minimize if problem.maximize is None else problem.maximize
    if isinstance(goal, Ratio):
        raise ValueError(
            "jw.optimum cannot take a ratio; use jw.solve, or optimise "
            "`numerator - level * denominator` and repeat with the ratio at x as the level"
        )
    if problem.nonconvex:
        raise ValueError("jw.optimum cannot search, as nonconvex=True asks; use jw.solve")
    assert goal is not None
    reader = _StatementReader(problem, dtype)
    sums = [reader.expression(goal, sign, 0.0, name)]
    for j, bound in enumerate(problem.subject_to):
        sums.append(reader.expression(bound.expression, bound.sign, bound.rho, f"subject_to[{j}]"))
    over = None if isinstance(problem.over, Simplex) else problem.over
    return ProblemData(
        tuple(map(reader.matrix, reader.matrices)),
        reader.real(problem.offset),
        tuple(sums),
        read_region(over, problem.C.shape[1], reader.real, reader.matrix),
        None if ridge is None else reader.real(ridge),
    )


class _StatementReader:
    def __init__(self, problem: Problem, dtype: np.dtype) -> None:
        self.matrices, self._dtype = [problem.C], dtype
        self._m, self._q = problem.C.shape

    def real(self, value: Any) -> Any:
        if traced(value):
            return jax.lax.convert_element_type(value, self._dtype)
        # A new view, since JAX caches conversions by identity, whatever the x64 setting was.
        with np.errstate(over="ignore"):
            return np.asarray(value, self._dtype).view()

    def matrix(self, A: Any) -> StatedMatrix:
        if sparse.issparse(A):
            A = A.tocoo()
            i, j = (index.astype(np.int32) for index in A.coords)
            return SparseMatrix(self.real(A.data), i, j, A.shape)
        if not hasattr(A, "nse"):
            return DenseMatrix(self.real(A))
        A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
        if A.n_sparse != 2:
            raise ValueError("a sparse matrix cannot have batch or dense axes; batch it with vmap")
        i, j = jnp.asarray(A.indices).astype(jnp.int32).T
        real = (i < A.shape[0]) & (j < A.shape[1])  # JAX pads with indices out of range
        values, i, j = (jnp.where(real, part, 0) for part in (self.real(A.data), i, j))
        return SparseMatrix(values, i, j, tuple(A.shape))

    def _along(self, values: Any, size: int, name: str, each: str) -> Any:
        return None if values is None else self.real(sized(values, size, name, f"{each} of C"))

    def expression(self, expression: Expression, sign: int, rho: Any, place: str) -> StatedSum:
        terms: list[StatedWowa | StatedDistance] = []
        linear, q = [], self._q
        for written, atom in expression.parts:
            coefficient = self.real(written)
            side = 0 if traced(written) else int(np.sign(sign * written))
            if isinstance(atom, Count):
                raise ValueError(f"{place}: jw.optimum cannot take a Count; use jw.solve")
            if isinstance(atom, Linear):
                y = self._along(atom.y, self._m, "Linear's y", "row")
                x = self._along(atom.x, q, "Linear's x", "column")
                linear.append(StatedLinear(coefficient, y, x))
            elif isinstance(atom, L1):
                if side < 0:
                    raise ValueError(
                        f"{place}: L1 is convex, but here it would have to be concave. Subtract it "
                        "from what is maximised, add it to what is minimised, or bound it with <="
                    )
                center = self._along(atom.center, q, "L1's center", "column")
                cost = self._along(atom.cost, q, "L1's cost", "column")
                terms.append(StatedDistance(coefficient, center, cost))
            else:
                assert isinstance(atom, Wowa)
                terms.append(self._wowa(atom, coefficient, side, place))
        constant = self.real(expression.constant) - self.real(rho)
        return StatedSum(tuple(terms), tuple(linear), constant, sign)

    def _wowa(self, wowa: Wowa, coefficient: Array, side: int, place: str) -> StatedWowa:
        C: Any = self.matrices[0] if wowa.of is None else wowa.of
        m, q = C.shape
        if q != self._q:
            raise ValueError(f"{place}: `of` has {q} columns but C has {self._q}; they must match")
        if all(C is not known for known in self.matrices):
            self.matrices.append(C)
        index = [C is known for known in self.matrices].index(True)

        p = np.full(m, 1 / m) if wowa.p is None else sized(wowa.p, m, f"{place}: p", "row of C")
        w: Any = wowa.w
        given = w.values if isinstance(w, Quantifier) else w
        rounding = max(jnp.finfo(given.dtype).eps, jnp.finfo(self._dtype).eps, key=float)
        if side and not traced(w):
            knots, slopes, _ = convex_generation(wowa, side, place)
            knots, slopes = knots if side > 0 else 1 - knots[::-1], slopes[::side]
        elif isinstance(w, Quantifier):
            xp: Any = np
            knots, values = w.knots, w.values
            if traced(w):
                xp, knots, values = jnp, self.real(knots), self.real(values)
            slopes = xp.diff(values) / xp.where(xp.diff(knots) == 0, 1, xp.diff(knots))
        else:
            knots, slopes = np.arange(w.size + 1) / w.size, w.size * self.real(w)
        offset = None if wowa.offset is None else self.real(wowa.offset)
        real = self.real
        return StatedWowa(
            coefficient, real(knots), real(slopes), real(rounding), real(p), offset, index
        )
