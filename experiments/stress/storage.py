"""The ways to store a matrix, and a watch on arrays that no call may change."""

from collections.abc import Callable, Iterator
from typing import Any
from zlib import crc32

import numpy as np
from scipy import sparse

from .model import Array


def _unsorted(matrix: Array) -> Any:
    """CSR with the indices of each row in falling order."""
    flipped = sparse.csr_array(matrix[:, ::-1])
    indices = matrix.shape[1] - 1 - flipped.indices
    return sparse.csr_array((flipped.data, indices, flipped.indptr), matrix.shape)


def _repeated(matrix: Array) -> Any:
    """COO with each entry, zeros included, as two halves."""
    places = np.tile(np.indices(matrix.shape).reshape(2, -1), 2)
    return sparse.coo_array((np.tile(matrix.ravel() / 2, 2), tuple(places)), matrix.shape)


STORES: dict[str, Callable[[Array], Any]] = {
    "dense": np.array,
    "column-major": np.asfortranarray,
    "CSR": sparse.csr_array,
    "CSC": sparse.csc_array,
    "unsorted CSR": _unsorted,
    "repeated COO": _repeated,
}


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


class Watch:
    """Remembers every array that some objects hold, at any depth and whatever its name."""

    def __init__(self, **holders: Any) -> None:
        self._holders = holders
        self._digests = self._digest()

    def _digest(self) -> dict[str, Any]:
        return {
            path: (array.shape, array.dtype, crc32(array.tobytes()))
            for name, holder in self._holders.items()
            for path, array in _arrays(holder, name, ())
        }

    def changed(self) -> list[str]:
        """The arrays that differ since the last look. A new one, as in a cache, is no change."""
        before, now = self._digests, self._digest()
        self._digests = {path: now.get(path) for path in before}
        return [path for path in before if before[path] != self._digests[path]]


def _arrays(holder: Any, path: str, above: tuple[int, ...]) -> Iterator[tuple[str, Array]]:
    if isinstance(holder, np.ndarray):
        yield path, holder
    elif id(holder) not in above:
        parts = holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})
        for name, part in enumerate(holder) if isinstance(holder, list | tuple) else parts.items():
            yield from _arrays(part, f"{path}.{name}", (*above, id(holder)))
