"""The accurate residual, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

from jaxwowa._optimum.matrices import DenseMatrix, SparseMatrix, StackedMatrix, accurate_residual
from tests.optimum.support import compiled


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_residual_keeps_its_digits_when_the_products_cancel(dtype):
    rng, exact = np.random.default_rng(0), np.vectorize(lambda a: Fraction(float(a)))
    A = (rng.normal(size=(8, 50)) * np.logspace(-12, 12, 8)[:, None]).astype(dtype)
    A[3], x = 0, rng.lognormal(0, 2, 50).astype(dtype)
    b, (i, j) = A @ x, np.indices((4, 50), np.int32).reshape(2, -1)

    def residual(A, x, b):
        sparse = SparseMatrix(A[4:].ravel(), i, j, (4, 50)).for_iterating()
        return accurate_residual(StackedMatrix((DenseMatrix(A[:4]), sparse), (4, 4)), x, b)

    error = compiled(residual)(A, x, b) - (exact(A) @ exact(x) - exact(b)).astype(dtype)
    assert (np.abs(error) <= 0.01 * np.finfo(dtype).eps * (abs(A) @ x)).all()
