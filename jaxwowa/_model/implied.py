"""Tighten a box by what linear rows imply, so that it still holds every feasible point."""

import numpy as np

from .arrays import Array

_PASSES = 20
_PADDING = 1e-14  # of each row's terms, for the rounding of their sum


def implied_box(
    entries: tuple[Array, Array, Array], b: Array, equalities: int, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Go on for as long as some side comes in by more than half, as from infinity."""
    i, j, a = entries
    if not a.size:
        return lower, upper
    equal = i < equalities
    i = np.concatenate([i, i[equal] + b.size])  # an equality is two inequalities
    j, a, b = np.concatenate([j, j[equal]]), np.concatenate([a, -a[equal]]), np.append(b, -b)
    rising = a > 0
    padding = _PADDING * np.sqrt(np.bincount(i, minlength=b.size))
    for _ in range(_PASSES):
        least = a * np.where(rising, lower[j], upper[j])
        endless = np.isinf(least)
        least[endless] = 0
        usable = np.bincount(i, endless, b.size)[i] == endless  # all the other terms are finite
        rounding = padding * (np.abs(b) + np.bincount(i, np.abs(least), b.size))
        side = ((b + rounding - np.bincount(i, least, b.size))[i] + least) / a
        # A term with only zeros beside it is bounded by exactly 0. Padded, that would become a tiny
        # number, which a solver could take for the variable's size.
        alone = (np.bincount(i, least != 0, b.size)[i] == (least != 0)) & (b[i] == 0)
        side[alone] = 0
        low, high = np.full_like(lower, -np.inf), np.full_like(upper, np.inf)
        np.minimum.at(high, j[usable & rising], side[usable & rising])
        np.maximum.at(low, j[usable & ~rising], side[usable & ~rising])
        before = np.abs([lower, upper])
        lower = np.clip(low, lower, upper)
        upper = np.clip(high, lower, upper)
        if not (np.abs([lower, upper]) < before / 2).any():
            break
    return lower, upper
