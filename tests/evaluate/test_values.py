"""Published values, and agreement with the definitions, on both back ends."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxwowa as jw
from tests import oracles
from tests.kernels.cases import awkward_masses, awkward_rows, check_against_oracles

pytestmark = pytest.mark.usefixtures("either_backend")
INF, NAN = np.inf, np.nan


def test_published_values():
    y = [(10, 1, 1, 2), (5, 5, 7, 8), (6, 6, 6, 6)]
    assert_allclose(jw.wowa(y, [0.5, 0.3, 0.2, 0], [0.5, 0.2, 0.2, 0.1]), [8.28, 6.32, 6])
    assert_allclose(jw.wowa([3, 1, 2, 4, 5], [0.6, 0.3, 0.1], [0.1, 0.1, 0.2, 0.5, 0.1]), 3.9)
    omega = jw.subgradient([1, 2, 3, 4], [0.8, 0.05, 0.05, 0.05, 0.05], [0.1, 0.2, 0.3, 0.4])
    assert_allclose(omega, [0.025, 0.05, 0.075, 0.85])


def test_values_by_definition():
    assert_allclose(jw.cvar(range(1, 11), [0.05, 1 - 0.9, 0.25], tail="lower"), [1, 1, 1.8])
    assert_allclose(jw.lorenz([1, 3], [0.5, 0.9, 1], [0.9, 0.1], tail="lower"), [0.5, 0.9, 1.2])
    assert_allclose([jw.gini([1, 2, 3], [3, 2, 1]), jw.gini([1, 1, 1, 2, 2, 3])], 7 / 30)


def test_awkward_rows_match_the_definitions():
    check_against_oracles(rows=45, m=13, n=12)


def test_a_single_outcome():
    assert_allclose([jw.wowa([3], [1], [2]), jw.cvar([3], 0.5), jw.quantile([3], 0)], 3)


def test_owa_is_exact_and_takes_any_n():
    y = awkward_rows(np.random.default_rng(0), 12, 7)
    assert_array_equal(jw.owa(y, np.eye(7)[:, None]), -np.sort(-y).T)
    for w in ([1.0], np.arange(1, 31) / 465):
        assert_allclose(jw.owa(y, w), [oracles.wowa(row, w) for row in y], rtol=1e-12)


def test_signed_weights_are_used_as_given():
    assert jw.owa([3, 9, 4], [1, 0, -1], signed=True) == 6
    hump = jw.Quantifier([0.5, 1], [2, 0])
    assert_allclose(jw.owa([3, 9], hump, signed=True), 12)


@pytest.mark.parametrize("Q", [np.sqrt, jnp.sqrt])
def test_a_callable_is_used_exactly(Q):
    rng = np.random.default_rng(1)
    y, p = rng.normal(size=(4, 9)), awkward_masses(rng, 4, 9)
    y[p == 0] = NAN
    value, omega = jw.value_and_subgradient(y, Q, p)
    assert_allclose(value, [oracles.wowa(a, np.sqrt, b) for a, b in zip(y, p, strict=True)])
    assert_allclose(omega[1], oracles.subgradient(y[1], np.sqrt, p[1]), atol=1e-14)
    assert np.isnan(jw.wowa(y, Q)).tolist() == (p == 0).any(axis=1).tolist()


@pytest.mark.parametrize(
    "shapes",
    [
        ((3, 1), (2, 1, 1), (4,)),
        ((), (5,), (5,)),
        ((9,), (20, 1), (9,)),  # many weights: a matrix product
        ((9, 1), (20,), ()),
    ],
)
def test_leading_axes_broadcast(shapes):
    rng = np.random.default_rng(2)
    y = rng.normal(size=(*shapes[0], 6))
    w = rng.dirichlet(np.ones(11), shapes[1])
    p = rng.random((*shapes[2], 6)) ** 4
    expected = np.vectorize(oracles.wowa, signature="(m),(n),(m)->()")(y, w, p)
    assert_allclose(jw.wowa(y, w, p), expected, atol=1e-14)


def test_infinities_and_nans_count_only_where_they_have_weight():
    p = [[1, 2, 7, 0]] * 4 + [[3, 7, 0, 1e-300], [1, 1, 1, 1]]  # 0.1 + 0.2 > 0.3 in floats
    y = [
        [INF, INF, 1, NAN],
        [5, 5, -INF, INF],
        [1, NAN, 3, 0],
        [1e300, 1e300, 2, -INF],
        [1, 1, 0, -INF],
        [4, 4, 4, 4],
    ]
    top, bottom = np.r_[[1 / 3] * 3, [0] * 7], np.r_[[0] * 3, [1 / 7] * 7]
    values = [[INF, 5, NAN, 1e300, 1, 4], [1, -INF, NAN, 2, -INF, 4]]
    # Many weights and many rows each take a path of their own.
    assert_allclose(jw.wowa(y, np.array([top, bottom] * 8)[:, None], p), values * 8)
    for w, expected in zip((top, bottom), values, strict=True):
        for copies in (1, 50):
            value, omega = jw.value_and_subgradient(y * copies, w, p * copies)
            assert_allclose(value, expected * copies)
            assert np.isnan(omega).sum(axis=1).tolist() == [0, 0, 4, 0, 0, 0] * copies
    assert_allclose(jw.cvar(y, 0.3, p), values[0])
    assert_allclose(jw.cvar(y, 0.7, p, tail="lower"), values[1])
    assert_allclose(jw.wowa(y, jw.Quantifier([0.3], [1]), p), values[0])
    assert_array_equal(jw.quantile(y, 1, p), [1, -INF, NAN, 2, -INF, 4])


def test_a_tiny_mass_keeps_its_relative_accuracy():
    y, p = [1e20, 0, -3e20], [1e-20, 1, 1e-20]
    assert_allclose(jw.wowa(y, [0.75, 0.25], p), 1.5 - 1.5, atol=1e-14)
    assert_allclose(jw.subgradient(y, [0.75, 0.25], p), [1.5e-20, 1, 0.5e-20], rtol=1e-14)
    assert_allclose(jw.lorenz(y, 1, p), -2, rtol=1e-14)


@pytest.mark.parametrize("scale", [1e-320, 5e307])
def test_the_scale_of_p_is_irrelevant(scale):
    assert_allclose(jw.wowa([1, 2, 4], [0.75, 0.25], np.array([1, 1, 2]) * scale), 3.375)


def test_a_quantile_on_a_boundary_survives_rounding():
    y, levels = np.arange(100.0), np.arange(1, 101) / 100
    assert_array_equal(jw.quantile(y, levels, np.full(100, 0.01), tail="lower"), y)
    single = jnp.asarray(y, jnp.float32)
    assert_array_equal(jw.quantile(single, levels, np.full(100, 0.01)), y[::-1])


def test_subgradients_at_ties_support_the_function():
    rng = np.random.default_rng(3)
    y, other = rng.integers(3, size=(2, 300, 13)).astype(float)
    w, p = [0.4, 0.3, 0.2, 0.1, 0], awkward_masses(rng, 300, 13)
    value, omega = jw.value_and_subgradient(y, w, p)
    assert_allclose(value, [oracles.wowa(a, w, b) for a, b in zip(y, p, strict=True)])
    assert_allclose(np.sum(omega * y, axis=1), value, atol=1e-14)
    at_other = [oracles.wowa(a, w, b) for a, b in zip(other, p, strict=True)]
    assert (np.sum(omega * other, axis=1) <= np.add(at_other, 1e-14)).all()


def test_empty_batches():
    for xp in (np, jnp):
        y = xp.zeros((0, 3))
        assert jw.wowa(y, [1], y).shape == jw.gini(y).shape == (0,)
        assert jw.subgradient(y, np.ones((2, 1, 1))).shape == (2, 0, 3)
        assert jw.lorenz(y, [0.5, 1]).shape == (0, 2)
        assert jw.quantile(xp.ones(3), []).shape == (0,)


def test_float32_stays_accurate_over_a_million_outcomes():
    rng = np.random.default_rng(4)
    y, p, w = rng.random((3, 10**6), np.float32)
    w[:-10_000] = 0  # Far from the start, running sums are at their worst.
    w /= w.sum(dtype=float)
    y += 1
    value, omega = jw.value_and_subgradient(jnp.asarray(y), w, p)
    assert value.dtype == omega.dtype == np.float32
    assert_allclose(value, oracles.wowa(y, w, p), rtol=1e-6)
    assert_allclose(np.sum(np.asarray(omega, float)), 1, rtol=1e-6)
    assert np.abs(omega - oracles.subgradient(y, w, p)).sum() < 1e-2
