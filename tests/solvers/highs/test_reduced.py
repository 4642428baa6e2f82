"""The reduced model: its relaxation, and convergence from good starts and bad ones."""

import tracemalloc

import numpy as np
import pytest

import jaxwowa as jw
from jaxwowa._model.canonical import canonical
from jaxwowa._solvers.highs import reduced
from jaxwowa._solvers.highs.pairs import Ranking
from tests import oracles
from tests.solvers.highs.cases import by_permutations, paper_problem, random_problem, reduced_from


@pytest.fixture(autouse=True)
def never_the_full_model(monkeypatch):
    """Small problems would otherwise be handed to it after one round."""
    monkeypatch.setattr(reduced, "_FULL_MODEL_SECONDS", (0, 0))


def value_of(pairs, y):
    """The best threshold is one of the outcomes."""
    total = pairs.fixed @ y
    for k, mass in enumerate(pairs.mass):
        near, cap = y[pairs.outcome[pairs.threshold == k]], pairs.cap[pairs.threshold == k]
        total += min(mass * t + cap @ np.maximum(near - t, 0) for t in near)
    return total


@pytest.mark.parametrize("seed", range(10))
def test_near_pairs_are_exact_nearby_and_a_lower_bound_everywhere(seed):
    rng = np.random.default_rng(seed)
    w = jw.normalize(np.sort(rng.random(rng.integers(2, 50)))[::-1])
    p, y = rng.integers(0, 4, 30), rng.integers(0, 20, 30) + 0.0
    term = canonical(jw.Problem(np.eye(30), minimize=jw.Wowa(w, p))).objective
    pairs = Ranking(term, y).near_pairs(10, 1)
    nearby, far = y + 1e-3 * rng.normal(size=30), rng.normal(size=30)
    assert value_of(pairs, nearby) == pytest.approx(oracles.wowa(nearby, w, p), abs=1e-12)
    assert value_of(pairs, far) < oracles.wowa(far, w, p)
    assert Ranking(term, far).omega == pytest.approx(oracles.subgradient(far, w, p), abs=1e-14)


def test_any_problem_from_no_start_at_all():
    for seed in range(120):
        problem = random_problem(seed)
        status, value = by_permutations(problem)
        form, attempt = reduced_from(problem)
        assert attempt.status == status, seed
        if status == "optimal":
            found = form.audit(attempt.x, attempt.duals, 1e-9)
            assert found.error <= 1e-9
            assert found.value == pytest.approx(value, abs=1e-7)
        elif status == "infeasible":
            assert form.proves_infeasible(attempt.duals)
        else:
            assert form.proves_unbounded(attempt.ray)
            assert form.audit(attempt.x, form.no_duals(), 1e-9).violation <= 1e-9


@pytest.mark.parametrize("start", [None, np.full(20, np.nan), np.full(20, 1e6), np.eye(20)[0]])
def test_a_bad_start_reaches_the_full_models_vertex(start):
    problem = paper_problem(80, 20)
    form, attempt = reduced_from(problem, start)
    assert attempt.status == "optimal"
    full = jw.solve(problem, "highs", formulation="dual", tol=1e-9)
    assert form.restore_x(attempt.x) == pytest.approx(full.x, abs=1e-6)


@pytest.mark.parametrize("rho", [None, -0.0045])
def test_exact_at_scale_in_little_memory(rho):
    problem = paper_problem(5000, 10, rho=rho)
    start = jw.solve(problem, "smoothed", tol=1e-7)
    tracemalloc.start()
    form, attempt = reduced_from(problem, start.x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert form.audit(attempt.x, attempt.duals, 1e-9).error <= 1e-11
    assert rho is None or attempt.duals.multipliers[0] > 0
    assert peak < 5000**2 / 2  # half a byte for each pair


def test_a_tie_of_all_outcomes():
    """Cash is best, so that no window can hold the outcomes that are equal at the optimum."""
    C, w, p = jw.paper_instance(1000, 5)
    C = np.column_stack([C, np.full(1000, 0.01)])
    form, attempt = reduced_from(jw.Problem(C, maximize=jw.Wowa(w, p)))
    assert attempt.status == "optimal"
    assert form.restore_x(attempt.x) == pytest.approx(np.eye(6)[-1], abs=1e-9)


def test_an_optimum_far_from_the_start():
    rng = np.random.default_rng(0)
    t = rng.random(200)
    C = np.column_stack([np.ones(200), 1 + 1e-3 * t])
    free, spread = jw.Polyhedron(lower=-np.inf), jw.Wowa(jw.weights.linear(400))
    residuals = jw.Problem(np.vstack([C, -C]), minimize=spread, offset=np.append(-t, t), over=free)
    form, attempt = reduced_from(residuals, tol=1e-7)
    assert attempt.status == "optimal"
    assert form.restore_x(attempt.x) == pytest.approx([-1000, 1000])


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_iterations": 5}, "iteration_limit"), ({"deadline": 0}, "time_limit")],
)
def test_a_limit_returns_a_feasible_point(limit, status):
    form, attempt = reduced_from(paper_problem(80, 20), **limit)
    assert attempt.status == status
    assert form.audit(attempt.x, form.no_duals(), 1e-9).violation <= 1e-9
