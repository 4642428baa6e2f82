"""The paper's LP models as plain arrays, so that the LP peers run none of our code.

C is scaled to unit size, and sums over the m n auxiliary variables are scaled so that their
coefficients are near 1. Otherwise they fall to the size of a solver's absolute tolerances.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .task import Array, Task


class Program(NamedTuple):
    """Minimise ``cost @ z`` with ``A z = b`` in the first rows, ``A z >= b`` after, and a box."""

    cost: Array
    A: Any
    b: Array
    equalities: int
    lower: Array
    upper: Array


def _scaled(task: Task) -> tuple[Array, float, Array, Array]:
    """C, rho, and the levels k/n and weights w'_k of the breakpoints that count."""
    if task.signed:
        raise ValueError("the paper's models need non-negative weights")
    unit, n = np.abs(task.C).mean(), task.w.size
    steps = n * np.diff(task.w, prepend=0)[::-1]
    kept = np.flatnonzero(steps)
    return task.C / unit, (task.rho or 0.0) / unit, (kept + 1) / n, steps[kept]


def _sums(m: int, n: int) -> tuple[Any, Any]:
    """Matrices that sum an (n, m) table over its rows, and over its columns."""
    return (
        sparse.kron(np.ones((1, n)), sparse.eye_array(m), "csr"),
        sparse.kron(sparse.eye_array(n), np.ones((1, m)), "csr"),
    )


def primal(task: Task) -> Program:
    """(49)-(53), or (42)-(47), over (x, y, t, d). x comes first."""
    C, rho, levels, steps = _scaled(task)
    (m, q), n, p = C.shape, levels.size, task.importance
    by_outcome, by_level = _sums(m, n)
    on_t, on_d = m * n * steps * levels, -m * n * np.outer(steps, p).ravel()
    blocks = [
        [np.ones((1, q)), None, None, None],
        [-C, sparse.eye_array(m), None, None],
        [None, by_outcome.T, -by_level.T, sparse.eye_array(m * n)],
    ]
    b = np.append(1.0, np.zeros(m + m * n))
    cost = -np.concatenate([np.zeros(q + m), on_t, on_d])
    if task.rho is not None:
        blocks.append([None, None, on_t[None], on_d[None]])
        b = np.append(b, m * n * rho)
        cost = -np.concatenate([np.zeros(q), m * p, np.zeros(n + m * n)])
    lower = np.concatenate([np.zeros(q), np.full(m + n, -np.inf), np.zeros(m * n)])
    A = sparse.block_array(blocks, format="csc")
    return Program(cost, A, b, 1 + m, lower, np.full(cost.size, np.inf))


def dual(task: Task) -> Program:
    """(54), or (55), over (u, v, z) and a bound's multiplier. The last q rows' duals are x."""
    C, rho, levels, steps = _scaled(task)
    (m, q), n, p = C.shape, levels.size, task.importance
    by_outcome, by_level = _sums(m, n)
    totals, caps = m * n * steps * levels, m * n * np.outer(steps, p).ravel()
    cost = np.append(1.0, np.zeros(m + m * n))
    lower = np.append(np.full(1 + m, -np.inf), np.zeros(m * n))
    links = [None, sparse.eye_array(m), -by_outcome]
    prices = [np.ones((q, 1)), -C.T, None]
    if task.rho is None:
        A = sparse.block_array([links, [None, None, by_level], prices], format="csc")
        b = np.concatenate([np.zeros(m), totals, np.zeros(q)])
        return Program(cost, A, b, m + n, lower, np.append(np.full(1 + m, np.inf), caps))
    blocks = [
        [*links, None],
        [None, None, by_level, -totals[:, None]],
        [None, None, -sparse.eye_array(m * n), caps[:, None]],
        [*prices, None],
    ]
    A = sparse.block_array(blocks, format="csc")
    b = np.append(m * n * p, np.zeros(n + m * n + q))
    cost, lower = np.append(cost, -m * n * rho), np.append(lower, 0.0)
    return Program(cost, A, b, m + n, lower, np.full(cost.size, np.inf))
