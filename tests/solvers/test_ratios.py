"""Ratios whose sides change sign or vanish together, and optima that are not attained."""

from dataclasses import replace

import highspy
import numpy as np
import pytest

import jaxwowa as jw
from tests.solvers.cases import ROUTES
from tests.solvers.highs.cases import returns

INF = np.inf
TAIL = jw.Wowa(jw.weights.cvar(0.05, tail="lower"))


def L(*coefficients):
    return jw.Linear(x=coefficients)


def problem_of(sense, ratio, lower, upper, subject_to=(), **more):
    over = jw.Polyhedron(lower=lower, upper=upper, **more)
    return jw.Problem(np.eye(len(lower)), **{sense: ratio}, subject_to=subject_to, over=over)


def verdicts(problem):
    """Each route's solution, which verify must accept."""
    searched = problem.over.integer is not None or problem.subject_to
    for name in ("auto", "primal", "reduced") if searched else ROUTES:
        solution = jw.solve(problem, **ROUTES[name])
        check = jw.verify(problem, solution)
        assert check.ok, (name, solution.message, check.message)
        yield solution


# Each value was worked out by hand.
ATTAINED = {
    "both negative somewhere": (2, "minimize", L(2, 3) / L(1, 1), [-1, 0], [1, 1]),
    "both vanish": (1, "maximize", (L(3, 0) - 1) / (L(3, -1) + 2), [0, 0], [1, 3]),
    "negative": (-0.25, "minimize", L(3, 3, -1) / L(1, 1, 4), [0, 0, -2], [3, 3, 1]),
    "only on an edge": (1, "maximize", (L(4, 1) - 2) / (L(4, 3) - 2), [-1, 0], [3, 1]),
    "no positive numerator": (-0.5, "maximize", (L(1) - 3) / (L(1) + 0), [1], [2]),
    "free scale": (2, "minimize", L(2, 3) / L(1, 1), [-INF, 0], [INF, INF]),
    "free scale, remote limits": (2, "minimize", L(2, 3) / L(1, 1), [0, 0], [1e9, 1e9]),
    "zero": (0, "minimize", L(0, 1) / L(1, 1), [-1, 0], [1, 1]),
    "convex denominator": (0.5, "maximize", (L(1) - 1) / (2 * jw.L1() - 2), [-0.5], [3]),
    "concave denominator": (2, "minimize", (4 - L(2)) / (1 - jw.L1(1)), [-3], [3]),
}


@pytest.mark.parametrize("name", ATTAINED)
def test_an_attained_optimum_is_found_at_a_modest_point(name):
    best, *statement = ATTAINED[name]
    for solution in verdicts(problem_of(*statement)):
        assert solution.status == "optimal"
        assert solution.value == pytest.approx(best, rel=1e-6)
        assert 0.01 < np.abs(solution.x).max() < 100
        assert "attained" not in solution.message


@pytest.mark.parametrize(
    ("best", "ratio"),
    [(2, (L(1) + 1) / (L(2) - 1)), (3, (L(1) + 1) / (L(1) - 1)), (0, (2 - L(1)) / (L(1) - 1))],
)
def test_a_whole_number_with_no_positive_denominator_does_not_count(best, ratio):
    for solution in verdicts(problem_of("maximize", ratio, [0], [2], integer=[True])):
        assert (solution.status, solution.value) == ("optimal", best)


def test_a_small_denominator_counts_in_a_search():
    ratio = (L(0, 0) + 1) / L(1, 1e-5)
    for solution in verdicts(problem_of("maximize", ratio, [0, 0], [1, 1], integer=[True] * 2)):
        assert solution.value == pytest.approx(1e5)


@pytest.mark.parametrize("integer", [None, [True]])
def test_an_optimum_that_is_not_attained_says_so(integer):
    ratio = (3 - L(1)) / (2 - L(1))
    for solution in verdicts(problem_of("minimize", ratio, [-INF], [INF], integer=integer)):
        assert solution.status == "optimal"
        assert 1 - 1e-6 <= solution.bound <= 1 < solution.value <= 1 + 1e-6
        assert "not attained" in str(solution)
        assert solution.ray[0] < 0


def test_a_start_far_along_the_ray_changes_nothing():
    problem = problem_of("minimize", (3 - L(1)) / (2 - L(1)), [-INF], [INF])
    assert "not attained" in jw.solve(problem, start=jw.solve(problem)).message


def test_a_limit_of_zero_has_a_bound_but_no_relative_gap():
    solution = jw.solve(problem_of("minimize", 1 / (L(1) + 1), [0], [INF]))
    assert (solution.status, solution.bound) == ("numerical_error", 0)
    assert 0 < solution.value <= 1e-6
    assert "not attained" in solution.message


@pytest.mark.parametrize("route", ["auto", "smoothed"])
def test_a_long_short_ratio_has_the_same_limit_with_and_without_a_budget(route):
    R, ratio = returns(120, 6), jw.Linear(np.full(120, 1 / 120)) / -TAIL

    def solve(shift, total):
        over = jw.Polyhedron(A_eq=np.ones((1, 6)), b_eq=total, lower=-INF)
        problem = jw.Problem(R - shift, maximize=ratio, over=over)
        solution = jw.solve(problem, **ROUTES[route])
        assert jw.verify(problem, solution).proved
        return solution

    neutral, invested = solve(0, 0), solve(0.02, 1)
    assert invested.value == pytest.approx(neutral.value, rel=2e-6)
    assert 0.1 < np.abs(neutral.x).sum() < 100
    assert ["not attained" in s.message for s in (neutral, invested)] == [False, True]


UNBOUNDED = {
    "free": lambda: problem_of(
        "minimize", L(4, 1, 4) / L(-1, 4, 2), [0, -INF, -INF], [INF] * 3, A_eq=[[1, 1, 1]], b_eq=1
    ),
    "count": lambda: problem_of(
        "maximize", (L(1, 1) + 1) / L(1, 2), [0, 0], [1, 1], [jw.Count() <= 1]
    ),
    "level denominator": lambda: problem_of("maximize", L(1, 0) / (L(0, 1) + 1), [0, 0], [INF, 1]),
    "far from the first point": lambda: problem_of(
        "maximize", (L(1) + 5) / (jw.L1() - 2), [-3], [1]
    ),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_an_unbounded_ratio_has_a_proof_that_needs_its_ray(name):
    problem = UNBOUNDED[name]()
    for solution in verdicts(problem):
        assert solution.status == "unbounded"
        assert not jw.verify(problem, replace(solution, ray=0 * solution.ray)).ok


def test_a_point_that_does_not_count_proves_nothing():
    problem = problem_of("maximize", (L(1) + 1) / (L(2) - 1), [0], [2], integer=[True])
    claim = {"status": jw.Status.UNBOUNDED, "x": np.zeros(1), "y": np.zeros(1), "value": INF}
    assert not jw.verify(problem, replace(jw.solve(problem), **claim, ray=-np.ones(1))).ok


def test_a_huge_point_excuses_no_error_in_the_bound():
    problem = problem_of("minimize", L(1, 2) / L(1, 1), [0, 0], [1e-3, 1e12])
    x = np.array([0, 1e12])
    claim = replace(jw.solve(problem), x=x, y=x, value=2.0, bound=2.0)
    assert not jw.verify(problem, claim).ok


def test_no_point_with_a_positive_denominator():
    for solution in verdicts(problem_of("maximize", (L(1) + 1) / L(-1), [0], [1])):
        assert solution.status == "infeasible"
        assert "denominator positive" in solution.message
    gross = jw.Problem(returns(40, 4) + 1, maximize=jw.Linear(np.full(40, 1 / 40)) / -TAIL)
    solution = jw.solve(gross)
    assert solution.status == "numerical_error"
    assert "denominator can be 0 or less" in solution.message


@pytest.mark.parametrize(("gap", "status"), [(1, "optimal"), (-0.5, "unbounded")])
def test_a_pole_counts_only_if_a_non_convex_bound_lets_x_reach_it(gap, status):
    """x is at least ``gap``, or at most ``gap`` - 1."""
    problem = jw.Problem(
        [[1.0], [-1.0]],
        offset=[-gap, gap - 1],
        maximize=1 / L(1),
        subject_to=[jw.Wowa([1, 0]) >= 0],
        over=jw.Polyhedron(lower=-2, upper=2),
        nonconvex=True,
    )
    solution = jw.solve(problem)
    assert (solution.status, solution.value) == (status, pytest.approx(1 if gap > 0 else INF))
    check = jw.verify(problem, solution)
    assert (check.ok, check.proved) == (True, False)


@pytest.mark.parametrize("small", [1e-6, 1e-9, 1e-12, 1e-15])
def test_a_column_in_small_units_is_not_taken_for_rounding(small):
    problem = jw.Problem(np.eye(2), maximize=L(1, 1.0001 * small) / L(1, small))
    solution = jw.solve(problem)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1.0001))
    x = np.array([1.0, 0])
    assert not jw.verify(problem, replace(solution, x=x, y=x, value=1.0, bound=1.0000005)).ok


@pytest.mark.parametrize(("sense", "best"), [("maximize", -1 / 3), ("minimize", -0.5)])
def test_a_mean_as_denominator_is_linear_in_an_mps_file(sense, best, tmp_path):
    problem = jw.Problem([[1, 2], [3, 4]], **{sense: L(-1, -1) / jw.Wowa([0.5, 0.5])})
    jw.write_mps(problem, path := tmp_path / "ratio.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert [jw.solve(problem).value, highs.getObjectiveValue()] == pytest.approx([best, best])
