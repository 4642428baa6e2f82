"""Random monotone WOWA terms."""

import numpy as np
from numpy.random import Generator

from .model import Array, Term


def random_term(
    rng: Generator, m: int, n: int, sign: int, *, tiny_p: bool
) -> tuple[Term, set[str]]:
    """A term with n weights for which ``sign * WOWA`` is convex, and its features."""
    family = str(rng.choice(["strict", "steps", "tail", "steep", "signed", "range"]))
    family = "strict" if n == 1 else family
    g = _falling(rng, n, family)[::sign]
    as_quantifier = n > 1 and rng.random() < 0.3
    widths = rng.uniform(0.05, 1, n) ** 2 if as_quantifier else np.ones(n)
    widths /= widths.sum()
    knots = np.concatenate([[0.0], np.cumsum(widths)[:-1], [1.0]])
    w = g * widths
    signed = family in ("signed", "range")
    if signed:
        w -= widths * w.sum() * rng.choice([1.0, 1.0, 0.5, 1.5])  # 1 gives a pure spread
    w /= np.abs(w).sum()

    p, kind = _importance(rng, m, tiny=tiny_p)
    features = {f"{kind} p"}
    features |= {"signed w"} if signed else set()
    features |= {"quantifier"} if as_quantifier else set()
    features |= {"zeros in w"} if (w == 0).any() else set()
    return Term(knots, w, p, sign, signed, as_quantifier), features


def _falling(rng: Generator, n: int, family: str) -> Array:
    """The generation function of (10), up to a factor."""
    if family == "steps":
        return np.append(4.0, np.sort(rng.integers(0, 4, n - 1))[::-1])
    if family == "tail":
        return 1.0 * (np.arange(n) < rng.integers(1, max(2, n // 2)))
    if family == "steep":
        return np.geomspace(1, 10 ** rng.uniform(-5, -1), n)
    if family == "range":
        return np.concatenate([[1.0], np.zeros(n - 2), [-1.0]])
    return np.cumsum(rng.uniform(0.1, 1, n))[::-1]


def _importance(rng: Generator, m: int, *, tiny: bool) -> tuple[Array, str]:
    kind = str(rng.choice(["equal", "random", "decaying", "zeros in", "tiny" if tiny else "equal"]))
    p = np.ones(m) if kind == "equal" else rng.uniform(0.1, 1, m)
    few = rng.permutation(m)[: m // 3]
    if kind == "decaying":
        p = np.geomspace(1, 10 ** rng.uniform(-3, -1), m)
    elif kind == "zeros in":
        p[few] = 0
    elif kind == "tiny":
        p[few] = np.geomspace(1e-12, 1e-6, few.size) * p.sum()
    return p / p.sum(), kind
