"""Batches that are prepared and audited as a whole, against the audit of one problem."""

import signal
import threading
from dataclasses import replace

import numpy as np
import pytest

import jaxwowa as jw
from jaxwowa._audit.audit import audit
from jaxwowa._audit.batched import audit_stack
from jaxwowa._audit.primal import measure
from jaxwowa._convex import stacked
from jaxwowa._methods import batch
from jaxwowa._model.lowering import from_duals
from jaxwowa._model.model import DualPoint
from jaxwowa._model.problem import lower
from jaxwowa._model.stacks import DualStack, shared_matrices, stack_models
from jaxwowa._pdhg import stack_run
from tests.solvers.cases import criterion_problem

native_only = pytest.mark.skipif(jw.backend() != "native", reason="needs the compiled kernel")

REGIONS = {
    "simplex": jw.Simplex(),
    "capped": jw.Polyhedron(A_eq=np.ones((1, 6)), b_eq=1, lower=-0.2, upper=0.5),
    "box": jw.Polyhedron(lower=[-1, 0, 0, 0, 1, 0.1], upper=[1, 2, 0, 1, 3, 0.3]),
    "groups": jw.Polyhedron(
        A_eq=[[-1, -2, 0, 0, 0, 0]], b_eq=-1, A_ub=[[0, 0, 1, 3, 1, 0]], b_ub=2, upper=4
    ),
}
KINDS = ["criterion", "bound", "sum"]


def member(kind, region, seed):
    """Of any size and sign, with offsets, tails, and outcomes that do not count."""
    rng, over = np.random.default_rng(seed), REGIONS[region]
    unit = 10.0 ** rng.integers(-6, 7)
    C, offset = unit * rng.normal(0.3, 1, (14, 6)), unit * rng.normal(size=14) * (seed % 2)
    w, p = np.sort(rng.random(5) * (rng.random(5) < [1, 0.7, 0.7, 0.7, 0.7])), rng.random(14)
    w /= w.sum()
    p[seed % 14] *= seed % 3
    risk = jw.Wowa(w, p)
    if kind == "criterion":
        goal = {"maximize": risk} if seed % 4 else {"minimize": jw.Wowa(w[::-1], p)}
        return jw.Problem(C, **goal, over=over, offset=offset)
    if kind == "sum":
        other = jw.Wowa([0.7, 0.3], of=unit * rng.normal(size=(9, 6)))
        goal = risk - 0.5 * other + jw.Linear(x=unit * rng.random(6))
        return jw.Problem(C, maximize=goal, over=over, offset=offset)
    safest = jw.solve(jw.Problem(C, maximize=risk, over=over, offset=offset), "highs").value
    bounds = [risk >= safest - unit * rng.uniform(0.02, 0.3), jw.Wowa([1, 0]) <= 9 * unit]
    return jw.Problem(C, maximize=jw.Linear(p), subject_to=bounds, over=over, offset=offset)


@pytest.fixture
def alone(monkeypatch):
    """The models that a batch has prepared one by one."""
    models, presolve = [], batch.presolve
    monkeypatch.setattr(batch, "presolve", lambda model: models.append(model) or presolve(model))
    return models


def assert_verified(problems, solutions):
    for problem, solution in zip(problems, solutions, strict=True):
        check, reference = jw.verify(problem, solution), jw.solve(problem, "highs")
        assert check.ok
        assert solution.status == reference.status
        if solution.status == "optimal":
            figures = [solution.gap, solution.violation, solution.dual_residual]
            expected = [check.gap, check.violation, check.dual_residual]
            np.testing.assert_allclose(figures, expected, rtol=0, atol=1e-11)
            assert solution.value == pytest.approx(reference.value, rel=2e-6, abs=0)
            side = 1 if problem.maximize else -1
            slack = 1e-9 * abs(reference.value)
            assert (side * (solution.history.bound - reference.value) >= -slack).all()


@native_only
@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_stack_gives_optima_that_verify_finds_the_same_figures_for(kind, region, alone):
    problems = [member(kind, region, seed) for seed in range(12)]
    assert_verified(problems, jw.solve_batch(problems, "smoothed"))
    assert len(alone) <= 2


def forgeries(rng, x, dual):
    """Changes of every size, from rounding to gross, to each part of a certificate."""
    size = 10.0 ** rng.uniform(-15, -1)

    def shaken(a):
        return a + size * np.abs(a).max(initial=0) * rng.normal(size=a.shape)

    yield x, dual
    yield shaken(x), dual
    yield x * (1 + size), dual
    yield x + size * (np.roll(x, 1) - x), dual
    yield np.where(np.arange(x.size) == 1, np.nan, x), dual
    for change in (shaken, lambda v: v * (1 + size), lambda v: v[::-1], lambda v: v * np.nan):
        yield x, replace(dual, points=tuple(map(change, dual.points)))
    for name in ("multipliers", "rows"):
        for change in (shaken, np.negative, lambda a: a - size, lambda a: a + np.inf):
            yield x, replace(dual, **{name: change(getattr(dual, name))})


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_stacked_audit_passes_nothing_that_the_audit_of_one_rejects(kind, region):
    rng, cases = np.random.default_rng(0), []
    for seed in range(4):
        lowered = lower(problem := member(kind, region, seed))
        inner = [
            bound.expression >= bound.rho + 1e-9 * abs(bound.rho)
            for bound in problem.subject_to[:1]
        ]
        if inner:  # so that the point is strictly inside the bound
            bounds = [*inner, problem.subject_to[1]]
            parts = {"maximize": problem.maximize, "over": problem.over, "offset": problem.offset}
            problem = jw.Problem(problem.C, subject_to=bounds, **parts)
        solution = jw.solve(problem, "highs", tol=1e-10)
        dual = from_duals(lowered, lowered.model, solution.duals)
        with np.errstate(invalid="ignore"):
            cases += [
                (lowered.model, *f) for _ in range(3) for f in forgeries(rng, solution.x, dual)
            ]
    models, points, duals = zip(*cases, strict=True)
    stack = stack_models(models, shared_matrices(models))
    given = DualStack(
        tuple(map(np.array, zip(*(dual.points for dual in duals), strict=True))),
        np.array([dual.multipliers for dual in duals]),
        np.array([dual.rows for dual in duals]),
    )
    found = audit_stack(stack, np.array(points), given, 1e-6)
    assert 6 <= found.passed.sum() <= 0.8 * len(cases)
    for i in np.flatnonzero(found.passed):
        ours, theirs = found.member(i, stack, *cases[i][1:]), audit(*cases[i])
        assert theirs.error <= 1e-6
        measured = measure(models[i], points[i])
        assert not measured.row_excess.any()
        assert not any(level.violated for level in measured.constraints)
        for name in ("value", "bound"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-11)
        for name in ("gap", "violation", "dual_residual"):
            assert abs(getattr(ours, name) - getattr(theirs, name)) <= 1e-11


def test_a_dual_point_outside_its_polytope_fails_though_it_closes_the_gap():
    # x = (1, 0) gives 1, and v = (1/2, 0, 1/2) would prove that optimal, but it is too steep.
    problem = jw.Problem([[1, 2], [1, -9], [1, 0]], minimize=jw.Wowa([0.5, 0.3, 0.2]))
    model, x, v = lower(problem).model, np.array([1.0, 0]), np.array([0.5, 0, 0.5])
    assert jw.solve(problem).value < 0
    assert audit(model, x, DualPoint((v,), np.zeros(0), np.array([-1.0]))).error == np.inf
    dual = DualStack((v[None],), np.zeros((1, 0)), np.array([[-1.0]]))
    assert not audit_stack(stack_models([model], [True]), x[None], dual, 1e-6).passed[0]


@native_only
def test_a_solver_that_lies_is_not_believed(monkeypatch, alone):
    def lying(*arguments):
        answers = stack_run.run_stack(*arguments)
        answers.x[::2] = 1 / 8
        return answers

    monkeypatch.setattr(stacked, "run_stack", lying)
    problems = [criterion_problem(seed) for seed in range(8)]
    assert_verified(problems, jw.solve_batch(problems, "smoothed"))
    assert len(alone) == 4


@native_only
def test_hard_members_are_solved_alone_and_spoil_no_other(alone):
    C, w, p = jw.paper_instance(30, 8)
    risk = jw.Wowa(w, p)
    best = jw.solve(jw.Problem(C, maximize=risk), tol=1e-12).value
    hard = [C + 1e9, C - best, 0 * C, C * 1e-200]
    problems = [jw.Problem(each, maximize=risk) for each in hard]
    problems += [jw.Problem(C, maximize=risk, offset=1e9), *map(criterion_problem, range(4))]
    solutions = jw.solve_batch(problems, "smoothed")
    assert alone == [lower(problem).model for problem in problems[:5]]
    for problem, solution in zip(problems[:5], solutions, strict=False):
        np.testing.assert_array_equal(solution.x, jw.solve(problem, "smoothed").x)
    assert_verified(problems[5:], solutions[5:])

    limits = best + abs(best) * np.array([1, 0, -0.1, -0.2, -9])
    problems = [jw.Problem(C, maximize=jw.Linear(p), subject_to=[risk >= rho]) for rho in limits]
    solutions = jw.solve_batch(problems)
    assert list(solutions.status) == ["infeasible"] + 4 * ["optimal"]
    assert all(map(jw.verify, problems, solutions))


@native_only
def test_members_on_different_regions_are_stacked_apart(alone):
    C, w, p = jw.paper_instance(30, 8)
    problems = [
        jw.Problem(k * C, maximize=jw.Wowa(w, p), over=jw.Polyhedron(**region))
        for k in range(1, 5)
        for region in ({"A_eq": np.ones((1, 8)), "b_eq": 1, "upper": cap} for cap in (0.2, 0.3))
    ]
    assert_verified(problems, jw.solve_batch(problems, "smoothed"))
    assert not alone


def test_the_iteration_limit_holds_in_a_stack():
    problems = [criterion_problem(seed) for seed in range(6)]
    solutions = jw.solve_batch(problems, "smoothed", max_iterations=7)
    assert list(solutions.status) == ["iteration_limit"] * 6
    assert list(solutions.iterations) == [7] * 6


@native_only
def test_an_answer_does_not_depend_on_the_other_members():
    problems = [criterion_problem(seed) for seed in range(40)]
    whole, part = jw.solve_batch(problems, "smoothed"), jw.solve_batch(problems[30:], "smoothed")
    np.testing.assert_allclose(whole.x[30:], part.x, atol=1e-9)


@native_only
def test_ctrl_c_ends_the_threads_of_a_batch(monkeypatch):
    main, calls, advance = threading.main_thread().ident, [], stack_run.advance_stack

    def interrupting(*arguments):
        calls.append(1)
        if len(calls) == 3:
            signal.pthread_kill(main, signal.SIGINT)
        return advance(*arguments)

    monkeypatch.setattr(stack_run, "advance_stack", interrupting)
    monkeypatch.setattr(stack_run, "MARGIN", -1)  # never converge...
    monkeypatch.setattr(stack_run, "FIRST_LOOK", 2**28)  # ...or give up
    threads, handler = threading.active_count(), signal.signal(2, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jw.solve_batch([criterion_problem()] * 32, "smoothed", max_iterations=2**28)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert threading.active_count() <= threads
