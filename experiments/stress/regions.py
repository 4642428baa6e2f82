"""Random feasible sets, each built round a point that it contains."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .model import Array, Rows
from .templates import Template


def random_matrix(rng: Generator, pattern: Array, *, whole: bool) -> Array:
    """Entries of about unit size where ``pattern`` is true. Whole numbers bring ties."""
    shape = pattern.shape
    return pattern * (
        rng.choice([-2.0, -1.0, 1.0, 2.0], shape) if whole else rng.normal(size=shape)
    )


def pattern(shape: Template, rows: int) -> Array:
    """Where a matrix has entries: the same for all of a template's problems."""
    rng = np.random.default_rng([1, shape.index, rows])
    mask = rng.random((rows, shape.q)) < (0.35 if shape.sparse else 1.0)
    mask[np.arange(rows), rng.integers(shape.q, size=rows)] = True
    return mask


def random_region(rng: Generator, shape: Template, *, ties: bool) -> tuple[Rows, Array]:
    """A region of the template's kind, and a point in it."""
    q, kind = shape.q, shape.region
    A, equalities = np.empty((0, q)), 0
    lower, upper, integer = np.zeros(q), np.full(q, np.inf), np.zeros(q, bool)
    x = rng.dirichlet(np.full(q, 2.0))
    if kind in ("simplex", "capped", "long-short"):
        A, equalities = np.ones((1, q)), 1
    if kind == "capped":
        groups = 1.0 * (np.arange(q) % 2 == np.arange(2)[:, None])
        A = np.vstack([A, groups, -groups])
        lower, upper = lower - rng.choice([0, 0.05]), np.full(q, x.max() * rng.uniform(1, 1.5))
    elif kind in ("long-short", "free"):
        lower = lower - np.inf
    elif kind == "box":
        x, lower, upper = _random_box(rng, q, endless=0.0)
    elif kind in ("general", "redundant", "integer"):
        x, lower, upper = _random_box(rng, q, endless=0.0 if kind == "integer" else 0.35)
        equalities = max(1, q // 4)
        A = random_matrix(rng, pattern(shape, equalities + 1 + q // 2), whole=ties)
    elif kind == "transport":
        clients, sites = np.divmod(np.arange(q), 3 if q > 6 else 2)
        A = 1.0 * np.vstack([np.unique(part)[:, None] == part for part in (clients, sites)])
        equalities = int(clients.max()) + 1
        x = x / np.bincount(clients, x)[clients]
        A[equalities:] *= rng.uniform(0.5, 2, equalities)[clients]
    if kind == "redundant":
        # A sum of equalities, an empty row, and a multiple of an inequality.
        A = np.vstack([A[0] + 2 * A[equalities - 1], A, np.zeros(q), 3 * A[-1]])
        equalities += 1
    if kind == "integer":
        integer = np.arange(q) < rng.integers(1, q + 1)
        x = np.where(integer, np.round(x), x)
        lower, upper = np.where(integer, np.floor(lower), lower), np.ceil(upper)
    slack = rng.uniform(0.05, 0.5, len(A)) * (np.arange(len(A)) >= equalities)
    if ties:
        slack[rng.random(len(A)) < 0.4] = 0  # several rows meet at x
    return Rows(A, A @ x + slack, equalities, lower, upper, integer), x


def _random_box(rng: Generator, q: int, *, endless: float) -> tuple[Array, Array, Array]:
    x = rng.normal(size=q)
    below, above = np.where(rng.random((2, q)) < endless, np.inf, rng.uniform(0.2, 2, (2, q)))
    moves = rng.random(q) > 0.05  # the others are fixed
    return x, x - np.where(moves, below, 0), x + np.where(moves, above, 0)


def contradict(rng: Generator, rows: Rows) -> Rows:
    """Make the last row deny a combination of the others, so that no point is feasible."""
    A, b = rows.A.copy(), rows.b.copy()
    weights = rng.uniform(0.5, 1.5, len(b) - 1)
    A[-1], b[-1] = -weights @ A[:-1], -weights @ b[:-1] - 10 ** rng.uniform(-2, 0)
    return replace(rows, A=A, b=b)
