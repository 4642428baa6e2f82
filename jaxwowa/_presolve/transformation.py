"""What each step of the presolve provides: a new model, and the way back from it."""

from .._model.arrays import Array
from .._model.model import DualPoint, Model


class Transformation:
    """Restates ``before`` as ``after``, and takes answers back. This one changes nothing."""

    def __init__(self, model: Model) -> None:
        self.before = self.after = model

    def direction(self, ray: Array) -> Array:
        return ray

    def point(self, x: Array) -> Array:
        return self.direction(x)

    def dual(self, dual: DualPoint, *, ray: bool) -> DualPoint:
        return dual

    def adopt_point(self, x: Array) -> Array:
        """The inverse of ``point``."""
        return x

    def adopt_dual(self, dual: DualPoint) -> DualPoint:
        """The inverse of ``dual``."""
        return dual
