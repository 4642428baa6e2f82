"""Quantifier, normalize and orness."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxwowa as jw


def test_end_points_are_optional_and_the_input_is_copied():
    knots = np.array([0, 0.1, 1])
    for Q in (jw.Quantifier(knots, [0, 1, 1]), jw.Quantifier(0.1, 1)):
        assert (Q.knots.tolist(), Q.values.tolist()) == ([0, 0.1, 1], [0, 1, 1])
    assert knots.flags.writeable


def test_knots_from_a_running_sum_end_at_one():
    knots = np.cumsum([0.1] * 10)
    assert len(jw.Quantifier(knots, knots).knots) == 11


def test_a_quantifier_is_a_pytree():
    assert jax.jit(lambda Q: Q(0.25))(jw.Quantifier(0.5, 1)) == 0.5


def test_from_function_takes_scalar_functions_too():
    assert_allclose(jw.Quantifier.from_function(math.sqrt, 4).values, np.sqrt(np.arange(5) / 4))


@pytest.mark.parametrize(
    ("knots", "values", "message"),
    [
        ([0.5, 0.5], [0, 1], "increase strictly"),
        ([1.5], [1], r"in \[0, 1\]"),
        ([0.5], [1, 1], "as many values"),
        ([0, 1], [0.2, 1], "0 at 0"),
        ([0.5], [np.nan], "finite"),
        ([], [], "non-empty"),
    ],
)
def test_bad_quantifiers(knots, values, message):
    with pytest.raises(ValueError, match=message):
        jw.Quantifier(knots, values)


def test_normalize():
    assert jw.normalize([[1, 3], [1e308, 1e308]]).tolist() == [[0.25, 0.75], [0.5, 0.5]]
    assert jw.normalize(jw.Quantifier([0.5, 1], [3, 4])).values.tolist() == [0, 0.75, 1]
    assert isinstance(jw.normalize(jnp.ones(2)), jax.Array)
    for w, message in (([0, 0], "all zero"), ([2, -1], "signed=True")):
        with pytest.raises(ValueError, match=message):
            jw.normalize(w)


def test_orness_of_vectors():
    assert_allclose(jw.orness([[1, 0, 0], [1 / 3] * 3, [0, 0, 1]]), [1, 0.5, 0])
    assert_allclose(jw.orness([0.68187, 0.23627, 0.08186]), 0.8, atol=1e-5)
    assert jw.orness([1]) == 0.5
    assert_allclose(jax.grad(jw.andness)(jnp.ones(3) / 3), [-1, -0.5, 0])
    with pytest.raises(ValueError, match="sum to 1"):
        jw.orness([1, 1])


def test_orness_of_functions_is_their_area():
    assert_allclose(jw.orness(jw.Quantifier(0.05, 1)), 0.975)
    for exponent in (0.1, 0.5, 3):
        area = jw.orness(lambda mass, exponent=exponent: mass**exponent)
        assert_allclose(area, 1 / (1 + exponent), rtol=1e-12)
    assert_allclose(jax.grad(lambda a: jw.orness(lambda mass: mass**a))(1.0), -0.25, rtol=1e-5)
