"""What a problem optimises or bounds: a WOWA of the outcomes, or a linear function."""

from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..weights._quantifier import Quantifier
from ..weights._vectors import check_weights
from .arrays import Array, vector

_EPS = float(np.finfo(np.float64).eps)


class Steps(NamedTuple):
    """The generation function g of (10): ``slopes[k]`` between ``knots[k]`` and the next."""

    knots: Array
    slopes: Array
    noise: Array  # how much of each slope may be rounding


class Wowa:
    """The WOWA (11) of a problem's outcomes, as an objective or in a bound.

    ``w`` is a vector or a :class:`Quantifier`, and ``w[0]`` weighs the largest outcome.
    Decreasing weights can be minimised or bounded with ``<=``; increasing weights can be
    maximised or bounded with ``>=``. ``p`` is divided by its sum, and ``None`` means equal.

    >>> Wowa([0.25, 0.75]) >= 0.5
    Wowa(n=2) >= 0.5
    """

    __array_ufunc__ = None  # so that `np.float64(rho) <= risk` reaches __ge__

    def __init__(
        self, w: ArrayLike | Quantifier, p: ArrayLike | None = None, *, signed: bool = False
    ) -> None:
        if not isinstance(signed, bool | np.bool_):
            raise TypeError(f"signed must be True or False, not {signed!r}")
        self.w: Array | Quantifier
        if isinstance(w, Quantifier):
            self.w = w
        elif callable(w):
            raise TypeError(
                "w is a function, but a problem needs a piecewise-linear one: "
                "pass jw.Quantifier.from_function(w, n)"
            )
        else:
            self.w = vector(w, "w")
            if not self.w.size:
                raise ValueError("w is empty; give at least one weight")
            w = np.asarray(w)
        narrow = isinstance(w, np.ndarray) and w.dtype.kind == "f"
        check_weights(w if narrow else self.w, signed)
        self._eps = float(np.finfo(w.dtype).eps) if narrow else _EPS  # type: ignore[union-attr]
        self.p = None if p is None else _probabilities(p)
        self.signed = signed
        self._steps: dict[int, Steps] = {}

    def _oriented(self, sign: int) -> Steps:
        """The g for which WOWA(y) = sign * WOWA_g(sign * y)."""
        if sign not in self._steps:
            if isinstance(self.w, Quantifier):
                knots = np.asarray(self.w.knots, np.float64)
                widths, w = np.diff(knots), np.diff(np.asarray(self.w.values, np.float64))
                knots = knots if sign > 0 else 1 - knots[::-1]
            else:
                w = self.w
                knots, widths = np.arange(w.size + 1) / w.size, np.full(w.size, 1 / w.size)
            slopes = w / widths
            # Weights are often differences of w*, which carry its absolute rounding error.
            noise = 4 * _EPS * np.abs(w).sum() / widths + (2 * self._eps + 1e-13) * np.abs(slopes)
            self._steps[sign] = Steps(knots, slopes[::sign], noise[::sign])
        return self._steps[sign]

    def _first_rise(self, sign: int) -> int | None:
        """Index into w of the first weight that breaks the order ``sign`` needs, if any."""
        _, slopes, noise = self._oriented(sign)
        if self._eps > _EPS:
            noise = noise + self._eps * np.abs(slopes).sum()  # the same, in a narrow type
        rises = slopes - noise > np.minimum.accumulate(slopes + noise)
        if not rises.any():
            return None
        return int(rises.argmax()) if sign > 0 else slopes.size - 1 - int(rises.argmax())

    def __le__(self, rho: float) -> "Bound":
        return Bound(self, 1, _level(rho))

    def __ge__(self, rho: float) -> "Bound":
        return Bound(self, -1, _level(rho))

    def __repr__(self) -> str:
        p = "" if self.p is None else f", m={self.p.size}"
        return f"Wowa(n={self._oriented(1).slopes.size}{p}{', signed=True' * self.signed})"


@dataclass(frozen=True, repr=False)
class Bound:
    """``sign * (wowa - rho) <= 0``, made by comparing a :class:`Wowa` with a number."""

    wowa: Wowa
    sign: int
    rho: float

    def __bool__(self) -> NoReturn:
        raise TypeError("a bound has no truth value; write `a <= risk <= b` as two bounds")

    def __repr__(self) -> str:
        return f"{self.wowa!r} {'<=' if self.sign > 0 else '>='} {self.rho:g}"


class Linear:
    """The objective ``y @ outcomes + x @ decisions``. Give either set of coefficients, or both.

    >>> Linear([0.5, 0.5]).y
    array([0.5, 0.5])
    """

    def __init__(self, y: ArrayLike | None = None, x: ArrayLike | None = None) -> None:
        if y is None and x is None:
            raise ValueError("Linear needs coefficients on the outcomes (y) or the decisions (x)")
        self.y = None if y is None else vector(y, "Linear's y")
        self.x = None if x is None else vector(x, "Linear's x")

    def __le__(self, rho: float) -> NoReturn:
        raise TypeError(
            "only a Wowa can be bounded: bound a weighted mean with jw.Wowa([1.0], p), "
            "and put other linear constraints in jw.Polyhedron"
        )

    __ge__ = __le__

    def __repr__(self) -> str:
        given = [f"{k}=<{v.size} numbers>" for k, v in vars(self).items() if v is not None]
        return f"Linear({', '.join(given)})"


def _probabilities(given: ArrayLike) -> Array:
    p = vector(given, "p")
    if (p < 0).any():
        raise ValueError(f"p[{p.argmin()}] is {p.min()}; importance weights cannot be negative")
    if not p.any():
        raise ValueError("p sums to 0; give at least one outcome a positive weight")
    p = p / p.max()  # first, so that the sum cannot overflow
    p /= p.sum()
    p.flags.writeable = False
    return p


def _level(rho: Any) -> float:
    if np.ndim(rho):
        raise ValueError("rho must be one number; for several, use jw.solve_batch or jw.frontier")
    return float(vector(rho, "rho", scalar=True))
