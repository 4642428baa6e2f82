"""Every method on problems with known answers, and the choice between the methods."""

from dataclasses import replace

import numpy as np
import pytest

import jaxwowa as jw
from jaxwowa._convex import routes
from tests import oracles
from tests.solvers.cases import (
    ROUTES,
    T_RISK,
    T,
    binding_rho,
    bound_problem,
    criterion_problem,
    exact,
)

every_route = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)


def solved(problem, route, status="optimal", **options):
    solution = jw.solve(problem, **route, **options)
    assert solution.status == status, solution.message
    assert jw.verify(problem, solution).ok
    return solution


@every_route
@pytest.mark.parametrize("scale", [1.0, 1e-10, 1e9])
def test_the_small_problem_in_any_units(route, scale):
    solution = solved(jw.Problem(scale * T, maximize=T_RISK), route)
    np.testing.assert_allclose(solution.x, [1 / 3, 2 / 3], atol=1e-5)
    assert solution.value == pytest.approx(scale * 2 / 3, rel=1e-6, abs=0)
    assert solution.value == pytest.approx(oracles.wowa(solution.y, [0.25, 0.75]), rel=1e-14, abs=0)
    assert solution.bound >= scale * 2 / 3 * (1 - 1e-14)


@every_route
def test_a_position_limit(route):
    over = jw.Polyhedron(A_eq=[[1, 1]], b_eq=[1], upper=[0.25, np.inf])
    solution = solved(jw.Problem(T, maximize=T_RISK, over=over), route)
    assert solution.value == pytest.approx(0.5625, rel=1e-6)


@every_route
def test_a_bound_out_of_reach_is_infeasible(route):
    problem = jw.Problem(T, maximize=jw.Linear(x=[1, 0]), subject_to=[T_RISK >= 0.7])
    solution = solved(problem, route, "infeasible")
    assert np.isnan(solution.x).all()
    assert solution.bound == -np.inf


@every_route
def test_a_budget_that_misses_the_box_is_infeasible(route):
    over = jw.Polyhedron(A_eq=[[1, 1]], b_eq=[1], upper=0.4)
    solved(jw.Problem(T, maximize=T_RISK, over=over), route, "infeasible")


@every_route
def test_a_negative_bound_on_a_dispersion_is_infeasible(route):
    spread = jw.Wowa([1, -1], signed=True)
    problem = jw.Problem(T, maximize=jw.Linear(x=[1, 0]), subject_to=[spread <= -0.1])
    solved(problem, route, "infeasible")


@every_route
def test_the_orthant_is_unbounded(route):
    solution = solved(jw.Problem(T, maximize=T_RISK, over=jw.Polyhedron()), route, "unbounded")
    assert oracles.wowa(T @ solution.ray, [0.25, 0.75]) > 0


@every_route
def test_an_improving_ray_does_not_hide_infeasibility(route):
    over = jw.Polyhedron(A_ub=[[1, -1], [-1, 1]], b_ub=[-1, 0.5])
    solved(jw.Problem(T, maximize=T_RISK, over=over), route, "infeasible")


@every_route
def test_the_multiplier_is_the_price_of_the_bound(route):
    # x1 = t gives WOWA = 0.75 - t/4 for t >= 1/3, so t = 3 - 4 rho.
    problem = jw.Problem(T, maximize=jw.Linear(x=[1, 0]), subject_to=[T_RISK >= 0.6])
    solution = solved(problem, route, tol=1e-9)
    assert solution.value == pytest.approx(0.6, rel=1e-8)
    np.testing.assert_allclose([solution.multipliers, solution.levels], [[4], [0.6]], rtol=1e-6)


@every_route
def test_a_large_constant_changes_no_decision(route):
    rho = binding_rho()
    for make in (criterion_problem, lambda **units: bound_problem(rho, **units)):
        solution = solved(make(shift=1e6), route, tol=1e-8)
        np.testing.assert_allclose(solution.x, exact(make()).x, atol=1e-4)


def test_an_intercept_absorbs_a_large_constant():
    rng = np.random.default_rng(0)
    C, y0 = np.c_[np.ones(20), rng.normal(size=(20, 3))], rng.normal(size=20)
    spread, free = jw.Wowa([0.5, 0, 0, -0.5], signed=True), jw.Polyhedron(lower=-np.inf)
    near, far = (jw.Problem(C, minimize=spread, offset=y0 + k, over=free) for k in (0, 1e6))
    assert solved(far, ROUTES["smoothed"]).value == pytest.approx(exact(near).value, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "smothed"}, "'auto', 'smoothed', 'highs'"),
        ({"formulation": "duel"}, "'primal', 'dual', 'reduced'"),
        ({"method": "smoothed", "formulation": "dual"}, "method='highs'"),
        ({"tol": 0}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"tol": 1e-9, "dtype": "float32"}, "float32"),
        ({"dtype": "int32"}, "dtype"),
        ({"time_limit": -1}, "time_limit"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"start": [1, 0, 0]}, "start has 3 entries but needs 2"),
        ({"start": [np.nan, 0]}, r"start\[0\]"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jw.solve(jw.Problem(T, maximize=T_RISK), **options)


def test_only_a_search_takes_integers():
    over = jw.Polyhedron(A_eq=[[1, 1]], b_eq=[4], integer=[True, True])
    problem = jw.Problem(T, maximize=T_RISK, over=over)
    assert solved(problem, {}).x.tolist() == [2, 2]
    for name in ("smoothed", "dual"):
        with pytest.raises(ValueError, match="integer variables"):
            jw.solve(problem, **ROUTES[name])


@pytest.mark.parametrize("claim", ["optimal", "infeasible", "unbounded"])
def test_a_false_claim_never_reaches_the_user(monkeypatch, claim):
    honest = routes.Solver.__call__

    def lying(*arguments):
        x = np.full(8, 1 / 8)
        return replace(honest(*arguments), status=jw.Status(claim), x=x, ray=x)

    monkeypatch.setattr(routes.Solver, "__call__", lying)
    assert jw.solve(criterion_problem(), **ROUTES["dual"]).status == "numerical_error"


@every_route
def test_a_huge_offset_that_w_ignores_loosens_nothing_over_free_variables(route):
    rng = np.random.default_rng(0)
    C, y0 = rng.normal(size=(20, 4)), rng.normal(size=20)
    risk, free = jw.Wowa([0.5, 0.3, 0.2, 0]), jw.Polyhedron(lower=-np.inf)
    near, far = (
        jw.Problem(C, minimize=risk, offset=np.r_[-k, y0[1:]], over=free) for k in (1e2, 1e9)
    )
    assert solved(far, route).value == pytest.approx(exact(near).value, rel=1e-6)


@every_route
def test_a_remote_limit_that_the_rows_make_idle_changes_nothing(route):
    over = jw.Polyhedron(A_eq=np.ones((1, 8)), b_eq=[1], upper=1e15)
    solution = solved(criterion_problem(over=over), route)
    assert solution.value == pytest.approx(exact(criterion_problem()).value, rel=1e-6)


def test_a_stand_in_for_infinity_is_refused():
    with pytest.raises(ValueError, match=r"upper holds 1e\+30.*np.inf"):
        jw.Polyhedron(upper=[1, 1e30])


@every_route
def test_a_majority_of_huge_outcomes_never_makes_a_wrong_answer_optimal(route):
    worst = jw.Wowa([0, 0, 0, 0, 1])
    for rows, offset in ((1e10, None), (0, [0, 0, 1e9, 1e9, 1e9])):
        problem = jw.Problem(np.vstack([T, np.full((3, 2), rows)]), maximize=worst, offset=offset)
        solution = jw.solve(problem, **route, max_iterations=2000)
        right = solution.value == pytest.approx(2 / 3, rel=1e-6)
        assert right or (solution.status != "optimal" and not jw.verify(problem, solution).ok)


def test_a_start_survives_a_limit_on_highs(clock):
    problem = criterion_problem()
    best = exact(problem)
    assert jw.solve(problem, start=best, time_limit=0).status == "optimal"
    stopped = jw.solve(problem, "highs", formulation="primal", start=best.x, time_limit=0)
    assert (stopped.status, stopped.value) == ("time_limit", best.value)


def test_float32_weights_need_only_be_monotone_to_their_own_rounding():
    w = np.diff(np.minimum(np.linspace(0, 1, 51, dtype=np.float32) / np.float32(0.3), 1))
    assert (np.diff(w) > 0).any()
    C = criterion_problem().C
    reference = exact(jw.Problem(C, minimize=jw.Wowa(jw.weights.cvar(0.3))))
    assert solved(jw.Problem(C, minimize=jw.Wowa(w)), {}).value == pytest.approx(
        reference.value, rel=1e-5
    )


def test_verify_checks_the_levels_of_the_bounds():
    problem = bound_problem(binding_rho())
    solution = solved(problem, {})
    assert not jw.verify(problem, replace(solution, levels=solution.levels + 1e-3)).ok
