"""The frontier: its ends, its points against single solves, and what it keeps between them."""

import highspy
import numpy as np
import pytest

import jaxwowa as jw
from jaxwowa._lp import reduced
from tests import oracles
from tests.solvers.cases import T_RISK, T, bound_problem, criterion_problem, exact
from tests.solvers.highs.cases import returns

TAIL = jw.Wowa(jw.weights.cvar(0.1, tail="lower"))


@pytest.mark.parametrize("method", ["smoothed", "highs"])
def test_the_frontier_runs_from_the_best_risk_to_the_best_mean(method):
    C, w, p = jw.paper_instance(30, 8)
    curve = jw.frontier(C, jw.Wowa(w, p), points=6, method=method)
    assert curve.rho[0, 0] == pytest.approx(exact(criterion_problem()).value, rel=3e-6)
    assert curve.value[-1] == pytest.approx((p @ C).max(), rel=1e-6)
    assert (np.diff(curve.value) > 0).all()
    np.testing.assert_allclose(curve.levels[:, 0], [oracles.wowa(y, w, p) for y in curve.y])
    for k, rho in enumerate(curve.rho[:, 0]):
        assert curve.status[k] == "optimal"
        assert jw.verify(bound_problem(rho), curve[k]).ok


def test_the_frontier_of_losses_mirrors_that_of_gains():
    C, w, p = jw.paper_instance(30, 8)
    gains, losses = jw.frontier(C, jw.Wowa(w, p), 4), jw.frontier(-C, jw.Wowa(w[::-1], p), 4)
    np.testing.assert_allclose([losses.value, losses.rho[:, 0]], [-gains.value, -gains.rho[:, 0]])


def test_the_mean_is_maximised_under_a_bound_on_dispersion():
    curve = jw.frontier(T, jw.Wowa([1, -1], signed=True), 3)
    np.testing.assert_allclose(curve.value, [2 / 3, 5 / 6, 1], rtol=1e-5)


def test_a_frontier_without_an_end_asks_for_rho():
    spread = jw.Wowa([1, -1], signed=True)
    line = jw.Polyhedron(A_eq=[[1, 1]], b_eq=[1], lower=-np.inf)
    with pytest.raises(ValueError, match=r"unbounded.*rho="):
        jw.frontier(T, spread, over=line)
    curve = jw.frontier(T, spread, over=line, rho=[5, -1, 2])
    assert list(curve.status) == ["optimal", "infeasible", "optimal"]
    np.testing.assert_allclose(curve.value, [1.5, np.nan, 1])


def test_the_frontier_ends_at_the_safest_of_the_best_means():
    # Columns 0 and 1 tie on the mean, and column 2 is safer than both.
    curve = jw.frontier([[4, 3, 1.8], [0, 1, 1.8]], T_RISK, 4)
    np.testing.assert_allclose(curve.levels[[0, -1], 0], [1.8, 1.5], rtol=1e-4)
    assert (np.diff(curve.value) > 0).all()
    np.testing.assert_array_equal(curve[1:3].value, curve.value[1:3])


def test_a_frontier_at_its_limit_returns_the_best_points_so_far():
    C, w, p = jw.paper_instance(30, 8)
    curve = jw.frontier(C, jw.Wowa(w, p), 3, method="smoothed", max_iterations=10)
    assert "iteration_limit" in set(curve.status)
    np.testing.assert_allclose(curve.x.sum(axis=1), 1)


@pytest.mark.parametrize("side", [1, -1], ids=["concave", "convex"])
def test_any_convex_or_concave_expression_is_a_risk(side):
    R, crisis = returns(120, 6), returns(40, 6, 1)
    safety = TAIL + 0.5 * jw.Wowa(TAIL.w, of=crisis) - jw.L1(1 / 6, 0.002) + 0.01
    curve = jw.frontier(R, side * safety, 5)
    assert side * curve.rho[0, 0] == pytest.approx(
        exact(jw.Problem(R, maximize=safety)).value, 1e-5
    )
    assert curve.value[-1] == pytest.approx(R.mean(axis=0).max())
    for k, x in enumerate(curve.x):
        tails = [oracles.cvar(C @ x, 0.1, tail="lower") for C in (R, crisis)]
        level = tails[0] + 0.5 * tails[1] - 0.002 * np.abs(x - 1 / 6).sum() + 0.01
        assert side * curve.levels[k, 0] == pytest.approx(level, abs=1e-12)
        bound = safety >= side * curve.rho[k, 0]
        alone = jw.Problem(R, maximize=jw.Linear(np.full(120, 1 / 120)), subject_to=[bound])
        assert curve.value[k] == pytest.approx(exact(alone).value, rel=2e-6)


def test_a_risk_without_a_wowa():
    curve = jw.frontier(T, jw.L1([0, 1]), 3)
    np.testing.assert_allclose([curve.rho[:, 0], curve.value], [[0, 1, 2], [0.5, 0.75, 1]])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"risk": [0.25, 0.75]}, TypeError, "Wowa or a sum"),
        ({"risk": jw.Linear([1, 1]) / -T_RISK}, TypeError, "not Ratio"),
        ({"risk": jw.Wowa([0.2, 0.6, 0.2])}, ValueError, "monotone"),
        ({"risk": T_RISK + jw.L1()}, ValueError, "same way"),
        ({"maximize": jw.Linear([1, 1]) / -T_RISK}, TypeError, "an expression.*not Ratio"),
        ({"maximize": -T_RISK}, ValueError, "maximize, term 1"),
        ({"maximize": True, "minimize": False}, ValueError, "at most one"),
        ({"points": 1}, ValueError, "at least 2"),
        ({"rho": []}, ValueError, "empty"),
        ({"method": "simplex"}, ValueError, "'smoothed'"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jw.frontier(T, **{"risk": T_RISK, **arguments})


@pytest.mark.parametrize(("m", "formulation"), [(60, "primal"), (1500, "reduced")])
def test_close_points_go_on_from_the_last_basis(m, formulation, monkeypatch):
    R, located, locate = returns(m, 8), [], reduced.barrier_start
    monkeypatch.setattr(
        reduced, "barrier_start", lambda *a, **k: located.append(a) or locate(*a, **k)
    )
    hot = jw.frontier(R, TAIL, 30)
    assert set(hot.formulation) == {formulation}
    assert len(located) < 10
    mean = jw.Linear(np.full(m, 1 / m))
    cold = [
        jw.solve(jw.Problem(R, maximize=mean, subject_to=[rho <= TAIL])) for rho in hot.rho[:, 0]
    ]
    np.testing.assert_allclose(hot.value, [point.value for point in cold], rtol=2e-6)
    assert len(located) > 30 or hot.iterations.sum() < sum(point.iterations for point in cold) / 3


def test_no_point_is_started_after_the_deadline(monkeypatch, clock):
    solves, run = [], highspy.Highs.run

    def counted(self):
        solves.append(run(self))
        if len(solves) == 2:
            clock.skip(100)
        return solves[-1]

    monkeypatch.setattr(highspy.Highs, "run", counted)
    rho = np.linspace(0.65, 0.5, 50)
    curve = jw.frontier(T, T_RISK, rho=rho, time_limit=100)
    assert len(solves) == 2
    assert list(curve.status) == ["time_limit"] * 48 + ["optimal"] * 2
    np.testing.assert_array_equal(curve.rho[:, 0], rho)
    assert np.isnan(curve.value[:48]).all()


@pytest.mark.parametrize("sign", [1, -1], ids=["maximize", "minimize"])
def test_an_expression_takes_the_place_of_the_mean(sign):
    R, goal = returns(60, 5), jw.Linear(x=[5, 1, 4, 2, 3]) - jw.L1(0.2, 0.5)
    stated = {"maximize" if sign > 0 else "minimize": sign * goal}
    curve = jw.frontier(R, TAIL, 4, **stated)
    assert sign * curve.value[-1] == pytest.approx(5 - 0.5 * 1.6)
    for point in curve:
        alone = jw.Problem(R, **stated, subject_to=[point.rho[0] <= TAIL])
        assert point.value == pytest.approx(exact(alone).value, rel=2e-6)


def test_true_and_false_choose_the_sense_of_the_mean():
    for options, value in (("maximize", 1), ("minimize", 0.5)):
        assert jw.frontier(T, T_RISK, rho=[0], **{options: True}).value == pytest.approx(value)
        other = jw.frontier(T, T_RISK, rho=[0], **{options: np.False_})
        assert other.value == pytest.approx(1.5 - value)


def test_labels_give_every_point_one_order_of_the_decisions():
    pd = pytest.importorskip("pandas")
    goal, risk = jw.Linear(x=pd.Series({"a": 1, "b": 0})), jw.L1(pd.Series({"b": 1, "a": 0}))
    curve = jw.frontier(T, risk, 3, maximize=goal)
    np.testing.assert_allclose(curve.x, [[0, 1], [0.5, 0.5], [1, 0]], atol=1e-6)
