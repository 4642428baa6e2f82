"""The random problems of the paper's section 5."""

from numbers import Integral

import numpy as np

from .arrays import Array


def paper_instance(
    m: int, q: int, n: int | None = None, *, seed: int = 0
) -> tuple[Array, Array, Array]:
    """``(C, w, p)`` with m outcomes, q decisions and n increasing weights (by default m).

    Column j of C is uniform on [-0.75 r_j, r_j], with r_j uniform on [0.05, 0.15]. The
    increments of w are uniform on [1, 2], but for five on average that are uniform on [1, n/3].
    p decays geometrically, sums to 1, and ends at min(0.001, 0.4/m). C does not depend on n.

    >>> C, w, p = paper_instance(100, 20)
    >>> C.shape, round(float(p[-1]), 6)
    ((100, 20), 0.001)
    """
    n = m if n is None else n
    for name, size in (("m", m), ("q", q), ("n", n)):
        if not isinstance(size, Integral):
            raise TypeError(f"{name} must be a whole number, not {size!r}")
        if size < 1:
            raise ValueError(f"{name} must be at least 1, not {size}")
    rng = np.random.default_rng(seed)
    r = rng.uniform(0.05, 0.15, q)
    C = rng.uniform(-0.75, 1.0, (m, q))
    C *= r
    ceiling = np.where(rng.random(n) < 5 / n, max(n / 3, 2.0), 2.0)
    w = np.cumsum(rng.uniform(1.0, ceiling))
    return C, w / w.sum(), _geometric(m, min(0.001, 0.4 / m))


def _geometric(m: int, smallest: float) -> Array:
    """Bisect on the logarithm of p_1 / p_m."""
    position = np.linspace(0.0, 1.0, m)
    low, high = 0.0, -np.log(smallest)
    for _ in range(50):
        middle = (low + high) / 2
        p = np.exp(-middle * position)
        p /= p.sum()
        low, high = (middle, high) if p[-1] > smallest else (low, middle)
    return p
