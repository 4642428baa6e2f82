"""Problems on which a careless stopping test accepts a wrong answer, padded to one shape."""

from dataclasses import replace
from functools import cache
from itertools import product

import jax
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import jaxwowa as jw
from tests.optimum.support import compiled

M, Q, ROWS = 120, 9, 7
K = np.arange(60.0)
U = (K - 29.5) / 30
T = np.diag([2.0, 1])
TYPES = [("float64", 1e-6), ("float32", 1e-5)]


def padded(C, w, *, offset=0.0, A=(), b=0.0, lower=0.0, upper=np.inf):
    """Maximise the WOWA subject to A x = b. Spare outcomes have p = 0, and spare x are 0."""
    (m, q), r = C.shape, len(A)

    def filled(values, shape, room):
        widths = [(0, total - size) for size, total in zip(shape, room, strict=True)]
        return np.pad(np.broadcast_to(np.asarray(values, float), shape), widths)

    vectors = [filled(offset, (m,), (M,)), filled(1, (m,), (M,)), filled(b, (r,), (ROWS,))]
    limits = [filled(side, (q,), (Q,)) for side in (lower, upper)]
    A = filled(np.reshape(A, (r, q)), (r, q), (ROWS, Q))
    return filled(C, (m, q), (M, Q)), np.repeat(w, M // len(w)) * len(w) / M, A, *vectors, *limits


def stated(C, w, A, offset, p, b, lower, upper):
    over = jw.Polyhedron(A_eq=A, b_eq=b, lower=lower, upper=upper)
    return jw.Problem(C, offset=offset, maximize=jw.Wowa(w, p), over=over)


@cache
def solver():
    return compiled(lambda *data: jw.optimum(stated(*data), max_iterations=6000))


def fit(X, t, w):
    return padded(np.r_[X, -X], w, offset=np.r_[-t, t], lower=-np.inf)


def noise(seed):
    return 0.3 * np.random.default_rng(seed).normal(size=60)


def line(abscissa):
    return fit(np.vander(abscissa, 2), 20 + 5 * U + noise(0), np.eye(M)[-1])


def cubic(abscissa, seed):
    return fit(np.vander(abscissa, 4), 3 + 2 * U + 2 * U**2 + 3 * U**3 + noise(seed), [0, 1])


def pipes():
    A = np.eye(7, 9) - np.eye(7, 9, 1)
    A[6, 8] = -1
    limits = {"lower": [0, *[-1e9] * 6, 0, 0], "upper": [10, *[1e9] * 6, 8, 8]}
    return padded(np.eye(9)[7:], [0.25, 0.75], A=A, **limits)


def trace():
    A = np.eye(4, 6) - np.eye(4, 6, 1)
    A[3, 4:] = -2.5e-5
    limits = {"lower": [0, *[-1e3] * 3, 0, 0], "upper": [0, *[1e3] * 3, 8, 8]}
    return padded(np.eye(6)[4:], [0.25, 0.75], A=A, **limits)


def on_a_simplex(C, **more):
    return padded(C, [0.25, 0.75], A=np.ones((1, 2)), b=1, **more)


ORDINARY = {
    "T": (on_a_simplex(T), 2 / 3),
    "T with a limit": (on_a_simplex(T, upper=[0.25, np.inf]), 0.5625),
    "T times 1e-10": (on_a_simplex(1e-10 * T), 2e-10 / 3),
    "T times 1e9": (on_a_simplex(1e9 * T), 2e9 / 3),
    "T with free variables": (on_a_simplex(T, lower=-np.inf), 2 / 3),
    "an optimum of 0": (on_a_simplex(T, offset=-2 / 3), 0),
    "pipes in series": (pipes(), 5),
    "a centred line": (line(U), None),
    "a centred cubic": (cubic(U, 0), None),
}


@pytest.mark.parametrize("case", ORDINARY)
def test_an_ordinary_problem_converges_and_passes_the_audit(case):
    data, value = ORDINARY[case]
    result, problem = solver()(*data), stated(*data)
    value = jw.solve(problem, "highs").value if value is None else value
    assert result.converged
    assert result.value == pytest.approx(value, rel=1e-6, abs=1e-13 * (value == 0))
    assert (check := jw.verify(problem, result)).proved, check.message


@pytest.mark.parametrize("case", ORDINARY)
def test_an_ordinary_problem_converges_in_float32(case):
    data = ORDINARY[case][0]
    result = solver()(*map(np.float32, data))
    assert result.converged
    assert result.value == pytest.approx(
        float(solver()(*data).value), rel=1e-5, abs=2e-6 * (ORDINARY[case][1] == 0)
    )


def test_a_large_constant_does_not_hide_the_optimum():
    result = solver()(*on_a_simplex(T, offset=1e9))
    assert result.converged
    np.testing.assert_allclose(result.x[:2], [1 / 3, 2 / 3], atol=1e-5)


HARD = {
    "a trace that is cut off": (trace(), trace()),
    "a line in seconds": (line(1.7e9 + K), line(U)),
    **{f"years {seed}": (cubic(1965 + K, seed), cubic(U, seed)) for seed in range(4)},
    **{f"months {seed}": (cubic(2020 + K / 12, seed), cubic(U, seed)) for seed in range(4)},
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize(("dtype", "tol"), TYPES)
def test_a_hard_problem_converges_only_to_its_optimum(case, dtype, tol):
    data, twin = HARD[case]
    result = solver()(*(array.astype(dtype) for array in data))
    value = jw.solve(stated(*twin), "highs").value
    right = result.value == pytest.approx(value, rel=2 * tol, abs=1e-12)
    assert right or not result.converged
    assert right or not jw.verify(stated(*data), result)
    assert result.bound >= value - tol * abs(value) - 1e-12


@pytest.mark.parametrize(
    "data",
    [
        padded(T, [0.25, 0.75]),
        on_a_simplex(T, upper=0.4),
        padded(T, [0.25, 0.75], A=[[1, 1], [1, 1]], b=[1, 2], lower=-np.inf),
    ],
    ids=["unbounded", "a row misses the box", "rows conflict"],
)
def test_a_problem_with_no_optimum_stops_early(data):
    result = solver()(*data)
    assert not result.converged
    assert result.iterations < 3000


def in_float32(data):
    """The result, and the problem that it answers."""
    data = [np.float32(array) for array in data]
    return solver()(*data), stated(*data)


def returns(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(0.002, 0.03, (M, Q)) + rng.normal(0, 0.02, (M, 1))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("total", "lower", "upper", "offset"),
    [(1, -np.inf, np.inf, 0), (1, -3, np.inf, 0), (0, -np.inf, np.inf, 0.03), (0, -1, 1, 0)],
    ids=["long-short", "limited shorts", "an overlay whose row has b = 0", "best left empty"],
)
def test_verify_accepts_a_right_portfolio_in_float32(total, lower, upper, offset, seed):
    held = offset * np.random.default_rng(seed + 100).normal(size=M)
    rows = {"A": np.ones((1, Q)), "b": total, "lower": lower, "upper": upper}
    result, problem = in_float32(padded(returns(seed), np.eye(5)[-1], offset=held, **rows))
    assert result.converged
    assert result.value == pytest.approx(jw.solve(problem, "highs").value, rel=1e-5)
    assert (check := jw.verify(problem, result)).proved, check.message
    assert not jw.verify(problem, replace(result, x=result.x + np.float32(1e-4)))


def test_verify_accepts_an_exact_fit_in_float32():
    X = np.random.default_rng(0).normal(size=(60, 3))
    data = fit(X, X @ [1, 2, 3], [0, 1])
    result = in_float32(data)[0]
    np.testing.assert_allclose(result.x[:3], [1, 2, 3], atol=1e-5)
    assert result.converged
    assert (check := jw.verify(stated(*data), result)).proved, check.message
    assert not jw.verify(stated(*data), replace(result, value=result.value + np.float32(1e-3)))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("edge", [1e-8, -1e-3])
def test_float32_does_not_mistake_a_near_arbitrage_for_an_optimum(edge, seed):
    """Swapping asset 0 for the last one gains ``edge`` in the tail, once it is hedged."""
    C, w = returns(seed)[:40, :4], [0, 1]
    hedges = jw.Polyhedron(A_eq=np.ones((1, 3)), b_eq=0, lower=-np.inf)
    swap = jw.Problem(C[:, :3], offset=C[:, 3] - C[:, 0], maximize=jw.Wowa(w), over=hedges)
    C[:, 3] += edge - jw.solve(swap, "highs").value
    result, problem = in_float32(padded(C, w, A=np.ones((1, 4)), b=1, lower=-np.inf))
    exact = jw.solve(problem, "highs")
    assert exact.status == ("unbounded" if edge > 0 else "optimal")
    assert result.converged == (edge < 0)
    assert result.bound == (np.inf if edge > 0 else pytest.approx(exact.value, rel=1e-4))


def markov(C, A, b):
    over = jw.Polyhedron(A_eq=A, b_eq=b)
    return jw.Problem(C, maximize=jw.Wowa(np.array([1, 2, 4, 8]) / 15), over=over)


def test_a_markov_decision_process_converges_in_float32():
    """Its rows' multipliers are 100 times its rewards, and cancel in every reduced cost."""

    def solve(*data):
        return (result := jw.optimum(markov(*data), max_iterations=6000)).value, result

    solver, states = compiled(jax.grad(solve, 2, has_aux=True)), 12
    starts = np.full(states, 1 / states), np.eye(states)[0]
    for seed, discount, start in product(range(10), [0.9, 0.99], starts):
        rng = np.random.default_rng(seed)
        moves = rng.dirichlet(np.ones(states), 3 * states).T
        A = np.eye(states).repeat(3, 1) - discount * moves
        data = [np.float32(array) for array in (rng.random((4, 3 * states)), A, start)]
        (gradient, result), exact = solver(*data), jw.solve(markov(*data), "highs")
        assert result.converged
        assert result.value == pytest.approx(exact.value, rel=1e-5)
        np.testing.assert_allclose(gradient, exact.duals.equalities, rtol=1e-3)
        assert (check := jw.verify(markov(*data), result)).proved, check.message


def proximal(v):
    """With a ridge of 1, the proximal step of the sorted-L1 norm with weights 6, 5, ..., 1."""
    pairs, free = np.r_[np.eye(6), -np.eye(6)].astype(v.dtype), jw.Polyhedron(lower=-np.inf)
    norm = 21 * jw.Wowa(np.arange(6, -6, -1).clip(0) / 21)
    return jw.Problem(pairs, minimize=norm - jw.Linear(x=v), over=free)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_ridge_whose_answer_is_zero_converges_at_once(dtype):
    solver = compiled(lambda v: jw.optimum(proximal(v), ridge=1))
    for seed, size in product(range(5), [0, 1e-6, 0.01, 1, 30]):
        v = (size * np.random.default_rng(seed).normal(size=6)).astype(dtype)
        order, x = np.argsort(-abs(v)), np.empty(6)
        x[order] = isotonic_regression(abs(v)[order] - np.arange(6, 0, -1), increasing=False).x
        result = solver(v)
        assert result.converged
        assert result.iterations < 300
        np.testing.assert_allclose(result.x, np.sign(v) * x.clip(0), atol=1e-5 * x.clip(0).max())
        assert (check := jw.verify(proximal(v), result)).proved, check.message
    nothing = replace(solver(0 * v), duals=result.duals)
    assert not jw.verify(proximal(v), nothing)
