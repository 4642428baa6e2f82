"""Line up the arguments of an evaluation: outcomes on the last axis, and labels in one order."""

import operator
from typing import Any

import numpy as np

from .._frames import Labels, is_frame, labels_of, leading, matching_order, same_labels, warn
from ..weights._arrays import as_real
from ..weights._jax import jax_numpy


class Lineup:
    """Converts ``y``, and then each other argument so that it runs along with ``y``."""

    def __init__(self, y: Any, axis: int) -> None:
        self.y, self.axis = as_real(y, "y"), -1
        self._given, self._by_default = y, type(axis) is int and axis == -1
        if not self._by_default:
            self.axis = _from_the_end(axis, self.y.ndim)
            self.y = move_axis(self.y, self.axis, -1)
        self._rows = self._row_labels(y, "y") if self.y.ndim == 2 else None

    def masses(self, p: Any) -> Any:
        """A vector runs along the outcomes. With ``axis``, any other ``p`` is laid out as ``y``."""
        values, axis = as_real(p, "p"), -1
        if self.axis != -1 and values.ndim > 1:
            if values.ndim != self.y.ndim:
                raise ValueError(
                    f"with axis, p must be a vector or have y's {self.y.ndim} axes, but has shape "
                    f"{values.shape}"
                )
            values, axis = move_axis(values, self.axis, -1), self.axis
        if values.shape[-1:] != self.y.shape[-1:]:
            crossed = self._by_default and self.y.ndim == 2 and values.shape == self.y.shape[:1]
            where = "last axis" if self.axis == -1 else f"axis {self.axis + self.y.ndim}"
            raise ValueError(
                f"p needs one entry for each of the {self.y.shape[-1]} outcomes on y's {where}, "
                f"but has shape {np.shape(p)}" + "; to go down each column, pass axis=0" * crossed
            )
        if values is p or (labels := labels_of(p, "p", axis)) is None:
            return values
        outcomes = labels_of(self._given, "y", self.axis)
        crossed = self._by_default and same_labels(labels, self._rows)
        if crossed and not same_labels(labels, outcomes):
            warn(
                "p has the labels of y's rows, but the outcomes run along each row, so it weighs "
                "the columns. Pass axis=0 to go down each column, or axis=1 if this is meant"
            )
        elif (order := matching_order(outcomes, labels)) is not None:
            values = values[..., order]
        return self.along_rows(values, self._row_labels(p, "p")) if values.ndim == 2 else values

    def along_rows(self, values: Any, labels: Labels | None) -> Any:
        """Order the first axis of an argument that has an entry for each row."""
        order = matching_order(self._rows, labels)
        self._rows = leading(self._rows, labels)
        return values if order is None else values[order]

    def question_column(self, suspect: bool) -> None:
        """Warn of one column of outcomes, if it is a frame or the caller finds it ``suspect``.

        A plain array of this shape can be one case of code that is written for any m.
        """
        shape = self.y.shape
        column = self._by_default and len(shape) == 2 and shape[1] == 1 < shape[0]
        if column and (suspect or is_frame(self._given)):
            warn(
                f"y has one column, so it is {shape[0]} rows of one outcome each. Pass axis=0 to "
                "go down the column, or axis=1 if this is meant"
            )

    def _row_labels(self, matrix: Any, name: str) -> Labels | None:
        return labels_of(matrix, name, 0 if self.axis == -1 else 1)


def move_axis(array: Any, source: int, destination: int) -> Any:
    if source == destination:
        return array
    xp = np if isinstance(array, np.ndarray) else jax_numpy()
    return xp.moveaxis(array, source, destination)


def _from_the_end(axis: int, ndim: int) -> int:
    """Count from the end, which broadcasting leaves as it is."""
    try:
        index = operator.index(axis)
    except TypeError:
        raise TypeError(
            f"axis must be one integer (static, under jit), not {axis!r}; to use every entry of y, "
            "flatten it"
        ) from None
    if index != -1 and not -ndim <= index < ndim:
        raise ValueError(f"axis={index} is out of range, as y has {ndim} axes")
    return index if index < 0 else index - ndim
