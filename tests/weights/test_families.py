"""The families against their definitions, in exact or high-precision arithmetic."""

import itertools
from decimal import Decimal, localcontext
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, interpolate, optimize, special, stats

import jaxwowa as jw
from jaxwowa import weights

TAILED = [
    (weights.linear, ()),
    (weights.tail_gini, (0.137,)),
    (weights.tail_gini, (1e-300,)),
    (weights.power, (0.3,)),
    (weights.power, (1 - 1e-12,)),
    (weights.power, (700,)),
    (weights.exponential, (0,)),
    (weights.exponential, (2000,)),
    (weights.wang, (0,)),
    (weights.wang, (1e-9,)),
    (weights.wang, (50,)),
]


def owa(y, w):
    return np.sort(y)[::-1] @ w


@pytest.mark.parametrize(("family", "parameters"), TAILED)
@pytest.mark.parametrize("n", [1, 2, 7, 100_001])
def test_upper_tail_decreases_and_lower_mirrors_it(family, parameters, n):
    w = family(n, *parameters)
    assert w.shape == (n,)
    assert w.min() >= 0
    assert np.all(np.diff(w) <= 0)
    assert w.sum() == pytest.approx(1, abs=1e-14)
    assert_array_equal(family(n, *parameters, tail="lower"), w[::-1])


@pytest.mark.parametrize(
    ("family", "parameter", "Q"),
    [
        (weights.power, 0.25, lambda t: t ** Decimal("0.25")),
        (weights.power, 8, lambda t: 1 - (1 - t) ** 8),
        (weights.exponential, 90, lambda t: (1 - (-90 * t).exp()) / (1 - Decimal(-90).exp())),
        (weights.tail_gini, 0.375, lambda t: 1 - (1 - min(t / Decimal("0.375"), 1)) ** 2),
    ],
)
@pytest.mark.parametrize("n", [5, 300_001])
def test_every_weight_is_accurate_relative_to_itself(family, parameter, Q, n):
    cells = [0, 1, n // 3, 3 * n // 8, n - 2, n - 1]
    with localcontext(prec=90):
        exact = [float(Q(Decimal(k + 1) / n) - Q(Decimal(k) / n)) for k in cells]
    assert_allclose(family(n, parameter)[cells], exact, rtol=1e-13)


@pytest.mark.parametrize("shift", [0.01, 0.5, 6])
def test_wang_matches_its_integrated_density(shift):
    n = 300_000
    w = weights.wang(n, shift)
    for k in [1, 150, 199, 200, 5000, n // 2 - 1]:
        for sign, cell in [(1, k), (-1, n - 1 - k)]:

            def density(s, sign=sign, k=k):
                return np.exp(-shift * sign * special.ndtri((k + s) / n) - shift**2 / 2) / n

            exact, _ = integrate.quad(density, 0, 1, epsabs=0, epsrel=1e-13)
            assert_allclose(w[cell], exact, rtol=5e-12)


def test_wang_shifts_a_normal_mean():
    y = special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    assert owa(y, weights.wang(y.size, 0.7)) == pytest.approx(0.7, abs=1e-3)


def test_statistics_match_their_definitions():
    y = np.random.default_rng(0).normal(size=8)
    pairs = [abs(a - b) for a, b in itertools.combinations(y, 2)]
    tail = np.sort(y)[-4:]
    for w, expected in [
        (weights.maximum(8), y.max()),
        (weights.minimum(8), y.min()),
        (weights.mean(8), y.mean()),
        (weights.range(8), np.ptp(y)),
        (weights.hurwicz(8, 0.3), 0.3 * y.max() + 0.7 * y.min()),
        (weights.gini_mean_difference(8), np.mean(pairs)),
        (weights.power(8, 2), np.maximum.outer(y, y).mean()),
        (weights.tail_gini(8, 0.5), np.maximum.outer(tail, tail).mean()),
    ]:
        assert owa(y, w) == pytest.approx(expected, rel=1e-13)
    assert_array_equal(weights.hurwicz(1, 0.3), [1])


def test_max_entropy_matches_a_general_optimiser():
    assert_allclose(weights.max_entropy(3, 0.8), [0.68187, 0.23627, 0.08187], atol=1e-5)
    rows = np.stack([np.ones(6), np.linspace(1, 0, 6)])
    best = optimize.minimize(
        lambda w: -stats.entropy(w),
        np.full(6, 1 / 6),
        bounds=[(1e-6, 1)] * 6,
        constraints=optimize.LinearConstraint(rows, [1, 0.3], [1, 0.3]),
        tol=1e-14,
    )
    assert_allclose(weights.max_entropy(6, 0.3), best.x, atol=1e-6)


@pytest.mark.parametrize("n", [2, 9, 20_000])
@pytest.mark.parametrize("orness", [0, 1e-200, 1e-12, 0.2, 0.5 - 1e-16, 0.5, 0.5 + 1e-9, 0.99, 1])
def test_max_entropy_has_its_orness(n, orness):
    w = weights.max_entropy(n, orness)
    assert_allclose(w @ np.arange(n - 1, -1, -1) / (n - 1), orness, rtol=1e-12)
    assert np.all(np.diff(w) * (orness - 0.5) <= 0)


def test_decay_counts_the_newest_most():
    exact = [Fraction(9, 10) ** age for age in (3, 2, 1, 0)]
    assert_allclose(weights.decay(4, 0.9), [float(p / sum(exact)) for p in exact], rtol=1e-15)
    assert weights.decay(100_000, 0.5)[-1] == pytest.approx(0.5)


@pytest.mark.parametrize(("alpha", "expected"), [(0.05, 1), (1 - 0.9, 1), (0.25, 1.8), (1, 5.5)])
def test_cvar_at_any_level(alpha, expected):
    y = np.arange(1.0, 11)
    assert jw.wowa(y, weights.cvar(alpha, tail="lower")) == pytest.approx(expected)
    assert jw.wowa(y, weights.cvar(alpha)) == pytest.approx(11 - expected)


@pytest.mark.parametrize(("tail", "expected"), [("upper", (9.2, 5.5)), ("lower", (1.8, 5.5))])
def test_a_mixture_averages_its_cvars(tail, expected):
    w = weights.cvar_mixture([1, 0.25, 0.25], [1, 2, 1], tail=tail)
    assert jw.wowa(np.arange(1.0, 11), w) == pytest.approx(np.dot([0.25, 0.75], expected[::-1]))


@pytest.mark.parametrize("w", [[1.0], [0.25] * 4, [0.5, 0, 0.1, 0.4], [0, 0, 1]])
def test_spline_is_pchip_on_both_kinds_of_array(w):
    Q = weights.spline(w)
    reference = interpolate.PchipInterpolator(np.linspace(0, 1, len(w) + 1), np.cumsum([0, *w]))
    t = np.linspace(0, 1, 120).reshape(2, 60)
    assert isinstance(Q(t), np.ndarray)
    assert_allclose(Q(t), reference(t), atol=1e-14)
    assert_allclose(Q([-1, 0, 1, 2, np.nan]), [0, 0, 1, 1, np.nan], atol=1e-15)
    assert np.diff(Q(t).ravel()).min() >= -1e-15
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(Q)))(jnp.asarray(t.ravel(), "float32"))
    assert_allclose(values, reference(t.ravel()), atol=1e-6)
    assert_allclose(slopes, reference(t.ravel(), 1), atol=1e-5)


def test_spline_keeps_owa_for_equal_importance():
    y, w = np.array([3.0, 1, 2]), [0.6, 0.3, 0.1]
    assert jw.wowa(y, weights.spline(w)) == pytest.approx(owa(y, w))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: weights.linear(0), ValueError, "n must be at least 1"),
        (lambda: weights.linear(2.5), TypeError, "must be an integer"),
        (lambda: weights.linear(3, tail="left"), ValueError, "'upper' or 'lower'"),
        (lambda: weights.cvar(0), ValueError, r"alpha must lie in \(0, 1\]"),
        (lambda: weights.cvar(95), ValueError, r"alpha must lie in \(0, 1\]"),
        (lambda: weights.cvar(1e-20, tail="lower"), ValueError, "too small"),
        (lambda: weights.cvar("0.1"), TypeError, "one real number"),
        (lambda: weights.cvar_mixture([0.1], [1, 2]), ValueError, "one length"),
        (lambda: weights.cvar_mixture([0.1], [0]), ValueError, "must be positive"),
        (lambda: weights.wang(3, np.nan), ValueError, "shift must lie"),
        (lambda: weights.decay(3, 1.5), ValueError, "rate must lie"),
        (lambda: weights.gini_mean_difference(1), ValueError, "at least 2"),
        (lambda: weights.spline([1, 2]), ValueError, "jw.normalize"),
        (lambda: weights.spline([2, -1]), ValueError, "non-negative"),
    ],
)
def test_bad_parameters_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
