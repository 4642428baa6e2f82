"""Families of importance weights."""

import numpy as np

from ._parameters import Vector, count, real


def decay(m: int, rate: float) -> Vector:
    """Importance weights ``p`` that forget the past: ``p_i`` is proportional to ``rate**(m - i)``.

    The last of the ``m`` outcomes is the newest and counts most. ``rate`` lies in (0, 1]; a
    half-life of ``h`` outcomes is ``rate = 0.5 ** (1 / h)``. The result sums to 1.

    >>> decay(3, 0.5) * 7
    array([1., 2., 4.])
    """
    ages = np.arange(count("m", m) - 1, -1, -1)
    p = real("rate", rate, most=1, zero=False) ** ages
    return p / p.sum()
