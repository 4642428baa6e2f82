import json
from dataclasses import replace

import numpy as np
import pytest

import jaxwowa as jw
from experiments.stress import generate, judge, solve_reference
from experiments.stress.__main__ import main
from experiments.stress.model import Model, Rows, Term
from experiments.stress.reference import Reference
from experiments.stress.templates import REGIONS, SEEDS_PER_TEMPLATE
from tests import oracles

SIMPLEX = Rows(np.ones((1, 2)), np.ones(1), 1, np.zeros(2), np.full(2, np.inf), np.zeros(2, bool))
FAIR = Term(np.array([0, 0.5, 1]), np.array([0.25, 0.75]), np.full(2, 0.5), -1)
T = Model(np.diag([2.0, 1.0]), np.zeros(2), -1, FAIR, np.zeros(2), np.zeros(2), (), SIMPLEX)
FIRST_DECISION = replace(T, objective=None, on_x=np.array([1.0, 0.0]))


@pytest.mark.parametrize(
    ("model", "status", "value"),
    [
        (T, "optimal", 2 / 3),
        (replace(T, rows=replace(SIMPLEX, upper=np.array([0.25, np.inf]))), "optimal", 0.5625),
        (replace(T, rows=replace(SIMPLEX, integer=np.ones(2, bool))), "optimal", 0.5),
        (replace(FIRST_DECISION, bounds=(replace(FAIR, rho=0.6),)), "optimal", 0.6),
        (replace(FIRST_DECISION, bounds=(replace(FAIR, rho=0.7),)), "infeasible", np.nan),
        (replace(T, rows=replace(SIMPLEX, A=-SIMPLEX.A, equalities=0)), "unbounded", np.nan),
    ],
)
def test_the_reference_gives_known_answers(model, status, value):
    reference = solve_reference(model)
    assert reference.status == status
    assert reference.value == pytest.approx(value, abs=1e-12, nan_ok=True)


def test_the_problems_cover_every_feature_and_equal_their_twins():
    seen = set()
    for seed in range(0, 1000, 7):
        case = generate(seed)
        seen |= case.features
        twin, problem, units = case.twin, case.problem, case.disguise
        if twin.objective and not units.constant:
            x = np.random.default_rng(seed).normal(size=case.template.q)
            goal = problem.minimize or problem.maximize
            value = oracles.wowa(problem.C @ (x / units.columns) + problem.offset, goal.w, goal.p)
            assert units.plain_value(twin, value) == pytest.approx(twin.value(x), abs=1e-10)
    assert seen >= {
        *REGIONS,
        *(f"{count} bounds" for count in range(4)),
        *("minimise", "maximise", "linear objective", "WOWA objective", "dense", "sparse"),
        *("zeros in w", "zeros in p", "tiny p", "signed w", "quantifier", "offset", "ties"),
        *("scaled C", "scaled rows", "scaled columns", "large constant"),
    }


def test_the_judge_finds_each_kind_of_fault():
    case = next(c for c in map(generate, range(20)) if c.disguise.constant == 0)
    reference = solve_reference(case.twin)
    solution = jw.solve(case.problem, method="highs", formulation="primal")
    assert judge(case, reference, solution).solved

    step = 1e-4 * case.twin.sign * case.disguise.outcomes
    for fault, wrong in {
        "wrong status": replace(solution, status=jw.Status.UNBOUNDED),
        "invalid bound": replace(solution, bound=solution.bound + step),
        "wrong value": replace(solution, value=solution.value + step),
        "infeasible x": replace(solution, x=solution.x * 1.001),
        "unverified": replace(solution, y=solution.y * 1.001),
    }.items():
        assert fault in judge(case, reference, wrong).faults

    stall = replace(solution, status=jw.Status.ITERATION_LIMIT)
    assert not judge(case, reference, stall).faults
    assert not judge(case, reference, stall).solved
    assert "invalid bound" in judge(case, Reference("unbounded"), stall).faults


@pytest.mark.parametrize("index", [1, 2, 4, 6, 9])
def test_a_slice_passes(index, tmp_path):
    output = tmp_path / "stress.json"
    first = index * SEEDS_PER_TEMPLATE
    assert main(["--first", str(first), "--count", "10", "--output", str(output)]) == 0
    assert json.loads(output.read_text())["methods"]["auto"]["solved"] == 10


def test_a_crash_fails_the_run(monkeypatch, capsys):
    def crash(*_, **__):
        raise RuntimeError("no answer")

    monkeypatch.setattr(jw, "solve", crash)
    assert main(["--seeds", "3", "--methods", "dual"]) == 1
    assert "seed 3, dual: crash: RuntimeError: no answer" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["smoothed", "primal"])
def test_a_stall_fails_a_short_run(method, monkeypatch):
    solution = jw.solve(generate(3).problem, method="highs", formulation="primal")
    stall = replace(solution, status=jw.Status.NUMERICAL_ERROR)
    monkeypatch.setattr(jw, "solve", lambda *_, **__: stall)
    assert main(["--seeds", "3", "--methods", method]) == 1


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("m", "n", "q"), [(17, 6, 5), (9, 14, 12)])
def test_smoothed_primal_and_dual_agree_on_100_criterion_problems(m, n, q, sign):
    simplex = Rows(
        np.ones((1, q)), np.ones(1), 1, np.zeros(q), np.full(q, np.inf), np.zeros(q, bool)
    )
    for seed in range(25):
        rng = np.random.default_rng([seed, sign + 1])
        C = rng.normal(size=(m, q))
        w = np.sort(rng.random(n) * (np.arange(n) >= rng.integers(n - 1)))[::-sign]
        p = rng.random(m) * (np.arange(m) >= rng.integers(m // 2))
        term = Term(np.linspace(0, 1, n + 1), w / w.sum(), p / p.sum(), sign)
        model = Model(C, np.zeros(m), sign, term, np.zeros(m), np.zeros(q), (), simplex)
        optimum = solve_reference(model).value
        problem = jw.Problem(C, **{"minimize" if sign > 0 else "maximize": jw.Wowa(term.w, p)})
        for solution in (
            jw.solve(problem, method="smoothed"),
            jw.solve(problem, method="highs", formulation="primal"),
            jw.solve(problem, method="highs", formulation="dual"),
        ):
            assert solution.status == "optimal"
            assert solution.value == pytest.approx(optimum, rel=1e-6)
            assert sign * (solution.bound - optimum) <= 1e-12
