"""Like in, like out, and what bad input is told."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxwowa as jw

Y, W = [[1, 3], [4, 2]], [0.75, 0.25]


@pytest.mark.usefixtures("either_backend")
@pytest.mark.parametrize(
    ("y", "w", "kind", "dtype"),
    [
        (Y, W, np.ndarray, np.float64),
        (pd.DataFrame(Y, dtype="Int64"), pd.Series(W), np.ndarray, np.float64),
        (np.array(Y, np.uint8), np.float16(W), np.ndarray, np.float64),
        (np.array(Y, ">f8", order="F"), W, np.ndarray, np.float64),
        (np.repeat(np.float64(Y), 2, axis=1)[:, ::-2], W, np.ndarray, np.float64),
        (np.float32(Y), W, np.ndarray, np.float32),
        (Y, jnp.array(W), jax.Array, np.float32),
        (jnp.array(Y), jw.Quantifier([0.5], [0.75]), jax.Array, np.float32),
        (jnp.array(Y, jnp.bfloat16), W, jax.Array, jnp.bfloat16),
    ],
)
def test_like_in_like_out(y, w, kind, dtype):
    result = jw.owa(y, w)
    assert isinstance(result, kind)
    assert result.dtype == dtype
    assert result.tolist() == [2.5, 3.5]
    assert kind is jax.Array or result.flags.writeable
    assert not jax.config.jax_enable_x64


@pytest.mark.usefixtures("either_backend")
def test_numpy_is_evaluated_in_float64_and_one_row_gives_a_scalar():
    value = jw.owa([1 + 2**-50, 1], [1, 0])
    assert type(value) is np.float64
    assert value == 1 + 2**-50


@pytest.mark.usefixtures("either_backend")
def test_an_array_that_jax_already_holds_in_float32():
    y = np.array([1 + 2**-50, 1])
    holder = jax.make_jaxpr(lambda x: x + y)(1.0)
    assert jw.owa(y, [1, 0]) == y[0]
    found = jw.solve_nonlinear(lambda x: x, y, optax.sgd(1), minimize=jw.Wowa([1, 0]), steps=0)
    assert found.x.tolist() == y.tolist()
    assert holder.out_avals[0].dtype == np.float32


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jw.owa(Y, [2, 1]), ValueError, r"sums to 3.*jw.normalize.*signed=True"),
        (lambda: jw.owa(Y, jnp.array([[1, 0], [0.5, 0]])), ValueError, "sums to 0.5"),
        (lambda: jw.owa(Y, [0.5, 0.500002]), ValueError, "sums to 1.000002"),
        (lambda: jw.owa(Y, [2, -1]), ValueError, r"w\[1\] is -1.*signed=True"),
        (lambda: jw.owa(Y, [np.nan, 1], signed=True), ValueError, r"w\[0\] is nan"),
        (lambda: jw.owa(Y, []), ValueError, "n >= 1"),
        (lambda: jw.owa(Y, None), TypeError, "w must hold real numbers"),
        (lambda: jw.owa(Y, W, signed="no"), TypeError, "signed"),
        (lambda: jw.owa(Y, jw.Quantifier([0.5], [2])), ValueError, "decreases after 0.5"),
        (lambda: jw.owa(Y, lambda mass: 2 * mass), ValueError, "sum to 2"),
        (lambda: jw.owa(Y, np.exp), ValueError, "0 at 0"),
        (lambda: jw.owa(Y, lambda mass: min(mass, 1)), TypeError, "from_function"),
        (lambda: jw.owa(Y, np.sum), ValueError, "keep the shape"),
        (lambda: jw.owa(jnp.ones(2), jw.Quantifier(1 - 1e-9, 0)), ValueError, "float64"),
        (lambda: jw.owa(1.0, W), ValueError, r"\(\.\.\., m\)"),
        (lambda: jw.owa([], W), ValueError, "1 <= m"),
        (lambda: jw.owa([[1, 2], [3]], W), TypeError, "rectangular"),
        (lambda: jw.owa(["1", "2"], W), TypeError, "y must hold real numbers"),
        (lambda: jw.owa([1j, 2], W), TypeError, "complex"),
        (lambda: jw.owa(np.ma.masked_equal([1, 2], 1), W), TypeError, "masked"),
        (lambda: jw.owa(Y, [W] * 3), ValueError, r"y \(2, 2\), w \(3, 2\)"),
        (lambda: jw.wowa(Y, W, [1]), ValueError, "each of the 2 outcomes"),
        (lambda: jw.wowa(Y, W, [1, -1]), ValueError, r"p\[1\] is -1"),
        (lambda: jw.wowa(Y, W, jnp.array([np.nan, 1])), ValueError, r"p\[0\] is nan"),
        (lambda: jw.gini(Y, [[1, 0], [0, 0]]), ValueError, r"p\[1\] is all 0"),
        (lambda: jw.lorenz(Y, [0.5, 95]), ValueError, r"levels\[1\] is 95"),
        (lambda: jw.lorenz(Y, [[0.5]]), ValueError, "scalar or a vector"),
        (lambda: jw.cvar(Y, 0), ValueError, r"alpha must lie in \(0, 1\]"),
        (lambda: jw.quantile(Y, 0.5, tail="left"), ValueError, "'upper' or 'lower'"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
