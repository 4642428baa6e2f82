"""The reduced model converges from good starts and bad ones, by every approach."""

import tracemalloc

import highspy
import numpy as np
import pytest
from scipy import sparse

import jaxwowa as jw
from jaxwowa._lp import reduced
from jaxwowa._lp.reduced import Approach
from tests.solvers.highs.cases import (
    assert_agrees,
    drawn,
    paper_problem,
    random_problem,
    random_sums,
    reduced_from,
    returns,
)

every_approach = pytest.mark.parametrize("approach", Approach)
TAIL = jw.weights.cvar(0.05, tail="lower")


@pytest.fixture(autouse=True)
def never_the_full_model(monkeypatch):
    """It would otherwise hide a plan that gives up."""
    monkeypatch.setattr(reduced, "_LAST_RESORT_PAIRS", -1)


@pytest.fixture
def programs(monkeypatch):
    """The rows of each program that HiGHS is given. A dual has a column for each, and more."""
    heights, load = [], highspy.Highs.passModel

    def counted(self, columns, rows, entries, layout, *rest):
        heights.append(rows if layout == int(highspy.MatrixFormat.kRowwise) else columns)
        return load(self, columns, rows, entries, layout, *rest)

    monkeypatch.setattr(highspy.Highs, "passModel", counted)
    return heights


@every_approach
@pytest.mark.parametrize(("draw", "count"), [(random_problem, 70), (random_sums, 25)])
def test_any_problem_from_no_start_at_all(approach, draw, count, monkeypatch):
    for seed in range(count):
        problem, status, value = drawn(draw, seed)
        # Cuts cannot resolve an optimum below HiGHS's tolerances: the full model finishes those.
        tiny = 0 < abs(value or 0) < 1e-10
        monkeypatch.setattr(reduced, "_LAST_RESORT_PAIRS", np.inf if tiny else -1)
        assert_agrees(problem, reduced_from(problem, approach), status, value, seed)


def portfolios():
    m, q = 400, 12
    R, rng = returns(m, q), np.random.default_rng(1)
    p = rng.random(m) * (rng.random(m) < 0.8)
    tail, mean = jw.Wowa(TAIL, p), jw.Linear(np.full(m, 1 / m))
    crisis = jw.Wowa(jw.weights.cvar(0.1, tail="lower"), of=2 * returns(90, q, 2))
    steps = jw.Wowa(jw.weights.linear(9, tail="lower"), p)
    hedged = jw.Polyhedron(A_eq=np.ones((1, q)), b_eq=[1], lower=-np.inf)
    sectors = jw.Polyhedron(A_eq=np.ones((1, q)), b_eq=[1], A_ub=np.eye(3).repeat(4, 1), b_ub=0.4)
    return {
        "tail": jw.Problem(R, maximize=tail),
        "sparse": jw.Problem(sparse.csr_array(R * (rng.random(R.shape) < 0.5)), maximize=tail),
        "worst": jw.Problem(R, maximize=jw.Wowa(jw.weights.minimum(m)), over=sectors),
        "three steps": jw.Problem(R, maximize=jw.Wowa([0.1, 0.2, 0.3, 0.4], p)),
        "nine steps": jw.Problem(R, maximize=steps, over=sectors),
        "costs": jw.Problem(R, maximize=mean + 0.5 * tail - jw.L1(1 / q, 1e-3)),
        "leverage": jw.Problem(R, maximize=tail, subject_to=[jw.L1() <= 1.3], over=hedged),
        "free": jw.Problem(R, maximize=steps + crisis, over=hedged),
        "bounded sum": jw.Problem(R, maximize=mean, subject_to=[tail + crisis >= -0.04]),
        "wide": jw.Problem(returns(300, 90), maximize=jw.Wowa(TAIL)),
    }


@pytest.mark.parametrize("name", portfolios())
def test_every_approach_reaches_the_full_models_optimum(name):
    problem = portfolios()[name]
    full = jw.solve(problem, "highs", formulation="dual", tol=1e-9)
    assert full.status == "optimal"
    for approach in Approach:
        solution = reduced_from(problem, approach)
        assert solution.status == "optimal", approach
        assert solution.value == pytest.approx(full.value, rel=2e-9), approach


@every_approach
@pytest.mark.parametrize("start", [None, np.full(20, np.nan), np.full(20, 1e6), np.eye(20)[0]])
def test_a_bad_start_reaches_the_full_models_vertex(approach, start):
    problem = paper_problem(50, 20)
    solution = reduced_from(problem, approach, start, tol=1e-11)
    assert solution.status == "optimal"
    full = jw.solve(problem, "highs", formulation="dual", tol=1e-9)
    assert solution.x == pytest.approx(full.x, abs=1e-6)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("w", [TAIL, jw.weights.linear(30_000, tail="lower")], ids=["few", "many"])
def test_newtons_steps_leave_a_small_program_whatever_m_is(w, bounded, programs):
    m = 30_000
    R, risk = returns(m, 15), jw.Wowa(w, 0.9999 ** np.arange(m))
    problem = jw.Problem(R, maximize=risk)
    if bounded:
        rho = 1.2 * reduced_from(problem, Approach.NEWTON).value
        problem = jw.Problem(R, maximize=jw.Linear(np.full(m, 1 / m)), subject_to=[risk >= rho])
        programs.clear()
    solution = reduced_from(problem, Approach.NEWTON)
    assert solution.status == "optimal"
    assert jw.verify(problem, solution).ok
    assert len(programs) <= 4
    assert max(programs) < m / 20


@pytest.mark.parametrize("rho", [None, -0.0045])
def test_exact_at_scale_in_little_memory(rho):
    problem = paper_problem(5000, 10, rho=rho)
    start = jw.solve(problem, "smoothed", tol=1e-7)
    tracemalloc.start()
    solution = reduced_from(problem, Approach.GIVEN, start.x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.status == "optimal"
    assert rho is None or solution.multipliers[0] > 0
    assert peak < 5000**2 / 2  # half a byte for each pair


@every_approach
@pytest.mark.parametrize("w", [TAIL, jw.weights.linear(1000, tail="lower")], ids=["few", "many"])
def test_a_tie_of_all_outcomes(approach, w):
    """Cash is best, so that no window can hold the outcomes that are equal at the optimum."""
    C = np.column_stack([returns(1000, 5), np.full(1000, 0.01)])
    solution = reduced_from(jw.Problem(C, maximize=jw.Wowa(w)), approach)
    assert solution.status == "optimal"
    assert solution.x == pytest.approx(np.eye(6)[-1], abs=1e-8)


@every_approach
def test_a_penalty_entry_far_outside_the_working_set(approach):
    R = returns(2000, 8)
    allowed = reduced_from(jw.Problem(R[:, 2:], maximize=jw.Wowa(TAIL)))
    R[[3, 1500], [0, 1]] = -1e12
    solution = reduced_from(jw.Problem(R, maximize=jw.Wowa(TAIL)), approach, tol=1e-7)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(allowed.value, rel=1e-7)


@every_approach
def test_an_optimum_beyond_the_first_fence(approach):
    """Each row lets a decision be three times the last, and the limits are not implied by one."""
    q, free = 6, np.append(0, np.full(5, -np.inf))
    chain = jw.Polyhedron(A_ub=np.eye(q) - 3 * np.eye(q, k=-1), b_ub=np.eye(q)[0], lower=free)
    C = np.outer(np.linspace(1, 2, 12), np.eye(q)[-1])
    w = jw.weights.linear(12, tail="lower")
    solution = reduced_from(jw.Problem(C, maximize=jw.Wowa(w), over=chain), approach)
    assert solution.status == "optimal"
    assert solution.x == pytest.approx(3.0 ** np.arange(q))


@every_approach
@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_iterations": 5}, "iteration_limit"), ({"time_limit": 0}, "time_limit")],
)
def test_a_limit_returns_a_feasible_point_and_a_true_bound(approach, limit, status, clock):
    problem = paper_problem(80, 20)
    solution = reduced_from(problem, approach, **limit)
    assert solution.status == status
    assert solution.violation <= 1e-9
    assert solution.bound >= reduced_from(problem, Approach.NEWTON).value
