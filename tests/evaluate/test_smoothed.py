"""The smoothed WOWA against its definition as a quadratic programme, on both back ends."""

from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxwowa as jw
from tests import oracles

Y = np.array([0.3, -1.2, 2.0, 0.5, 0.4])
P = np.array([0.13, 0.31, 0.17, 0.28, 0.11])
W = np.array([0.6, 0.3, 0.1])


both_backends = pytest.mark.usefixtures("either_backend")


def by_definition(y, star, p, mu):
    """The value and the maximiser for a concave w*, with one inequality for each subset."""
    m, s = len(y), star(1.0)
    subsets = [c for size in range(1, m) for c in combinations(range(m), size)]
    A = np.array([np.isin(range(m), subset) for subset in subsets], float)
    result = minimize(
        lambda v: mu / 2 * np.sum((v - s * p) ** 2 / p) - v @ y,
        s * p,
        jac=lambda v: mu * (v / p - s) - y,
        constraints=[
            {"type": "ineq", "fun": lambda v: star(A @ p) - A @ v, "jac": lambda v: -A},
            {"type": "eq", "fun": lambda v: v.sum() - s, "jac": np.ones_like},
        ],
        method="SLSQP",
        tol=1e-13,
    )
    return -result.fun, result.x


@both_backends
def test_value_and_gradient_solve_the_quadratic_programme():
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        function = jax.jit(
            jax.value_and_grad(lambda y, w, p, mu: jw.smoothed_wowa(y, w, p, mu=mu, signed=True))
        )
        for case in range(30):
            y, p = rng.normal(size=5).round(case % 3), rng.dirichlet(np.full(5, 3))
            w, mu = -np.sort(rng.normal(size=3)), 10 ** rng.uniform(-2, 1)
            value, v = by_definition(y, oracles.quantifier(w), p, mu)
            for sign in (1, -1):
                result, gradient = function(sign * y, w[::sign], 7 * p, mu)
                assert_allclose(result, sign * value, atol=1e-9)
                assert_allclose(gradient, v, atol=1e-6)


def test_quantifiers_and_callables_in_either_direction():
    quantifier = jw.Quantifier([0.07, 0.4], [0.3, 0.8])
    for star, mirrored in [
        (quantifier, jw.Quantifier([0.6, 0.93], [0.2, 0.7])),
        (np.sqrt, lambda t: 1 - np.sqrt(1 - t)),
    ]:
        expected = by_definition(Y, star, P, 0.4)[0]
        assert_allclose(jw.smoothed_wowa(Y, star, P, mu=0.4), expected, atol=1e-9)
        assert_allclose(jw.smoothed_wowa(-Y, mirrored, P, mu=0.4), -expected, atol=1e-9)


@pytest.mark.parametrize("Q", [np.sqrt, np.square, lambda t: 1 - (1 - t) ** 2])
def test_a_callable_with_tiny_masses(Q):
    for p in ([1e-17, 1, 1e-12, 0, 1], [1, 0, 1e-16, 2, 1e-14]):
        assert_allclose(jw.smoothed_wowa(Y, Q, p, mu=1e-12), jw.wowa(Y, Q, p), atol=1e-7)


def test_broadcasting_and_the_error_bound():
    rng = np.random.default_rng(1)
    y, p = rng.normal(size=(4, 5)), rng.random((4, 5)) ** 8
    w = np.array([W, W[::-1], np.full(3, 1 / 3)])
    mu = np.array([1e-300, 1e-9, 0.1, 10])
    result = jw.smoothed_wowa(y, w[:, None], p, mu=mu[:, None, None])
    assert result.shape == (4, 3, 4)
    for i, k, row in np.ndindex(result.shape):
        error = (oracles.wowa(y[row], w[k], p[row]) - result[i, k, row]) * (-1 if k == 1 else 1)
        assert -1e-14 <= error <= mu[i] / 2 * (3 * w[k] @ w[k] - 1) + 1e-14


def test_derivatives_of_two_orders_in_every_argument():
    function = jax.jit(lambda y, w, p, mu: jw.smoothed_wowa(y, w, p, mu=mu, signed=True))
    with jax.enable_x64():
        check_grads(function, (Y, W, P, 0.4), order=1, eps=1e-6)
        check_grads(function, (Y, W[::-1], P, 0.4), order=1, eps=1e-6)
        check_grads(jax.jit(jax.grad(function)), (Y, W, P, 0.4), 1, ["fwd"], eps=1e-6)


@pytest.mark.parametrize(
    "family",
    [lambda a: lambda t: t**a, lambda a: jw.Quantifier(jnp.array([a]), jnp.array([a**2]))],
)
def test_derivatives_through_a_traced_quantifier(family):
    function = jax.jit(lambda y, p, a: jw.smoothed_wowa(y, family(a), p, mu=0.4))
    with jax.enable_x64():
        assert_allclose(function(Y, P, 0.5), jw.smoothed_wowa(Y, family(0.5), P, mu=0.4))
        check_grads(function, (Y, P, 0.5), order=1, modes=["rev"], eps=1e-6)


@both_backends
def test_a_tiny_mu_gives_the_subgradient_in_float32():
    gradient = jax.vmap(jax.grad(lambda y: jw.smoothed_wowa(y, W, P, mu=1e-35)))
    expected = oracles.subgradient(Y, W, P)
    assert_allclose(gradient(jnp.array([Y + 1000, Y * 1e20])), [expected] * 2, atol=1e-6)


@both_backends
def test_a_million_outcomes_in_float32():
    m = 1_000_000 if jw.backend() == "native" else 100_000
    y = np.random.default_rng(2).lognormal(size=m).astype(np.float32)
    w = np.arange(m, 0, -1) / (m * (m + 1) / 2)
    result = jw.smoothed_wowa(jnp.asarray(y), w, mu=1e-6)
    assert result.dtype == jnp.float32
    assert_allclose(result, np.sort(y)[::-1] @ w, rtol=1e-5)


def test_a_callable_that_is_steep_at_0_in_float32():
    y = np.random.default_rng(3).lognormal(size=50_000)
    expected = np.sort(y)[::-1] @ np.diff(np.sqrt(np.linspace(0, 1, y.size + 1)))
    assert_allclose(jax.jit(lambda y: jw.smoothed_wowa(y, jnp.sqrt, mu=1e-7))(y), expected, 1e-5)


@both_backends
def test_nan_and_infinities_stay_in_their_rows():
    top, p = [1.0, 0.0], [1, 1, 1, 0]
    rows = [[1, 2, 3, x] for x in (0, np.nan, np.inf)]
    rows += [[x, 2, 3, 0] for x in (-np.inf, np.inf, np.nan)]
    result = jw.smoothed_wowa(rows, top, p, mu=0.1)
    assert_allclose(result, [jw.smoothed_wowa([1, 2, 3], top, mu=0.1)] * 4 + [np.inf, np.nan])


def test_the_smallest_shapes():
    assert jw.smoothed_wowa([3], W, mu=1) == pytest.approx(3)
    assert jw.smoothed_wowa(Y, [1], P, mu=1) == pytest.approx(Y @ P)
    assert jw.smoothed_wowa(np.empty((0, 5)), W, mu=1).shape == (0,)


def test_like_in_like_out():
    assert type(jw.smoothed_wowa(list(Y), W, mu=1)) is np.float64
    assert type(jw.smoothed_wowa(Y.astype(np.float32), W, mu=1)) is np.float32
    assert isinstance(jw.smoothed_wowa(Y, W, mu=jnp.array(1)), jax.Array)
    assert jw.smoothed_wowa(jnp.asarray(Y, jnp.bfloat16), W, mu=1).dtype == jnp.bfloat16
    assert not jax.config.jax_enable_x64


def test_traced_invalid_arguments_give_nan():
    function = jax.jit(lambda w, p, mu: jw.smoothed_wowa(Y, w, p, mu=mu))
    assert np.isfinite(function(W, P, 1.0))
    for arguments in [(W[[1, 0, 2]], P, 1.0), (W, P - 0.12, 1.0), (W, -P, 1.0), (W, 0 * P, 1.0)]:
        assert np.isnan(function(*arguments))
    assert np.isnan(function(W, P, -1.0))


def test_export_for_cuda():
    gradient = jax.jit(jax.grad(lambda y: jw.smoothed_wowa(y, W, P, mu=0.1)))
    module = jax.export.export(gradient, platforms=["cuda"])(jnp.asarray(Y)).mlir_module()
    assert "custom_call @jaxwowa" not in module


@pytest.mark.parametrize(
    ("w", "mu", "message"),
    [
        ([0.3, 0.6, 0.1], 1, "monotone"),
        ([W, [0.4, 0.2, 0.4]], 1, r"w\[1\] both rises and falls"),
        (lambda t: 3 * t**2 - 2 * t**3, 1, "monotone"),
        (2 * W, 1, "normalize"),
        (W, 0, "mu is 0"),
        (W, [1, np.nan], r"mu\[1\] is nan"),
        ([W, W], [1, 2, 3], "does not broadcast"),
    ],
)
def test_bad_input(w, mu, message):
    with pytest.raises(ValueError, match=message):
        jw.smoothed_wowa(Y, w, mu=mu)
