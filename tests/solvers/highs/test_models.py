"""The paper's primal and dual models, and integer variables."""

import signal
import threading
import time
from collections import Counter

import highspy
import numpy as np
import pytest

import jaxwowa as jw
from jaxwowa._lp import highs, size
from jaxwowa._lp.highs import HighsModel
from jaxwowa._lp.lifting import FullModel
from jaxwowa._lp.program import DualProgram
from jaxwowa._solver import Options
from tests.solvers.highs.cases import (
    assert_agrees,
    by_permutations,
    drawn,
    form_of,
    make_highs_cycle,
    paper_problem,
    random_problem,
    random_sums,
)

both = pytest.mark.parametrize("formulation", ["primal", "dual"])


def solve(problem, formulation="primal", **options):
    return jw.solve(problem, "highs", formulation=formulation, **options)


def shape(program):
    return program.row_upper.size, program.cost.size


@pytest.mark.parametrize(("draw", "count"), [(random_problem, 100), (random_sums, 40)])
def test_both_models_agree_with_the_definition(draw, count):
    seen = Counter()
    for seed in range(count):
        problem, status, value = drawn(draw, seed)
        seen[status] += 1
        for formulation in ("primal", "dual"):
            solution = solve(problem, formulation, tol=1e-9)
            assert_agrees(problem, solution, status, value, (seed, formulation))
    assert min(seen["optimal"], seen["infeasible"]) >= 5
    assert draw is random_sums or seen["unbounded"] >= 5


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
    primal = FullModel(form_of(paper_problem(m, q, n)).model).program
    assert shape(primal) == (1 + m + m * (n - 1), q + m + (n - 1) + m * (n - 1))
    assert shape(DualProgram(primal).program) == (q + m + (n - 1), shape(primal)[0])


def test_idle_breakpoints_and_outcomes_are_left_out():
    C, _, p = jw.paper_instance(12, 5)
    p[:4] = 0
    problem = jw.Problem(C, minimize=jw.Wowa([0.5, 0.5] + [0] * 98, p))
    assert shape(DualProgram(FullModel(form_of(problem).model).program).program) == (5 + 1, 1 + 8)


@pytest.mark.parametrize(("first", "second"), [("primal", "dual"), ("dual", "primal")])
def test_a_basis_means_the_same_in_both_models(first, second):
    box = jw.Polyhedron(A_eq=np.ones((1, 12)), b_eq=[1], lower=-0.05, upper=0.2)
    program = FullModel(form_of(paper_problem(15, 12, over=box)).model).program
    shared, settings = (
        highs.HighsRunner(Options(1e-9)),
        {"solver": "simplex", "presolve": "off"},
    )
    cold = HighsModel(shared, program, first)
    run, pivots = cold.run(settings), shared.iterations
    hot = HighsModel(shared, program, second)
    hot.set_basis(cold.basis(run.multipliers), run.z)
    assert hot.run(settings).bound == pytest.approx(run.bound, rel=1e-9)
    assert shared.iterations == pivots > 20


@both
@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12])
def test_penalty_entries_change_nothing_but_forbid_their_decisions(formulation, penalty):
    for seed in range(8):
        C, w, p = jw.paper_instance(12, 9, seed=seed)
        allowed = solve(jw.Problem(C[:, 3:], maximize=jw.Wowa(w, p)), formulation)
        C[[1, 4, 7], [0, 1, 2]] = -penalty
        solution = solve(jw.Problem(C, maximize=jw.Wowa(w, p)), formulation)
        assert solution.status == "optimal"
        assert solution.value == pytest.approx(allowed.value, rel=1e-6)


def test_a_run_that_does_not_end_is_no_iteration_limit(monkeypatch):
    make_highs_cycle(monkeypatch, simplex_iteration_limit=0, ipm_iteration_limit=0)
    assert solve(paper_problem(20, 9)).status == "numerical_error"
    asked = solve(paper_problem(20, 9), highs_options={"simplex_iteration_limit": 3})
    assert asked.status == "iteration_limit"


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
    register, calls, handler = highspy.Highs.setCallback, [], signal.getsignal(signal.SIGINT)

    def interrupting(self, callback, data):
        def step(*arguments):
            calls.append(None)
            if len(calls) == 5:
                signal.raise_signal(signal.SIGINT)
                time.sleep(0.5)  # HiGHS's thread waits here, while the caller's notices
            callback(*arguments)

        return register(self, step, data)

    monkeypatch.setattr(highspy.Highs, "setCallback", interrupting)
    with pytest.raises(KeyboardInterrupt):
        solve(paper_problem(60, 20))
    for thread in threading.enumerate():
        if thread.name == "jaxwowa-highs":
            thread.join()
    assert len(calls) < 10
    assert signal.getsignal(signal.SIGINT) is handler


@both
def test_a_model_too_large_for_memory_is_refused(formulation):
    problem = paper_problem(20_000, 2)
    with pytest.raises(ValueError, match=r"399,980,000 variables.* GB.*'reduced'"):
        solve(problem, formulation)


def test_the_formulation_follows_the_pairs_and_the_decisions():
    problems = paper_problem(20, 9), paper_problem(90, 9, rho=0), paper_problem(4, 300)
    chosen = [size.ModelSize.of(form_of(each).model).better_formulation for each in problems]
    assert chosen == ["dual", "primal", "primal"]
