"""The best point and the best dual point seen so far, which need not come from the same run."""

import numpy as np

from ..._model.arrays import Array
from ..._model.audit import Audit
from ..._model.canonical import Canonical
from ..._model.solution import Duals, Status
from ..attempt import Attempt


class Incumbent:
    def __init__(self, form: Canonical, tol: float) -> None:
        self._form, self._tol = form, tol
        self.x: Array | None = None
        self.duals: Duals | None = None
        self._standing, self._bound = (np.inf, np.inf), -np.inf

    def offer(self, x: Array, duals: Duals | None) -> Audit:
        """Keep whichever of the two is an improvement, and return their audit."""
        found = self._form.audit(x, duals or self._form.no_duals(), self._tol)
        sign = self._form.problem._sign
        standing = (max(found.violation, self._tol), sign * found.value)
        if standing < self._standing:
            self.x, self._standing = x, standing
        if sign * found.bound > self._bound:
            self.duals, self._bound = duals, sign * found.bound
        return found

    @property
    def error(self) -> float:
        if self.x is None or self.duals is None:
            return np.inf
        return self._form.audit(self.x, self.duals, self._tol).error

    def attempt(self, status: Status, model: str) -> Attempt:
        """The outcome of a solve that ends here, with this status unless it is optimal."""
        error, note = self.error, ""
        if error <= self._tol:
            status = Status.OPTIMAL
        elif status == Status.NUMERICAL_ERROR:
            found = f"an error of {error:.1e} at best" if error < np.inf else "no certificate"
            note = f"HiGHS reached {found} on the {model} model."
        return Attempt(status, "highs", x=self.x, duals=self.duals, note=note)
