"""The bound that a dual point proves: the least value of its Lagrangian over the box."""

from typing import NamedTuple

import numpy as np

from .. import _budget as budget
from .._model.arrays import Array
from .._model.model import DualPoint, Model
from .._model.precision import EPS, ROUNDING, worst_ratio
from .dependence import drift
from .terms import as_dual_point

_NEGLIGIBLE = 1e-11  # a loss of this share of the bound is not worth winning back
_MOST_DRIFT = 1e-7


class Lagrangian(NamedTuple):
    """``constant + reduced @ x``, with the magnitudes that were summed to give each."""

    constant: float
    reduced: Array
    size: float
    column_size: Array
    error: float  # the share of those magnitudes by which either may be wrong
    shares: Array  # of each of the model's functions
    weighted: list[Array]  # each term's v times its function's share


class Proof(NamedTuple):
    """A dual bound, and the dual point behind it. That of a search has none."""

    bound: float  # -inf if nothing is proved
    residual: float  # the worst relative reduced cost that points along an unlimited variable
    rounding: float = 0.0  # how much was taken off the bound for rounding
    doubt: float = 0.0  # the share by which the dual point may be off, in weighing the outcomes
    dual: DualPoint | None = None


NO_PROOF = Proof(-np.inf, np.inf)


def lagrangian(model: Model, dual: DualPoint, *, ray: bool) -> Lagrangian | None:
    """A ray leaves the objective out. None if a sign is wrong, or a v is outside its polytope."""
    region, u = model.region, dual.rows
    if not ((dual.multipliers >= 0).all() and (u[region.equalities :] >= 0).all()):
        return None
    shares = np.append(float(not ray), dual.multipliers)
    i, j, a = region.entries
    flows = a * u[i]
    reduced = np.bincount(j, flows, model.size).astype(float)
    column_size = np.bincount(j, np.abs(flows), model.size).astype(float)
    constant, size = -u @ region.b, np.abs(u) @ np.abs(region.b)
    for share, function in zip(shares, model.functions, strict=True):
        reduced += share * function.linear
        column_size += share * np.abs(function.linear)
        constant += share * function.constant
        size += share * abs(function.constant)
    weighted, error = [], 0.0
    for term, owner, given in zip(model.terms, model.owners, dual.points, strict=True):
        if not shares[owner]:
            weighted.append(np.zeros_like(term.p))
            continue
        if (member := as_dual_point(term, given)) is None:
            return None
        v, error = shares[owner] * member[0], max(error, member[1])
        weighted.append(v)
        constant += v @ term.offset
        size += np.abs(v) @ np.abs(term.offset)
        column_size += term.operator.magnitudes(v)
    reduced += model.gradient(weighted)
    if not np.isfinite(size + column_size.sum()):
        return None
    return Lagrangian(
        float(constant), reduced, float(size), column_size, error + EPS, shares, weighted
    )


@np.errstate(all="ignore")
def least_value(model: Model, dual: DualPoint, linear: Lagrangian) -> Proof:
    """A limit counts for as much as its reduced cost says, however far away it is.

    The exception is a reduced cost that is zero to rounding. It counts as zero if a change of
    the dual point by rounding makes it so, and then the limits of its variable do not matter.
    """
    lower, upper = model.region.box
    reduced, doubt = linear.reduced, linear.error * linear.column_size

    def corner(slope: Array) -> Array:
        return np.where(slope == 0, 0.0, slope * np.where(slope > 0, lower, upper))

    worst = np.minimum(corner(reduced - doubt), corner(reduced + doubt))
    residual = worst_ratio(np.where(np.isinf(corner(reduced)), abs(reduced), 0), linear.column_size)
    constant = linear.constant - linear.error * linear.size
    bound = constant + worst.sum()

    share = 0.0
    near = np.clip(0.0, lower, upper)
    idle = reduced * near - doubt * np.abs(near)
    flat = np.abs(reduced) <= max(ROUNDING, linear.error) * linear.column_size
    hope = constant + np.where(flat, idle, worst).sum()
    no_time = bound == -np.inf and budget.overdue()  # then nothing is claimed
    if np.isfinite(hope) and hope - bound > _NEGLIGIBLE * abs(hope) and not no_time:
        columns = np.flatnonzero(flat & (linear.column_size > 0))
        moved, loss = drift(model, columns, linear.shares, dual.rows, linear.weighted)
        hope -= loss + 2 * moved * (linear.size + abs(hope))
        if moved <= _MOST_DRIFT and hope > bound:
            bound, share, worst = hope, moved, np.where(flat, idle, worst)
    rounding = 8 * EPS * (linear.size + np.abs(worst).sum()) if np.isfinite(bound) else 0.0
    bound = float(bound) if bound < np.inf else -np.inf
    return Proof(bound, residual, float(rounding), 4 * linear.error + 2 * share, dual)


@np.errstate(all="ignore")
def prove(model: Model, dual: DualPoint | None, *, ray: bool = False) -> Proof:
    """No feasible point is better than the bound. A ray with a positive bound leaves none."""
    if dual is None or (linear := lagrangian(model, dual, ray=ray)) is None:
        return NO_PROOF
    return least_value(model, dual, linear)
