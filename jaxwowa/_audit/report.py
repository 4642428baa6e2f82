"""A measured point's outcomes and levels, in the user's terms."""

import numpy as np

from .._model.arrays import Array
from .._model.lowering import Lowered
from .point import Measured


@np.errstate(invalid="ignore")
def outcomes_at(lowered: Lowered, measured: Measured) -> Array:
    """``C @ x + offset``, from a term's product if there is one."""
    for term, product in zip(lowered.model.terms, measured.products, strict=False):
        if term.operator.matrix is lowered.C:
            return product / term.operator.factor + lowered.offset
    return lowered.C @ measured.x + lowered.offset


def levels_at(lowered: Lowered, measured: Measured) -> Array:
    """The value of each bounded expression."""
    region, x, levels = lowered.model.region, measured.x, []
    for is_row, number, sign, _, constant, is_count in lowered.places:
        if is_count:
            levels.append(np.abs(np.sign(x)).sum())  # NaN if there is no point
        elif is_row:
            levels.append(sign * (region.row(number) @ x + constant))
        else:
            # From the parts, since a remote rho would swamp the level in their difference.
            levels.append(sign * (measured.constraints[number].varying + constant))
    return np.array(levels, float) + 0.0
