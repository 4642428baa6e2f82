"""What the two ways through the levels share. The outcomes are losses here: the largest first."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Array
from ..._model.model import Term
from ..._model.solution import Status


class Reached(NamedTuple):
    """How far the stages got. The status is OPTIMAL if every outcome is settled."""

    status: Status
    x: Array
    settled: int  # of the worst outcomes
    iterations: int = 0
    ray: Array | None = None


def losses(term: Term, x: Array) -> Array:
    return term.operator.apply(x) + term.offset


def largest(term: Term, count: int, among: Array) -> Term:
    """The sum of the ``count`` largest of the outcomes in a mask, in the term's own unit."""
    size = int(among.sum())
    knots = np.unique([0.0, count / size, 1.0])
    slopes = np.array([size * term.total, 0.0])[: knots.size - 1]
    return replace(term, p=among / size, knots=knots, slopes=slopes, noise=0 * slopes)
