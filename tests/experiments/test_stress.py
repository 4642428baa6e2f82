import itertools
import json
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import jaxwowa as jw
from experiments.stress import draw, generate, judge, large, planted, polyhedra, solve_reference
from experiments.stress.__main__ import main
from experiments.stress.checks import CHECKS, due
from experiments.stress.draws import region, short, wowa
from experiments.stress.enumeration import enumerate_cases
from experiments.stress.exact_judge import judge_exactly, value, violation
from experiments.stress.families import GENERAL, HARD, SHARES, trial
from experiments.stress.model import Model, Rows, Term
from experiments.stress.oracle import Answer, ExactFormula, solve_exactly
from experiments.stress.ratios import SIDES
from experiments.stress.reference import Reference
from experiments.stress.run import plan
from experiments.stress.statement import Comparison, Formula, Holdings, Part, Statement
from experiments.stress.storage import STORES, Watch, dense
from experiments.stress.subjects import Exact
from experiments.stress.templates import REGIONS, SEEDS_PER_TEMPLATE
from experiments.stress.variations import ExactCase
from tests import oracles

RESCALED = ["--families", "rescaled"]
SIMPLEX = Rows(np.ones((1, 2)), np.ones(1), 1, np.zeros(2), np.full(2, np.inf), np.zeros(2, bool))
FAIR = Term(np.array([0, 0.5, 1]), np.array([0.25, 0.75]), np.full(2, 0.5), -1)
T = Model(np.diag([2.0, 1.0]), np.zeros(2), -1, FAIR, np.zeros(2), np.zeros(2), (), SIMPLEX)
FIRST_DECISION = replace(T, objective=None, on_x=np.array([1.0, 0.0]))


@pytest.mark.parametrize(
    ("model", "status", "optimum"),
    [
        (T, "optimal", 2 / 3),
        (replace(T, rows=replace(SIMPLEX, upper=np.array([0.25, np.inf]))), "optimal", 0.5625),
        (replace(T, rows=replace(SIMPLEX, integer=np.ones(2, bool))), "optimal", 0.5),
        (replace(FIRST_DECISION, bounds=(replace(FAIR, rho=0.6),)), "optimal", 0.6),
        (replace(FIRST_DECISION, bounds=(replace(FAIR, rho=0.7),)), "infeasible", np.nan),
        (replace(T, rows=replace(SIMPLEX, A=-SIMPLEX.A, equalities=0)), "unbounded", np.nan),
    ],
)
def test_the_reference_gives_known_answers(model, status, optimum):
    reference = solve_reference(model)
    assert reference.status == status
    assert reference.value == pytest.approx(optimum, abs=1e-12, nan_ok=True)


def test_the_problems_cover_every_feature_and_equal_their_twins():
    seen = set()
    for seed in range(0, 1000, 7):
        case = generate(seed)
        seen |= case.features
        twin, problem, units = case.twin, case.problem, case.disguise
        if twin.objective and not units.constant:
            x = np.random.default_rng(seed).normal(size=case.template.q)
            goal = problem.minimize or problem.maximize
            level = oracles.wowa(problem.C @ (x / units.columns) + problem.offset, goal.w, goal.p)
            assert units.plain_value(twin, level) == pytest.approx(twin.value(x), abs=1e-10)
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
    assert "invalid bound" in judge(case, reference, replace(stall, bound=np.nan)).faults
    assert "wrong value" in judge(case, reference, replace(stall, value=stall.value + step)).faults


@pytest.mark.parametrize("index", [1, 2, 4, 6, 9])
def test_a_slice_passes(index, tmp_path):
    output = tmp_path / "stress.json"
    first = index * SEEDS_PER_TEMPLATE
    options = ["--first", str(first), "--count", "10", "--checks", "none"]
    assert main([*RESCALED, *options, "--output", str(output)]) == 0
    assert json.loads(output.read_text())["methods"]["auto"]["solved"] == 10


def test_a_crash_fails_the_run(monkeypatch, capsys):
    def crash(*_, **__):
        raise RuntimeError("no answer")

    monkeypatch.setattr(jw, "solve", crash)
    assert main([*RESCALED, "--seeds", "3", "--methods", "dual"]) == 1
    assert "rescaled 3, dual: crash: RuntimeError: no answer" in capsys.readouterr().out


@pytest.mark.parametrize(("method", "code"), [("smoothed", 1), ("auto", 1), ("primal", 0)])
def test_a_stall_fails_a_short_run_of_the_methods_with_a_quota(method, code, monkeypatch):
    solution = jw.solve(generate(3).problem, method="highs", formulation="primal")
    stall = replace(solution, status=jw.Status.NUMERICAL_ERROR, message="")
    monkeypatch.setattr(jw, "solve", lambda *_, **__: stall)
    assert main([*RESCALED, "--seeds", "3", "--methods", method]) == code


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


def fair(C, rows, w=(1, 3), offset=0.0):
    """Maximise a WOWA with equal p."""
    C = np.array(C, float)
    offset = np.full(len(C), offset)
    goal = Formula((Part("wowa", C, offset, np.array(w), np.ones(len(C), int)),))
    return Statement(C, offset, -1, goal, rows, np.ones(C.shape[1]), 1.0)


def pipes(limit):
    A = np.eye(7, 9) - np.eye(7, 9, 1)
    A[6, 8] = -1
    lower, upper = [0, *[-limit] * 6, 0, 0], [10, *[limit] * 6, 8, 8]
    return fair(np.eye(9)[7:], region(9, equal=(A, 0), lower=lower, upper=upper))


def cut_off():
    A = np.eye(4, 6) - np.eye(4, 6, 1)
    A[3, 4:] = -2.5e-5
    lower, upper = [0, *[-1000] * 3, 0, 0], [0, *[1000] * 3, 8, 8]
    return fair(np.eye(6)[4:], region(6, equal=(A, 0), lower=lower, upper=upper))


def line(slope, constant):
    """``slope * x[0] + constant``, for two decisions."""
    part = Part("linear", np.eye(2), np.zeros(2), np.array([slope, 0.0]), on_outcomes=False)
    return Formula((part,), constant)


def distance(factor, constant):
    """``factor * abs(x[0] - 1/2) + constant``."""
    centre, cost = np.full(2, 0.5), np.array([1.0, 0.0])
    return Formula(
        (Part("l1", np.eye(2), -centre, cost, factor=factor, on_outcomes=False),), constant
    )


EXACT_T = fair(np.diag([2, 1]), SIMPLEX)
FREE = region(1, lower=-np.inf)
ONE_OF_TWO = region(2, equal=(np.ones(2), 1), upper=1, integer=True)
TWO_OF_THREE = region(3, at_most=(np.ones(3), 2), upper=1, integer=True)


def ratio(sign, numerator, denominator, rows=SIMPLEX):
    return replace(EXACT_T, sign=sign, objective=numerator, denominator=denominator, rows=rows)


def first_decision(rho):
    bound = Comparison(EXACT_T.objective, -1, Formula(constant=rho))
    return replace(EXACT_T, objective=line(1, 0), bounds=(bound,))


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        (EXACT_T, 2 / 3),
        (first_decision(0.625), 0.5),
        (first_decision(0.7), "infeasible"),
        (fair(np.diag([2, 1]), region(2)), "unbounded"),
        (pipes(1e15), 5),
        (pipes(np.inf), 5),
        (cut_off(), 0),
        (fair([[-1e12, 9, 8], [5, -1e12, 9]], TWO_OF_THREE, w=(0, 1)), 8),
        (fair([[3], [-1]], FREE), 0),
        (fair([[3 + 2.0**-50], [-1]], FREE), "unbounded"),
        (ratio(-1, EXACT_T.objective, line(3, 1)), 1 / 3),
        (ratio(-1, line(1, 1), distance(4, 1)), 1.5),
        (ratio(-1, line(1, 1), distance(4, 1), ONE_OF_TWO), 2 / 3),
        (ratio(-1, line(1, -1), distance(4, 1)), "infeasible numerator"),
        (ratio(-1, line(1, 1), distance(4, 0)), "unbounded denominator"),
        (ratio(-1, line(1, -2), line(1, 1)), -0.5),
        (ratio(-1, line(1, 1), line(1, -1)), "infeasible denominator"),
        (ratio(-1, line(1, 1), distance(4, -3)), "numerical_error denominator"),
        (ratio(-1, distance(-4, 1), distance(4, -1)), "numerical_error denominator"),
        (ratio(-1, distance(-4, 1.5), distance(4, -1)), "unbounded denominator"),
        (ratio(-1, line(1, 1), distance(4, -1), ONE_OF_TWO), 2),
        (ratio(1, line(1, 1), distance(-4, 1)), 1.5),
        (ratio(1, line(1, -2), line(1, 1)), -2),
        (ratio(1, line(1, -2), line(1, 0)), "unbounded denominator"),
        (ratio(1, line(1, 1), distance(-4, 0)), "infeasible denominator"),
        (ratio(1, line(1, -2), distance(-1, 1)), "numerical_error"),
    ],
)
def test_the_exact_oracle_gives_known_answers(statement, expected):
    answer = solve_exactly(statement)
    found = (
        answer.value if answer.status == "optimal" else f"{answer.status} {answer.cause}".strip()
    )
    assert found == expected


def test_the_exact_oracle_agrees_with_the_papers_lp():
    statuses = set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        C, offset, sign = rng.normal(size=(7, 4)), rng.normal(size=7), (-1) ** seed
        part = wowa(rng, C, offset, sign)
        lower = rng.choice([-np.inf, 0, 0], 4)
        rows = region(4, at_most=(rng.normal(size=(3, 4)), rng.normal(size=3)), lower=lower)
        answer = solve_exactly(Statement(C, offset, sign, Formula((part,)), rows, np.ones(4), 1.0))
        knots = np.linspace(0, 1, part.w.size + 1)
        term = Term(knots, part.w / part.w.sum(), part.p / part.p.sum(), sign)
        reference = solve_reference(Model(C, offset, sign, term, 0 * offset, np.zeros(4), (), rows))
        assert answer.status == reference.status
        assert answer.value == pytest.approx(reference.value, rel=1e-9, nan_ok=True)
        statuses.add(answer.status)
    assert statuses == {"optimal", "infeasible", "unbounded"}


def test_the_exact_oracle_agrees_with_trying_every_integer_point():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        sizes = rng.integers(1, 6, 4)
        rows = region(4, at_most=(sizes, 7), upper=2, integer=True)
        statement = fair(short(rng.normal(0.5, 1, (3, 4))), rows, w=(1, 2, 5))
        points = [x for x in itertools.product(range(3), repeat=4) if sizes @ x <= 7]
        best = max(np.sort(statement.C @ x) @ [5, 2, 1] / 8 for x in points)
        assert solve_exactly(statement).value == best


@pytest.mark.parametrize("family", HARD)
def test_a_hard_family_varies_and_its_remote_limits_are_inactive(family):
    cases = [draw(family, seed) for seed in range(60)]
    assert {"optimal", "infeasible"} <= {case.answer.status for case in cases}
    assert set().union(*(case.features for case in cases)) >= {
        *("minimise", "maximise", "dense", "sparse", "WOWA bound"),
        *(f"remote limit on {place}" for place in ("box", "rows", "WOWA")),
    }
    for case in cases:
        if case.unlimited:
            answer = solve_exactly(case.statement)
            assert answer.status == case.answer.status
            assert answer.value == pytest.approx(case.answer.value, rel=0, abs=0, nan_ok=True)


def test_the_expressions_use_the_whole_language():
    cases = [draw("expressions", seed) for seed in range(150)]
    assert set().union(*(case.features for case in cases)) >= {
        *("Wowa", "Wowa(of=)", "L1", "Linear(y=)", "Linear(x=)", "ratio", "integer"),
        *("bound", "bounded sum", "expression against expression"),
    }
    assert {case.answer.cause for case in cases} == {"", "numerator", "denominator"}


def test_a_formula_is_evaluated_without_rounding():
    statement = fair([[1e15, -1e15, 1]], region(3), w=(1,))
    assert ExactFormula(statement.objective)(np.array([1e15, 1e15, 0.25])) == 0.25


def test_huge_numbers_excuse_no_violation():
    from_nothing = np.array([0.0, *[1e9] * 6, 8, 8])
    assert violation(pipes(1e15), from_nothing) > 0.1
    assert violation(pipes(1e15), np.array([10.0] * 7 + [5, 5])) == 0

    rows = region(2, at_most=([1, -1e12], 0), upper=1, integer=[False, True])
    switched = fair([[1, -1]], rows, w=(1,))
    assert violation(switched, np.array([1, 1e-12])) > 0.1
    assert value(switched, np.array([1, 1e-12])) == 1


def test_the_exact_judge_finds_each_kind_of_fault():
    case, problem = ExactCase(EXACT_T, solve_exactly(EXACT_T), frozenset()), EXACT_T.stated()
    solution = jw.solve(problem, method="highs")
    assert judge_exactly(case, problem, solution).solved
    for fault, wrong in [
        ("wrong status", replace(solution, status=jw.Status.INFEASIBLE)),
        ("invalid bound", replace(solution, bound=0.6666, status=jw.Status.NUMERICAL_ERROR)),
        ("invalid bound", replace(solution, bound=np.nan)),
        ("wrong value", replace(solution, value=0.6667)),
        ("wrong value", replace(solution, x=np.array([0.3333, 0.6667]))),
        ("infeasible x", replace(solution, x=solution.x * 1.0001)),
        ("infeasible x", replace(solution, x=solution.x * np.nan)),
        ("unverified", replace(solution, y=solution.y * 1.001)),
        ("wrong value", replace(solution, status=jw.Status.TIME_LIMIT, value=0.6)),
        ("wrong value", replace(solution, status=jw.Status.TIME_LIMIT, x=solution.x * np.nan)),
        ("wrong message", replace(solution, message="The optimum is not attained.")),
    ]:
        assert fault in judge_exactly(case, problem, wrong).faults

    unexplained = replace(case, answer=Answer("infeasible", cause="numerator"))
    silent = replace(solution, status=jw.Status.INFEASIBLE)
    assert "wrong message" in judge_exactly(unexplained, problem, silent).faults


@pytest.mark.parametrize(
    ("status", "iterations", "message", "faults"),
    [
        ("iteration_limit", 10**6, "Stopped; raise max_iterations or tol.", []),
        ("iteration_limit", 42, "Stopped.", ["wrong message"]),
        ("time_limit", 10**6, "Stopped.", ["wrong message"]),
        ("numerical_error", 42, "Raise max_iterations.", ["wrong message", "changed verdict"]),
        ("numerical_error", 42, "Centre column 1.", ["changed verdict"]),
    ],
)
def test_a_trial_finds_bad_advice_and_a_verdict_lost_to_a_remote_limit(
    status, iterations, message, faults, monkeypatch
):
    seed = next(seed for seed in itertools.count() if draw("flow", seed).unlimited)
    right = jw.solve(draw("flow", seed).unlimited.stated(), method="highs")
    stall = replace(right, status=jw.Status(status), iterations=iterations, message=message)
    answers = iter([stall, right])
    monkeypatch.setattr(jw, "solve", lambda *_, **__: next(answers))
    assert list(trial("flow", seed, ["auto"]).outcomes["auto"].faults) == faults


def test_most_of_a_run_comes_from_the_families_with_exact_answers():
    problems = plan(list(SHARES), 1200, 0)
    assert len(set(problems)) == 1200
    assert sum(family in HARD for family, _ in problems) >= 500
    assert sum(family in ("discrete", "leximin") for family, _ in problems) >= 250
    assert {family for family, _ in plan(list(SHARES), 20, 0)} == set(SHARES)
    assert plan(["rescaled"], 3, 7) == [("rescaled", 7), ("rescaled", 8), ("rescaled", 9)]


def test_a_slice_of_each_exact_family_passes_in_two_processes(tmp_path, capsys):
    output, families = tmp_path / "stress.json", [*HARD, *GENERAL]
    families.remove("compiled")  # each process would compile its shapes
    options = ["--families", ",".join(families), "--count", "84", "--jobs", "2"]
    assert main([*options, "--output", str(output)]) == 0
    assert list(json.loads(output.read_text())["families"]) == families
    printed = capsys.readouterr().out
    assert "| big-m |" in printed
    assert "| idle-row |" in printed


def quotient(sign, above, below, holdings=None, **limits):
    """A ratio of two affine functions, each given as its slopes and then its constant."""
    q = len(above) - 1
    top, bottom = (
        Formula(
            (Part("linear", np.eye(q), np.zeros(q), np.array(s[:-1], float), on_outcomes=False),),
            s[-1],
        )
        for s in (above, below)
    )
    statement = Statement(np.eye(q), np.zeros(q), sign, top, region(q, **limits), np.ones(q), 1.0)
    return replace(statement, denominator=bottom, holdings=holdings)


APPROACHED = quotient(1, [-1, 3], [-1, 2], lower=-np.inf)
ALONG_A_RAY = quotient(-1, [1, 0, 0], [1, 1, 0])
LOOSE = {"equal": (np.ones(3), 1), "lower": [0, -np.inf, -np.inf]}


@pytest.mark.parametrize(
    ("statement", "expected", "size"),
    [
        (quotient(1, [2, 3, 0], [1, 1, 0], lower=[-1, 0], upper=1), 2, 0),
        (quotient(-1, [3, 0, -1], [3, -1, 2], upper=[1, 3]), 1, 3 + 1 / 3),
        (APPROACHED, 1, np.inf),
        (quotient(-1, [1, 1], [2, -1], upper=2, integer=True), 2, 1),
        (quotient(1, [3, 3, -1, 0], [1, 1, 4, 0], lower=[0, 0, -2], upper=[3, 3, 1]), -0.25, 0),
        (quotient(-1, [4, 1, -2], [4, 3, -2], lower=[-1, 0], upper=[3, 1]), 1, 0.5),
        (quotient(1, [4, 1, 4, 0], [-1, 4, 2, 0], **LOOSE), "unbounded", np.inf),
        (quotient(-1, [1, 1, 1], [1, 2, 0], Holdings(0, 0, 1), upper=1), "unbounded", np.inf),
        (quotient(-1, [1, 1, 1], [1, 2, 0], Holdings(0.5, 0, 1), upper=1), 3, 0.5),
        (quotient(1, [0, 1], [1, 0]), 0, np.inf),
        (ALONG_A_RAY, 1, 0),
    ],
)
def test_the_oracle_knows_a_ratios_best_value_and_whether_it_is_attained(statement, expected, size):
    answer = enumerate_cases(statement)
    assert (answer.value if answer.status == "optimal" else answer.status) == expected
    assert answer.size == pytest.approx(size)
    assert answer.attained == (size < np.inf or expected == "unbounded")


def test_the_ratios_cover_every_kind():
    cases = [draw("ratios", seed) for seed in range(200)]
    assert set().union(*(case.features for case in cases)) >= {
        *SIDES,
        *("box", "free", "budget", "rows", "integer", "Count", "not attained"),
        *(f"{a} {b}" for a in ("linear", "WOWA", "L1") for b in ("numerator", "denominator")),
    }
    assert {(case.answer.status, case.answer.cause) for case in cases} >= {
        *(("infeasible", cause) for cause in ("", "numerator", "denominator")),
        *(("numerical_error", cause) for cause in ("", "denominator")),
        ("unbounded", "denominator"),
    }


def test_no_point_of_a_grid_contradicts_the_oracle_on_a_ratio():
    reached = 0
    for case in (draw("ratios", seed) for seed in range(120)):
        statement, answer = case.statement, case.answer
        if statement.units.size > 2:
            continue
        top, bottom = ExactFormula(statement.objective), ExactFormula(statement.denominator)
        grid = map(
            np.array, itertools.product(np.arange(-3, 3.5, 0.5), repeat=statement.units.size)
        )
        sides = [(top(x), bottom(x)) for x in grid if violation(statement, x) <= 0]
        values = [Fraction(above, below) for above, below in sides if below > 0]
        if answer.status == "optimal" and values:
            best = min(statement.sign * float(each) for each in values)
            assert best >= statement.sign * answer.value
            assert answer.attained or best > statement.sign * answer.value
            reached += best == statement.sign * answer.value
        elif answer.cause == "numerator":
            assert all(above <= 0 for above, _ in sides)
        elif answer.status == "infeasible":
            assert not values
        elif answer.cause and answer.status == "numerical_error":
            assert all(each <= 0 for each in values)
    assert reached >= 20


def test_the_judge_wants_a_modest_x_and_the_truth_about_attainment(monkeypatch):
    solution = jw.solve(EXACT_T.stated())
    monkeypatch.setattr(jw, "verify", lambda *_: SimpleNamespace(ok=True))

    def faults(statement, x, message):
        claim = replace(solution, x=np.array(x), value=1.0, bound=1.0, message=message)
        return list(Exact.of(statement).judge(None, claim).faults)

    assert faults(ALONG_A_RAY, [5.0, 0], "Optimal.") == []
    assert faults(ALONG_A_RAY, [2e9, 0], "Optimal.") == ["huge x"]
    assert faults(ALONG_A_RAY, [0.0, 0], "Optimal.") == ["wrong value"]
    assert faults(ALONG_A_RAY, [5.0, 0], "It is not attained.") == ["wrong message"]
    assert faults(APPROACHED, [-2e9], "It is not attained.") == []
    assert faults(APPROACHED, [-2e9], "Optimal.") == ["wrong message"]
    assert faults(APPROACHED, [-1e3], "It is not attained.") == ["wrong value"]


def test_a_planted_optimum_is_that_of_the_papers_lp(monkeypatch):
    monkeypatch.setattr(large, "_SIZES", ((40, 6), (24, 30)))
    seen = set()
    for case, reference in map(planted, range(25)):
        assert case.twin.violation(reference.x) < 1e-14
        assert solve_reference(case.twin).value == pytest.approx(reference.value, abs=1e-9)
        seen |= case.features
    assert seen >= {"CVaR", "linear w", "max-min", "capped", "long-short", "bound"}


def test_a_planted_polyhedron_has_the_optimum_of_the_papers_lp(monkeypatch):
    monkeypatch.setattr(polyhedra, "_SIZES", ((12, 20), (30, 40)))
    seen, least = set(), 1.0
    for case, reference in map(polyhedra.polyhedral, range(25)):
        A = case.twin.rows.A
        assert case.twin.violation(reference.x) < 1e-14
        assert solve_reference(case.twin).value == pytest.approx(reference.value, abs=1e-7)
        seen, least = seen | case.features, min(least, np.abs(A[A != 0]).min())
    assert seen >= {"degenerate", "scaled", "sparse", "bound", "tails in A", "tails in C"}
    assert least < 1e-290


@pytest.mark.parametrize("storage", STORES)
def test_a_storage_keeps_the_matrix(storage):
    matrix = np.array([[1.0, 0, 3], [0, 0, 0], [4, 5, 6]])
    assert (dense(STORES[storage](matrix)) == matrix).all()


def test_a_watch_sees_indices_being_sorted_and_ignores_a_new_cache():
    holder = SimpleNamespace(parts=[STORES["unsorted CSR"](np.ones((2, 3)))])
    watch = Watch(holder=holder)
    holder.cache = np.zeros(2)
    assert watch.changed() == []
    holder.parts[0].sort_indices()
    assert watch.changed() == ["holder.parts.0.indices"]


PLAIN = "compiled", 8  # a WOWA maximised on the simplex, to which every check applies


def faults_in(check, problem=PLAIN):
    done = trial(*problem, ["auto"], [check], rotate=False)
    assert done.outcomes["auto"].solved
    return {fault for _, outcome in done.checks[check] for fault in outcome.faults}


def tamper(monkeypatch, name, change, when=lambda *_, **__: True):
    """Replace a public function by one that changes its result, where ``when`` holds."""
    real = getattr(jw, name)

    def stand_in(*arguments, **options):
        result = real(*arguments, **options)
        return change(result) if when(*arguments, **options) else result

    monkeypatch.setattr(jw, name, stand_in)


def overclaim(result):
    return replace(result, bound=np.full_like(result.bound, -99.0))


def overclaim_in_table(table):
    return SimpleNamespace(rows=[row | {"bound": -99.0} for row in table.rows])


def give_up(solution):
    return replace(solution, status=jw.Status.NUMERICAL_ERROR)


def fail(_):
    raise AttributeError("half built")


def is_cut(*_, time_limit, max_iterations, **__):
    return max_iterations is not None or time_limit < 10


def is_solved_again(problem, **_):
    problem.solves = getattr(problem, "solves", 0) + 1
    return problem.solves > 1


VARIED = {
    "limit": lambda _, time_limit, **__: time_limit != 10,
    "start": lambda _, start=None, **__: start is not None,
    "storage": lambda problem, **_: sparse.issparse(problem.C),
    "idle-row": lambda problem, **_: np.isinf(problem.over.b_ub).any(),
    "twice": is_solved_again,
    "cut": is_cut,
}


@pytest.mark.parametrize("check", CHECKS)
def test_a_check_passes_on_a_plain_problem(check):
    assert "simplex" in draw(*PLAIN).features
    assert faults_in(check) == set()


@pytest.mark.parametrize("check", VARIED)
@pytest.mark.parametrize(
    ("change", "fault"),
    [(overclaim, "invalid bound"), (give_up, "changed verdict"), (fail, "crash")],
)
def test_a_check_catches_a_solve_that_its_variation_upsets(check, change, fault, monkeypatch):
    tamper(monkeypatch, "solve", change, VARIED[check])
    assert fault in faults_in(check)


@pytest.mark.parametrize(
    ("check", "name", "change"),
    [
        ("batch", "solve_batch", overclaim),
        ("sweep", "sweep", overclaim_in_table),
        ("frontier", "frontier", overclaim),
        ("optimum", "optimum", overclaim),
        ("cut-batch", "solve_batch", overclaim),
        ("cut-sweep", "sweep", overclaim_in_table),
        ("cut-frontier", "frontier", overclaim),
    ],
)
def test_a_check_catches_a_false_bound_from_its_function(check, name, change, monkeypatch):
    tamper(monkeypatch, name, change, *[is_cut] * check.startswith("cut"))
    assert "invalid bound" in faults_in(check)


def test_leximin_is_cut_short_too(monkeypatch):
    tamper(monkeypatch, "leximin", fail, is_cut)
    assert faults_in("cut", ("leximin", 0)) == {"crash"}


def test_a_batch_whose_members_change_places_is_caught(monkeypatch):
    real = jw.solve_batch
    monkeypatch.setattr(
        jw, "solve_batch", lambda each, **options: real(each[1:] + each[:1], **options)
    )
    assert "wrong value" in faults_in("batch")


def test_a_frontier_must_start_at_the_best_risk(monkeypatch):
    real = jw.frontier

    def late(*arguments, **options):
        return real(*arguments, **options, rho=real(*arguments, **options).rho[1:, 0])

    monkeypatch.setattr(jw, "frontier", late)
    assert faults_in("frontier") == {"wrong value"}


def test_an_optimum_that_never_converges_fails_the_run(monkeypatch):
    options = ["--families", PLAIN[0], "--seeds", str(PLAIN[1]), "--checks", "optimum"]
    assert main(options) == 0
    tamper(monkeypatch, "optimum", lambda result: replace(result, converged=False))
    assert main(options) == 1


def test_a_change_to_the_problem_is_caught(monkeypatch):
    def rounds(problem, **_):
        problem.over.b_eq = problem.over.b_eq.astype(np.float32)

    tamper(monkeypatch, "solve", None, rounds)
    assert list(trial(*PLAIN, ["auto"]).outcomes["auto"].faults) == ["changed data"]


def test_a_change_to_the_callers_matrix_is_caught(monkeypatch):
    def sorts(C, **_):
        if sparse.issparse(C):
            C.sum_duplicates()

    tamper(monkeypatch, "Problem", None, sorts)
    assert faults_in("storage") == {"changed data"}


def test_the_rotation_reaches_every_check():
    subject = Exact(draw(*PLAIN))
    assert {name for seed in range(40) for name in due(subject, seed)} == set(CHECKS) - {"optimum"}


def test_a_fault_in_a_check_fails_the_run_and_is_counted(monkeypatch, tmp_path, capsys):
    output = tmp_path / "stress.json"
    options = ["--families", PLAIN[0], "--seeds", str(PLAIN[1]), "--every-check", "--checks"]
    tamper(monkeypatch, "solve", overclaim, VARIED["start"])
    assert main([*options, "none"]) == 0
    assert main([*options, "start,twice", "--output", str(output)]) == 1
    assert "from its solution): invalid bound" in capsys.readouterr().out
    checks = json.loads(output.read_text())["checks"]
    assert checks["start"]["faults"]["invalid bound"] == ["compiled 8"]
    assert (checks["twice"]["problems"], checks["twice"]["solved"]) == (1, 2)
