"""jit, vmap, derivatives and lowering for accelerators, on both back ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxwowa as jw
from tests import oracles

RNG = np.random.default_rng(0)
Y, P, W = RNG.normal(size=7), RNG.random(7), RNG.dirichlet(np.ones(4))
KNOTS, VALUES = np.array([0.2, 0.7]), np.array([0.5, 0.6])
both = pytest.mark.usefixtures("either_backend")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def central_differences(f, x):
    return [(f(x + step) - f(x - step)) / 2e-6 for step in np.eye(len(x)) * 1e-6]


def everything(lib, y, w, p, knots, values):
    """One number that depends on every function, from the package or from the oracles."""
    signed = {"signed": True} if lib is jw else {}
    return (
        lib.wowa(y, w, p, **signed)
        + 2 * lib.wowa(y, jw.Quantifier(knots, values), p)
        + 3 * lib.wowa(y, lambda mass: mass ** values[0], p)
        + 5 * lib.cvar(y, knots[1], p, tail="lower")
        + 7 * lib.quantile(y, knots[0], p)
        + 11 * lib.gini(y + 9, p)
    )


@both
def test_gradients_in_every_argument_match_differences_of_the_oracles():
    point = [Y, W, P, KNOTS, VALUES]
    value, gradients = jax.jit(jax.value_and_grad(lambda x: everything(jw, *x)))(point)
    assert_allclose(value, everything(oracles, *point))
    for i, gradient in enumerate(gradients):

        def oracle(x, i=i):
            return everything(oracles, *point[:i], x, *point[i + 1 :])

        assert_allclose(gradient, central_differences(oracle, point[i]), atol=1e-6)


@both
def test_derivatives_in_y_alone_are_omega():
    def square(y):
        return jw.wowa(y, W, P) ** 2

    omega = oracles.subgradient(Y, W, P)
    assert_allclose(jax.jvp(lambda y: jw.wowa(y, W, P), (Y,), (P,))[1], omega @ P)
    assert_allclose(jax.jit(jax.hessian(square))(Y), 2 * np.outer(omega, omega))


@both
def test_gradients_where_weights_or_masses_vanish():
    gradient = jax.jit(jax.grad(jw.wowa, (0, 1, 2)))
    y, w, p = np.array([4, np.nan, 2, 1.0]), np.array([1.0, 0]), np.array([1.0, 0, 2, 0])
    in_y, in_w, in_p = gradient(y, w, p)
    assert_allclose(in_y, [2 / 3, 0, 1 / 3, 0])
    assert_allclose(in_w, [10 / 3, 2])
    assert_allclose(np.array(in_p)[[0, 2, 3]], [8 / 9, -4 / 9, -4 / 9])


@both
def test_vmap_over_any_arguments():
    y, p, w = RNG.normal(size=(5, 7)), RNG.random((5, 7)), RNG.dirichlet(np.ones(4), 3)
    nested = jax.vmap(jax.vmap(jw.wowa, (1, None, 0)), (None, 0, None))
    assert_allclose(nested(y.T, w, p), jw.wowa(y, w[:, None], p))
    alphas = np.array([0.1, 0.5, 1])
    expected = [oracles.cvar(Y, alpha, P) for alpha in alphas]
    assert_allclose(jax.vmap(lambda alpha: jw.cvar(Y, alpha, P))(alphas), expected)
    assert_allclose(jax.vmap(lambda a: jw.wowa(Y, jw.Quantifier(a, 1), P))(alphas), expected)


@both
def test_invalid_traced_masses_and_levels_give_nan():
    p = np.array([[1, 1], [-1, 2], [0, 0], [np.nan, 1], [np.inf, 1]])

    @jax.jit
    def run(p, levels):
        y = jnp.array([1.0, 2.0])
        values = [jw.wowa(y, W, p), jw.wowa(y, jnp.sqrt, p), jw.gini(y, p)]
        return jnp.stack(values), jw.lorenz(y, levels, p), jw.quantile(y, levels, p)

    values, *curves = run(p, np.array([0.5, -0.1, 1.1, np.nan]))
    assert np.isnan(values).tolist() == [[False, True, True, True, True]] * 3
    for curve in curves:
        assert np.argwhere(~np.isnan(curve)).tolist() == [[0, 0]]


@both
def test_numpy_constants_inside_jit():
    assert_allclose(jax.jit(lambda x: x * jw.wowa(Y, W, P))(2.0), 2 * oracles.wowa(Y, W, P))


@both
def test_under_shard_map():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("rows",))
    rows = jax.sharding.PartitionSpec("rows")
    gradient = jax.grad(lambda y: jw.wowa(y, W, P).sum() + jw.lorenz(y, [1.0] * 2, P).sum())
    result = jax.jit(jax.shard_map(gradient, mesh=mesh, in_specs=rows, out_specs=rows))(Y[None])
    assert_allclose(result[0], oracles.subgradient(Y, W, P) + 2 * P / P.sum())


@both
def test_lowers_for_cuda_without_the_compiled_kernel():
    def run(y, w, p):
        gradient = jax.grad(lambda p: everything(jw, y[0], w, p, KNOTS, VALUES))(p)
        return gradient, jw.value_and_subgradient(y, w, p), jw.wowa(y, jnp.tile(w, (20, 1, 1)))

    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(np.ones((1000, 7)), W, P)
    assert "stablehlo.sort" in exported.mlir_module()
    assert "@jaxwowa" not in exported.mlir_module()


@both
def test_memory_is_linear_in_the_input():
    y, w = np.ones((2000, 200)), np.ones((64, 1, 200))
    analysis = jax.jit(jw.wowa).lower(y, w, y[0]).compile().memory_analysis()
    assert analysis.temp_size_in_bytes < 16 * y.nbytes


@both
def test_explicitly_sharded_rows_stay_sharded():
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (jax.sharding.AxisType.Explicit,))
    rows = RNG.normal(size=(2 * jax.device_count(), 7))
    y = jax.device_put(rows, jax.NamedSharding(mesh, jax.P("rows")))
    values = jw.wowa(y, W, P)
    assert values.sharding.spec == jax.P("rows")
    assert_allclose(values, [oracles.wowa(row, W, P) for row in rows])
