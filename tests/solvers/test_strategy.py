"""Which route ``auto`` takes, and the race that follows."""

import subprocess
import sys
import threading

import highspy
import numpy as np
import pytest
from scipy import sparse

import jaxwowa as jw
from experiments.benchmark import families
from jaxwowa._convex import race, routes
from jaxwowa._lp import barrier, highs
from jaxwowa._solver import Result
from tests.solvers.highs.cases import paper_problem, returns

TAIL = jw.Wowa(jw.weights.cvar(0.05, tail="lower"))


def assignment(n):
    """A degenerate polyhedron, on which a first-order method crawls."""
    each = sparse.kron(sparse.eye(n), np.ones((1, n)), format="csr")
    A = sparse.vstack([each, sparse.kron(np.ones((1, n)), sparse.eye(n))])
    C = each.multiply(np.random.default_rng(0).integers(1, 1000, n * n))
    welfare = jw.Wowa(jw.normalize(1 / np.arange(n, 0, -1.0) ** 2))
    return jw.Problem(C, maximize=welfare, over=jw.Polyhedron(A_eq=A, b_eq=np.ones(2 * n)))


@pytest.fixture
def smoothed_first(monkeypatch):
    monkeypatch.setattr(routes, "first_route", lambda model: routes.Route.SMOOTHED)


@pytest.mark.parametrize(
    ("problem", "route"),
    [
        (lambda: paper_problem(10, 10), ("highs", "dual")),
        (lambda: paper_problem(400, 100), ("smoothed", "")),
        (lambda: paper_problem(200, 50, rho=0.0), ("smoothed", "")),
        (lambda: jw.Problem(returns(5000, 30), maximize=TAIL), ("highs", "reduced")),
        (lambda: jw.Problem(returns(60, 300), maximize=TAIL), ("highs", "dual")),
        (lambda: jw.Problem(**families.capacity(10, 24)), ("highs", "primal")),
        (lambda: jw.Problem(**families.linear(6000, 5)), ("highs", "reduced")),
    ],
)
def test_the_route_follows_the_structure(problem, route):
    solution = jw.solve(problem())
    assert (solution.status, solution.method, solution.formulation) == ("optimal", *route)


def test_the_highs_routes_do_not_import_jax():
    script = """
import sys, numpy as np, jaxwowa as jw
C, w, p = jw.paper_instance(60, 10)
for formulation in ("auto", "primal", "dual", "reduced"):
    problem = jw.Problem(C, maximize=jw.Wowa(w, p))
    assert jw.solve(problem, "highs", formulation=formulation).status == "optimal"
C, tail = np.random.default_rng(0).normal(size=(3000, 10)), jw.weights.cvar(0.1, tail="lower")
assert set(jw.frontier(C, jw.Wowa(tail), 3).method) == {"highs"}
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.usefixtures("smoothed_first")
def test_a_crawling_run_is_handed_to_highs():
    solution = jw.solve(problem := assignment(40))
    assert (solution.status, solution.method) == ("optimal", "highs")
    assert jw.verify(problem, solution).ok


@pytest.mark.usefixtures("smoothed_first")
def test_the_users_iteration_limit_is_no_stall():
    solution = jw.solve(assignment(40), max_iterations=20)
    assert (solution.status, solution.method, solution.iterations) == (
        "iteration_limit",
        "smoothed",
        20,
    )


@pytest.fixture
def turns(monkeypatch):
    """HiGHS's work at each of the smoothed solver's turns."""
    seen, take = [], race.Race.take_turn
    monkeypatch.setattr(
        race.Race, "take_turn", lambda self, work: seen.append(work) or take(self, work)
    )
    return seen


def test_the_papers_lp_is_overtaken_if_it_was_the_wrong_choice(monkeypatch, turns):
    problem = paper_problem(60, 20, rho=0.0)
    alone = jw.solve(problem, "smoothed")
    monkeypatch.setattr(routes, "first_route", lambda model: routes.Route.FULL)
    monkeypatch.setattr(routes.ModelSize, "usual_work", 0.0)
    solution = jw.solve(problem)
    assert (solution.status, solution.method) == ("optimal", "smoothed")
    assert solution.iterations == alone.iterations
    assert turns
    for thread in threading.enumerate():  # HiGHS was told to stop, and does
        if thread.name == "jaxwowa-highs":
            thread.join(10)
            assert not thread.is_alive()


def test_a_race_ends_alike_whatever_the_clock_does(clock, turns):
    problem = jw.Problem(**families.bandwidth(300, 90))
    first, count = jw.solve(problem), len(turns)
    clock.tick = 0.3
    second = jw.solve(problem)
    assert count > 1
    assert turns[:count] == turns[count:]
    assert (first.status, first.iterations) == ("optimal", second.iterations)
    assert (first.x == second.x).all()


def test_a_benign_polyhedron_is_solved_within_the_head_start(turns):
    assert jw.solve(jw.Problem(**families.flows(20, 10))).status == "optimal"
    assert not turns


def test_an_error_in_a_turn_stops_highs_and_reaches_the_caller(monkeypatch):
    def fail(self, work):
        raise MemoryError

    monkeypatch.setattr(race.Race, "take_turn", fail)
    monkeypatch.setattr(highs, "_BRIEF", 0)
    with pytest.raises(MemoryError):
        jw.solve(assignment(45))


@pytest.mark.parametrize(
    ("family", "sizes"),
    [(families.cvar_bound, (2000, 5)), (families.gini, (60, 8)), (families.capacity, (5, 6))],
)
def test_a_batch_takes_the_route_of_its_members(family, sizes):
    problems = [jw.Problem(**family(*sizes, seed)) for seed in range(4)]
    batch, each = jw.solve_batch(problems), list(map(jw.solve, problems))
    assert list(batch.method) == [one.method for one in each]
    np.testing.assert_allclose(batch.value, [one.value for one in each], rtol=2e-6)


def test_a_rough_newton_point_goes_to_the_smoothed_solver(monkeypatch):
    monkeypatch.setattr(routes, "first_route", lambda model: routes.Route.NEWTON)
    monkeypatch.setattr(barrier, "_STEPS", 1)
    solution = jw.solve(paper_problem(1000, 40))
    assert (solution.status, solution.method) == ("optimal", "smoothed")


@pytest.fixture
def broken_highs(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda _: highspy.HighsStatus.kError)


def test_auto_tries_the_smoothed_solver_before_it_gives_up(broken_highs):
    solution = jw.solve(paper_problem(10, 10))
    assert (solution.status, solution.method) == ("optimal", "smoothed")
    assert jw.solve(paper_problem(10, 10), "highs").status == "numerical_error"


def test_its_own_patience_is_never_reported_as_a_limit(broken_highs):
    solution = jw.solve(assignment(40))
    assert solution.status == "numerical_error"
    assert solution.x.sum() == pytest.approx(40)


@pytest.mark.parametrize("formulation", ["primal", "dual", "reduced"])
def test_at_a_limit_a_good_start_is_not_lost(formulation):
    problem = paper_problem(30, 10)
    start = jw.solve(problem, "smoothed", tol=1e-3)
    solution = jw.solve(problem, "highs", formulation=formulation, time_limit=0, start=start)
    assert solution.value >= start.value - 1e-12


def test_the_other_full_model_is_tried_if_the_first_fails(monkeypatch):
    solve = routes.solve_paper_model

    def failing_dual(presolved, name, *rest):
        if name == "dual":
            return Result(jw.Status.NUMERICAL_ERROR, "highs", name)
        return solve(presolved, name, *rest)

    monkeypatch.setattr(routes, "solve_paper_model", failing_dual)
    solution = jw.solve(problem := paper_problem(10, 10), "highs")
    assert (solution.status, solution.formulation) == ("optimal", "primal")
    assert jw.solve(problem, "highs", formulation="dual").status == "numerical_error"
