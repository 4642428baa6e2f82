"""The paper's primal and dual models, and integer variables."""

import signal
from collections import Counter

import numpy as np
import pytest

import jaxwowa as jw
from jaxwowa._model.canonical import canonical
from jaxwowa._solvers.highs import engine, estimate_seconds
from jaxwowa._solvers.highs.model import Model
from jaxwowa._solvers.highs.program import dual
from tests.solvers.highs.cases import by_permutations, paper_problem, random_problem

both = pytest.mark.parametrize("formulation", ["primal", "dual"])


def solve(problem, formulation="primal", **options):
    return jw.solve(problem, "highs", formulation=formulation, **options)


def test_both_models_agree_with_the_definition():
    seen = Counter()
    for seed in range(120):
        problem = random_problem(seed)
        status, value = by_permutations(problem)
        seen[status] += 1
        for formulation in ("primal", "dual"):
            solution = solve(problem, formulation, tol=1e-9)
            assert solution.status == status, (seed, formulation)
            assert jw.verify(problem, solution).ok, (seed, formulation)
            assert value is None or solution.value == pytest.approx(value, abs=1e-7)
    assert min(seen[status] for status in ("optimal", "infeasible", "unbounded")) >= 5


def test_integer_variables_agree_with_the_definition():
    seen = Counter()
    for seed in range(50):
        problem = random_problem(seed, integer=True)
        if not np.isfinite([problem.over.lower[:2], problem.over.upper[:2]]).all(axis=0).any():
            continue  # a search over two unlimited integers need not end
        status, value = by_permutations(problem)
        solution = solve(problem)
        seen[status] += 1
        assert solution.status == status, seed
        if status == "optimal":
            assert solution.value == pytest.approx(value, abs=1e-5)
            assert solution.bound == pytest.approx(value, abs=1e-5)
            assert np.array_equal(solution.x[:2], solution.x[:2].round())
    assert min(seen["optimal"], seen["infeasible"]) >= 3


def test_integer_problems_without_an_optimum():
    whole, risk = np.ones(2, bool), jw.Wowa([0.25, 0.75])
    odd = jw.Polyhedron(A_eq=[[2, -2]], b_eq=[1], integer=whole, upper=9)
    solution = solve(jw.Problem(np.eye(2), maximize=risk, over=odd))
    assert solution.status == "infeasible"
    assert "whole numbers" in solution.message
    endless = jw.Problem(np.eye(2), maximize=risk, over=jw.Polyhedron(lower=0.5, integer=whole))
    solution = solve(endless)
    assert solution.status == "unbounded"
    assert jw.verify(endless, solution).ok


def test_the_models_have_the_papers_sizes():
    m, q, n = 12, 5, 7
    primal = Model(canonical(paper_problem(m, q, n))).program
    assert primal.A.shape == (1 + m + m * (n - 1), q + m + (n - 1) + m * (n - 1))
    assert dual(primal).program.A.shape == (q + m + (n - 1), primal.A.shape[0])


def test_idle_breakpoints_and_outcomes_are_left_out():
    C, _, p = jw.paper_instance(12, 5)
    p[:4] = 0
    problem = jw.Problem(C, minimize=jw.Wowa([0.5, 0.5] + [0] * 98, p))
    assert dual(Model(canonical(problem)).program).program.A.shape == (5 + 1, 1 + 8)


@both
@pytest.mark.parametrize("bounded", [False, True])
def test_a_rare_disaster_counts(formulation, bounded):
    """Its p of 1e-12 times its size of 1e12 decides the answer."""
    C, risk = [[1e12, 0], [0, 1], [0, 1]], jw.Wowa([1.0, 0.0], [1e-12, 0.5, 0.5])
    problem, best = jw.Problem(C, minimize=risk), 1.0
    if bounded:
        problem, best = jw.Problem(C, maximize=jw.Linear(x=[1, 0]), subject_to=[risk <= 1.5]), 0.5
    solution = solve(problem, formulation, tol=1e-9)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(best, abs=1e-8)


@both
def test_a_knot_near_zero_gives_the_maximum(formulation):
    problem = jw.Problem(np.diag([2.0, 1.0]), minimize=jw.Wowa(jw.weights.cvar(1e-12)))
    assert solve(problem, formulation, tol=1e-9).x == pytest.approx([1 / 3, 2 / 3])


@both
def test_a_bound_at_the_very_end_of_its_range(formulation):
    best = solve(paper_problem(30, 10), formulation, tol=1e-9)
    solution = solve(paper_problem(30, 10, rho=best.value), formulation, tol=1e-8)
    assert solution.status == "optimal"
    assert solution.x == pytest.approx(best.x, abs=1e-5)
    assert solve(paper_problem(30, 10, rho=best.value + 1e-7), formulation).status == "infeasible"


@both
@pytest.mark.parametrize("solver", ["simplex", "ipm"])
def test_an_iteration_limit_leaves_a_feasible_point_and_a_true_bound(formulation, solver):
    problem = paper_problem(30, 10)
    best = solve(problem, formulation, highs_options={"solver": solver})
    assert best.status == "optimal"
    early = solve(problem, formulation, max_iterations=3, highs_options={"solver": solver})
    assert early.status == "iteration_limit"
    assert early.iterations <= 3
    assert early.violation <= 1e-9
    assert early.value < best.value < early.bound


@both
def test_a_time_limit(formulation):
    assert solve(paper_problem(150, 50, rho=0.01), formulation, time_limit=0.05).status == (
        "time_limit"
    )


@both
def test_an_unreachable_tolerance_is_not_called_optimal(formulation):
    rough = {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": 0.1}
    solution = solve(paper_problem(30, 10), formulation, tol=1e-13, highs_options=rough)
    assert solution.status == "numerical_error"
    assert "HiGHS reached an error" in solution.message


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"solvr": "ipm"}, "no option 'solvr'"),
        ({"solver": "magic"}, "'magic' for 'solver'"),
        ({"time_limit": None}, "None for 'time_limit'"),
    ],
)
def test_bad_highs_options_are_named(given, message, capfd):
    with pytest.raises(ValueError, match=message):
        solve(paper_problem(5, 3), highs_options=given)
    assert capfd.readouterr() == ("", "")


def test_the_number_of_threads_can_change_between_solves():
    for given in ({"threads": 2}, {"threads": 1}, {}):
        assert solve(paper_problem(5, 3), highs_options=given).status == "optimal"


def test_progress_goes_to_standard_error(capfd):
    solution = solve(paper_problem(20, 5), progress=True)
    out, err = capfd.readouterr()
    assert not out
    assert f"{solution.iterations} iterations" in err


def test_ctrl_c_stops_highs_at_once(monkeypatch):
    poll, calls, handler = engine.Engine._poll, [], signal.getsignal(signal.SIGINT)

    def interrupt(*arguments):
        calls.append(None)
        if len(calls) == 5:
            signal.raise_signal(signal.SIGINT)
        poll(*arguments)

    monkeypatch.setattr(engine.Engine, "_poll", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve(paper_problem(40, 20))
    assert len(calls) < 10
    assert signal.getsignal(signal.SIGINT) is handler


@both
def test_a_model_too_large_for_memory_is_refused(formulation):
    problem = paper_problem(20_000, 2)
    with pytest.raises(ValueError, match=r"399,980,000 variables.* GB.*'reduced'"):
        solve(problem, formulation)
    assert estimate_seconds(canonical(problem))[1] == np.inf


def test_the_estimate_follows_the_size_and_the_kind_of_problem():
    small, large, bounded = (
        estimate_seconds(canonical(problem))
        for problem in (paper_problem(20, 9), paper_problem(90, 9), paper_problem(90, 9, rho=0))
    )
    assert (small[0], bounded[0]) == ("dual", "primal")
    assert small[1] < large[1] < bounded[1]
