"""Weights cut from a smooth quantifier: ``w_k = Q(k / n) - Q((k - 1) / n)``.

Subtracting values of Q would lose a factor of n in accuracy, and all of it in the thin tail, so
each family has a form of that difference in which nothing cancels.
"""

import numpy as np

from ._parameters import Tail, Vector, count, is_upper, real
from ._statistics import hurwicz, mean

# This many cells from either end, Wang's density is smooth enough for three-point quadrature.
_WANG_EDGE = 200


def linear(n: int, *, tail: Tail = "upper") -> Vector:
    """Weights proportional to ``n, ..., 2, 1``, or to ``1, 2, ..., n`` for the lower tail.

    The upper tail can be minimised, and the lower one maximised.

    >>> linear(4)
    array([0.4, 0.3, 0.2, 0.1])
    >>> linear(4, tail="lower")
    array([0.1, 0.2, 0.3, 0.4])
    """
    return _facing(tail, np.arange(count("n", n), 0, -1.0))


def tail_gini(n: int, alpha: float, *, tail: Tail = "upper") -> Vector:
    """The expected worse of two draws from the tail of mass ``alpha``, in (0, 1].

    ``Q(t) = 1 - (1 - min(t / alpha, 1))**2``. For the upper tail this is CVaR plus half the Gini
    mean difference within that tail, and can be minimised. For the lower tail it is CVaR minus
    that half, and can be maximised.

    >>> tail_gini(4, 0.5)
    array([0.75, 0.25, 0.  , 0.  ])
    """
    n = count("n", n)
    cells = max(n * real("alpha", alpha, most=1, zero=False), 1.0)
    start = np.maximum(cells - np.arange(n), 0)
    width = np.minimum(start, 1)
    return _facing(tail, width * (2 * start - width))


def power(n: int, exponent: float, *, tail: Tail = "upper") -> Vector:
    """Yager's ``Q(t) = t**exponent``, turned so that its heavy end lies in ``tail``.

    The weights are those of ``t**exponent`` itself for the upper tail with ``exponent <= 1`` and
    for the lower tail with ``exponent >= 1``. Otherwise they are those of its mirror image,
    ``1 - (1 - t)**exponent``. So a whole exponent gives the expected worst of that many draws.
    The upper tail can be minimised, and the lower one maximised.

    >>> power(2, 2, tail="lower")
    array([0.25, 0.75])
    >>> power(4, 0.5).round(3)
    array([0.5  , 0.207, 0.159, 0.134])
    """
    n = count("n", n)
    exponent = real("exponent", exponent, zero=False)
    k = np.arange(1, n + 1)
    w = (k / n) ** exponent
    w[1:] *= -np.expm1(exponent * np.log1p(-1 / k[1:]))
    return _facing(tail, w if exponent <= 1 else w[::-1])


def exponential(n: int, rate: float, *, tail: Tail = "upper") -> Vector:
    """``Q(t) = (1 - exp(-rate t)) / (1 - exp(-rate))``: geometric weights, equal at ``rate = 0``.

    The upper tail can be minimised, and the lower one maximised.

    >>> exponential(3, 3 * np.log(2)) * 7
    array([4., 2., 1.])
    """
    n = count("n", n)
    return _facing(tail, np.exp(-real("rate", rate) * (np.arange(n) / n)))


def wang(n: int, shift: float, *, tail: Tail = "upper") -> Vector:
    """Wang's distortion ``Q(t) = Phi(Phi^-1(t) + shift)``, with Phi the normal distribution.

    It moves the mean of normal outcomes ``shift >= 0`` standard deviations towards ``tail``.
    The upper tail can be minimised, and the lower one maximised.

    >>> wang(2, 1.0).round(4)
    array([0.8413, 0.1587])
    """
    from scipy.special import ndtr, ndtri  # slow to import, and no other family needs it

    n = count("n", n)
    shift = real("shift", shift)

    def score(position: Vector) -> Vector:
        """Phi^-1(position / n), taken from the nearer end."""
        return np.sign(n / 2 - position) * ndtri(np.minimum(position, n - position) / n)

    z = score(np.arange(n + 1.0)) + shift
    w = np.where(z[1:] < 0, np.diff(ndtr(z)), -np.diff(ndtr(-z)))
    inner = np.arange(_WANG_EDGE, n - _WANG_EDGE)
    nodes, shares = np.polynomial.legendre.leggauss(3)
    density = np.exp(-shift * (score(inner[:, None] + (nodes + 1) / 2) + shift / 2))
    w[inner] = density @ shares / (2 * n)
    return _facing(tail, w)


def max_entropy(n: int, orness: float) -> Vector:
    """The most even weights, by Shannon entropy, that have the given ``jw.orness`` in [0, 1].

    They are geometric. The orness sets the tail: from 0.5 up they can be minimised, and from 0.5
    down maximised.

    >>> max_entropy(3, 0.8).round(5)
    array([0.68187, 0.23627, 0.08187])
    """
    from scipy.optimize import brentq  # slow to import, and no other family needs it

    n = count("n", n, least=2)
    orness = real("orness", orness, most=1)
    ranks = np.arange(n)
    mean_rank = min(orness, 1 - orness) * (n - 1)
    if mean_rank < np.finfo(float).tiny:
        return hurwicz(n, round(orness))

    def excess(rate: float) -> float:
        return float(exponential(n, rate) @ ranks) / mean_rank - 1

    if orness == 0.5 or excess(0) <= 0:
        return mean(n)
    # An endless geometric sequence has this mean rank at half this rate, and ours has less.
    steep = 2 * n * np.log1p(1 / mean_rank)
    rate = brentq(excess, 0, steep, xtol=1e-15, maxiter=2000)
    return exponential(n, rate, tail="upper" if orness > 0.5 else "lower")


def _facing(tail: Tail, decreasing: Vector) -> Vector:
    """Scale weights to sum to 1, level any rise left by rounding, and turn them to ``tail``."""
    w = np.minimum.accumulate(decreasing)
    w = w / w.sum() + 0.0  # adding zero clears the sign of -0.0
    return w if is_upper(tail) else w[::-1].copy()
