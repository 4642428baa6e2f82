"""The smoothed solver's options, its compilation, and its accelerator path."""

import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxwowa as jw
from jaxwowa._model.canonical import canonical
from jaxwowa._solvers.attempt import Options
from jaxwowa._solvers.smoothed import Run
from jaxwowa._solvers.smoothed.budget import project_on_budget
from jaxwowa._solvers.smoothed.pdhg import advance
from jaxwowa._solvers.smoothed.saddle import Budget, Variables
from tests.solvers.cases import binding_rho, bound_problem, compilations, criterion_problem, exact


def general_problem():
    """Sparse C and A, two bounds, equalities, inequalities and a free variable."""
    rng = np.random.default_rng(3)
    C = sparse.random_array((90, 60), density=0.3, rng=rng, data_sampler=rng.standard_normal)
    A = sparse.random_array((80, 60), density=0.1, rng=rng)
    x = np.full(60, 1 / 60)
    over = jw.Polyhedron(
        A_eq=[np.ones(60), np.arange(60) % 2],
        b_eq=[1, 0.5],
        A_ub=A,
        b_ub=1.5 * (A @ x),
        lower=np.r_[-np.inf, np.zeros(59)],
    )
    tail, spread = jw.weights.cvar(0.2), jw.weights.gini_mean_difference(7)
    bounds = [
        jw.Wowa(tail) <= jw.wowa(C @ x, tail),
        jw.Wowa(spread, signed=True) <= 0.8 * jw.wowa(C @ x, spread, signed=True),
    ]
    risk = jw.Wowa(jw.weights.linear(9, tail="lower"), rng.random(90))
    return jw.Problem(C, maximize=risk, subject_to=bounds, over=over)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_tol_is_honoured_and_every_bound_is_valid(tol):
    for problem in (criterion_problem(), bound_problem(binding_rho())):
        best, solution = exact(problem).value, jw.solve(problem, "smoothed", tol=tol)
        assert solution.status == "optimal"
        assert max(solution.gap, solution.violation) <= tol
        assert abs(solution.value - best) <= tol * abs(best)
        history = solution.history
        assert (history.bound >= best - 1e-13).all()
        assert (np.diff(history.iterations) > 0).all()
        assert (history.iterations[-1], history.gap[-1]) == (solution.iterations, solution.gap)


@pytest.mark.parametrize("backend", ["auto", "portable"])
def test_a_general_problem_on_both_back_ends(backend, monkeypatch, request):
    monkeypatch.setenv("JAXWOWA_BACKEND", backend)
    jax.clear_caches()  # the back end is chosen while tracing
    request.addfinalizer(jax.clear_caches)
    problem = general_problem()
    solution = jw.solve(problem, "smoothed")
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(exact(problem).value, rel=1e-6)


@pytest.mark.parametrize("limit", [1, 7, 25])
def test_the_iteration_limit_returns_the_best_point_and_a_bound(limit):
    problem = criterion_problem()
    solution = jw.solve(problem, "smoothed", tol=1e-12, max_iterations=limit)
    assert (solution.status, solution.iterations) == ("iteration_limit", limit)
    assert solution.violation < 1e-12
    assert solution.value == pytest.approx(solution.history.value.max(), rel=1e-12)
    assert solution.value < exact(problem).value < solution.bound < np.inf
    assert not jw.verify(problem, solution).ok


def test_the_time_limit_returns_a_feasible_point():
    solution = jw.solve(criterion_problem(), "smoothed", time_limit=0)
    assert (solution.status, solution.iterations) == ("time_limit", 1)
    assert solution.violation < 1e-12


def test_a_solution_as_start_is_accepted_at_once():
    for problem in (criterion_problem(), bound_problem(binding_rho())):
        solution = jw.solve(problem, "smoothed", start=exact(problem))
        assert (solution.status, solution.iterations) == ("optimal", 1)


def test_a_good_starting_point_is_not_lost():
    problem = criterion_problem()
    best = exact(problem)
    solution = jw.solve(problem, "smoothed", start=best.x, max_iterations=3)
    assert solution.value == pytest.approx(best.value, rel=1e-12)


def test_a_start_outside_the_region_is_harmless():
    problem = criterion_problem()
    solution = jw.solve(problem, "smoothed", start=np.arange(8.0) - 3)
    assert solution.value == pytest.approx(exact(problem).value, rel=1e-6)


def test_progress_goes_to_standard_error_only_when_asked(capsys):
    jw.solve(criterion_problem(), "smoothed")
    assert capsys.readouterr() == ("", "")
    jw.solve(criterion_problem(), "smoothed", progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "gap" in err


def test_new_data_and_options_do_not_recompile():
    jax.clear_caches()
    with compilations() as first:
        jw.solve(criterion_problem(), "smoothed")
    C, w, _ = jw.paper_instance(30, 8, seed=5)
    with compilations() as later:
        jw.solve(criterion_problem(1, 1e5), "smoothed", tol=1e-8, max_iterations=999, time_limit=9)
        jw.solve(jw.Problem(C, minimize=jw.Wowa(w[::-1])), "smoothed", start=np.ones(8) / 8)
    assert (len(first), len(later)) == (1, 0)


def test_results_are_float64_numpy_and_jax_is_left_as_it_was():
    before = jax.config.jax_enable_x64
    solution = jw.solve(criterion_problem(), "smoothed")
    assert jax.config.jax_enable_x64 == before
    assert (type(solution.x), solution.x.dtype) == (np.ndarray, np.float64)


def test_float32_iterates_earn_a_float64_certificate():
    for problem in (criterion_problem(), bound_problem(binding_rho())):
        solution = jw.solve(problem, "smoothed", dtype="float32", tol=1e-4)
        assert solution.status == "optimal"
        assert jw.verify(problem, solution).ok
        assert solution.value == pytest.approx(exact(problem).value, rel=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_iteration_lowers_for_cuda_without_the_cpu_kernel(dtype):
    run = Run(canonical(general_problem()), Options(1e-4, np.inf, dtype=dtype))
    with jax.enable_x64(dtype == "float64"):
        lower = jax.export.export(jax.jit(advance), platforms=["cuda"])
        text = lower(run.saddle, run.state, np.int32(9), np.array(1e-4, dtype)).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call @jaxwowa" not in text


def test_the_budget_projection_matches_root_finding():
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        project = jax.jit(project_on_budget)
        for _ in range(300):
            a = rng.choice([-2, 0, 1, 0.3], 6) + np.eye(6)[0] * 5
            lower = rng.choice([-np.inf, -1, 0], 6)
            upper = rng.choice([0, 1, np.inf], 6)
            b, step = a @ np.clip(rng.normal(size=6), lower, upper), 10 ** rng.uniform(-2, 2, 6)
            z = rng.normal(size=6) * 10 ** rng.uniform(-1, 2)
            variables = Variables(None, lower, upper, step, *[None] * 5)
            x, _ = project(z, variables, Budget(a, b), rng.normal() * 10 ** rng.uniform(-1, 3))

            def point(theta, z=z, move=step * a, box=(lower, upper)):
                return np.clip(z - theta * move, *box)

            theta = optimize.brentq(lambda t, a=a, b=b: a @ point(t) - b, -1e9, 1e9, xtol=1e-15)
            np.testing.assert_allclose(x, point(theta), atol=1e-8)


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_long_solve():
    script = """
import signal, sys, jaxwowa as jw
from jaxwowa._solvers.smoothed import run
signal.signal(signal.SIGINT, signal.default_int_handler)
run._MARGIN = -1  # never converge
C, w, p = jw.paper_instance(30, 8)
problem = jw.Problem(C, maximize=jw.Wowa(w, p))
jw.solve(problem, "smoothed", max_iterations=1)
try:
    print("ready", flush=True)
    jw.solve(problem, "smoothed", max_iterations=2**31 - 1, progress=True)
except KeyboardInterrupt:
    sys.exit(7)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        try:
            seen = b""
            while b"gap" not in seen and (more := child.stdout.read1()):
                seen += more
            child.send_signal(signal.SIGINT)
            child.communicate(timeout=60)
        finally:
            child.kill()
    assert child.returncode == 7
