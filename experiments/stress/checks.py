"""Metamorphic checks: other entry points, options and forms of a problem, which change no answer.

Each check yields labelled outcomes. All come from the subject's own judge, so an answer is compared
with the reference, and not just with another answer.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator

import jaxwowa as jw

from .calls import SECONDS, Posed, judge_limits, judge_lost_verdict
from .compiled import FLOAT32
from .draws import pick
from .outcome import TOL, Outcome
from .storage import STORES, Watch, dense
from .subjects import Subject

Findings: TypeAlias = Iterator[tuple[str, Outcome]]
Limits: TypeAlias = dict[str, Any]
_OPTIMUM_ITERATIONS = 20_000
_RESTS = 12  # turns of the rotation with no check


@dataclass
class Setting:
    """A subject, and a method that solved it when it was plainly stated."""

    subject: Subject
    options: dict[str, Any]
    plain: jw.Solution
    rng: Generator
    doing: str = ""  # the call in progress, for the report of a crash

    def judge(self, posed: Posed, solution: jw.Solution, options: Limits, cut: Limits) -> Outcome:
        outcome = posed.judge(solution)
        judge_limits(outcome, solution, options, list(cut))
        judge_lost_verdict(
            outcome, solution, lambda: Posed(posed.subject).solve(self.options), "in a plain solve"
        )
        return outcome

    def solve(self, label: str, posed: Posed, **changes: Any) -> tuple[str, Outcome]:
        self.doing, options = label, self.options | changes
        return label, self.judge(posed, posed.solve(options), options, {})


def _twice(setting: Setting) -> Findings:
    posed = Posed(setting.subject, pick(setting.rng, "", "unsorted CSR"))
    yield setting.solve("first", posed)
    yield setting.solve("second", posed)


def _limit(setting: Setting) -> Findings:
    """The plain solve had a time limit, so one of these has none."""
    posed = Posed(setting.subject)
    yield setting.solve("no time limit", posed, time_limit=None)
    iterations = pick(setting.rng, 10**6, 2**31, 10**12)
    seconds = pick(setting.rng, 60, 1e9)
    label = f"time_limit={seconds:g}, max_iterations={iterations}"
    yield setting.solve(label, posed, time_limit=seconds, max_iterations=iterations)


def _start(setting: Setting) -> Findings:
    rng, units, posed = setting.rng, setting.subject.units, Posed(setting.subject)
    x = np.where(np.isfinite(setting.plain.x), setting.plain.x, units)
    points = {
        "its x": x,
        "near its x": x + 1e-3 * units * rng.normal(size=x.size),
        "zero": 0 * x,
        "a random point": units * rng.normal(size=x.size),
        "a whole point": units * rng.integers(-2, 3, x.size),
    }
    name = pick(rng, *points)
    for label, start in (("its solution", setting.plain), (name, points[name])):
        posed.watches.append(Watch(start=start))
        yield setting.solve(f"from {label}", posed, start=start)


def _storage(setting: Setting) -> Findings:
    usual = "CSR" if setting.subject.sparse else "dense"
    others = [name for name in STORES if name not in (usual, "unsorted CSR")]
    for storage in ("unsorted CSR", pick(setting.rng, *others)):
        yield setting.solve(storage, Posed(setting.subject, storage))


def _idle_row(setting: Setting) -> Findings:
    rng = setting.rng
    for kind, storage in (
        ("infinite", pick(rng, "CSR", "unsorted CSR")),
        (pick(rng, "infinite", "empty", "repeated"), pick(rng, *STORES)),
    ):
        posed = Posed(setting.subject, storage, partial(_with_idle_row, rng, kind))
        yield setting.solve(f"{kind} row, {storage}", posed)


def _with_idle_row(rng: Generator, kind: str, problem: jw.Problem, store: Any) -> jw.Problem:
    over, q = problem.over, problem.C.shape[1]
    if isinstance(over, jw.Simplex):
        over = jw.Polyhedron(A_eq=np.ones((1, q)), b_eq=[1])
    A_eq, A = (np.zeros((0, q)) if A is None else dense(A) for A in (over.A_eq, over.A_ub))
    rows, sides = np.vstack([A_eq, A]), np.append(over.b_eq, over.b_ub)
    row, side = np.zeros(q), float(rng.integers(2))
    if kind == "infinite":
        row, side = rng.integers(1, 4, q) * rng.choice([-1.0, 1.0], q), np.inf
    elif kind == "repeated" and sides.size:
        k = rng.integers(sides.size)
        row, side = rows[k], sides[k]
    place = rng.integers(len(A) + 1)
    over = jw.Polyhedron(
        A_eq=store(A_eq) if len(A_eq) else None,
        b_eq=over.b_eq if len(A_eq) else None,
        A_ub=store(np.insert(A, place, row, axis=0)),
        b_ub=np.insert(over.b_ub, place, side),
        lower=over.lower,
        upper=over.upper,
        integer=over.integer,
    )
    kept = ("minimize", "maximize", "subject_to", "offset", "nonconvex")
    return jw.Problem(problem.C, over=over, **{name: getattr(problem, name) for name in kept})


def _cuts(setting: Setting, solves: int = 1) -> list[Limits]:
    """Limits that fall within the work of some plain solves, or before it starts."""
    rng, seconds = setting.rng, max(solves * float(setting.plain.seconds), 1e-3)
    return [
        {"max_iterations": int((int(setting.plain.iterations) + 2) ** rng.random())},
        {"time_limit": 1e-6 * (seconds / 1e-6) ** rng.random()},
        {"time_limit": seconds * rng.uniform(0.05, 1)},
    ]


def _named(cut: Limits) -> str:
    return "".join(f"{name}={value:.3g}, " for name, value in cut.items())


def _cut(setting: Setting) -> Findings:
    posed = Posed(setting.subject)
    for cut in _cuts(setting):
        for leximin in (False, True) if "max-min" in setting.subject.features else (False,):
            setting.doing = _named(cut) + (
                "leximin" if leximin or posed.subject.leximin else "solve"
            )
            options = setting.options | cut
            solution = posed.solve(options, leximin=leximin)
            yield setting.doing, setting.judge(posed, solution, options, cut)


def _solve_batch(problems: list[jw.Problem], options: dict[str, Any]) -> list[jw.Solution]:
    # Its time limit is for all the members, where that of a sweep is for each.
    batch = jw.solve_batch(
        problems, **options | {"time_limit": len(problems) * options["time_limit"]}
    )
    return [batch[k] for k in range(len(problems))]


def _sweep(problems: list[jw.Problem], options: dict[str, Any]) -> list[jw.Solution]:
    """The solutions that a measure was shown, with the figures that the table gives for them."""
    seen: list[jw.Solution] = []

    def keep(_: jw.Problem, solution: jw.Solution) -> int:
        seen.append(solution)
        return len(seen) - 1

    grid, measures = {"k": range(len(problems))}, {"seen": keep}
    table = jw.sweep(grid, lambda k: problems[k], measures=measures, progress=False, **options)
    return [
        replace(
            seen[int(row["seen"])],
            status=jw.Status(row["status"]),
            value=row["value"],
            bound=row["bound"],
        )
        for row in table.rows
    ]


def _together(
    solve: Callable[..., list[jw.Solution]], setting: Setting, *, short: bool
) -> Findings:
    """Four members on one region, which can be stacked, and among them one on another."""
    subject, rng = setting.subject, setting.rng
    near, far = (subject.sibling(rng, same_region=same) for same in (True, False))
    members = [Posed(each) for each in (subject, near, far, near, subject)]
    cut = pick(rng, *_cuts(setting)) if short else {}
    setting.doing, options = f"{_named(cut)}all members", setting.options | cut
    solutions = solve([posed.problem for posed in members], options)
    for k, (posed, solution) in enumerate(zip(members, solutions, strict=True)):
        yield f"{_named(cut)}member {k}", setting.judge(posed, solution, options, cut)


def _frontier(setting: Setting, *, short: bool) -> Findings:
    posed, curve = Posed(setting.subject), setting.subject.curve(setting.rng)
    posed.watches.append(Watch(arguments=curve.arguments))
    problem, how = posed.problem, "points" if curve.tightest else "rho"
    for cut in _cuts(setting, 4) if short else [{}]:
        setting.doing, options = f"{_named(cut)}by {how}", setting.options | cut
        options.pop("formulation", None)
        found = jw.frontier(
            problem.C, over=problem.over, offset=problem.offset, **curve.arguments, **options
        )
        for k, rho in enumerate(found.rho[:, 0]):
            if np.isnan(rho):  # a run that was cut short may have found no bounds to try
                outcome = Outcome(str(found.status[k]), "optimal")
                if not cut or outcome.status not in ("time_limit", "iteration_limit"):
                    outcome.faults["wrong status"] = f"{outcome.status} with no rho"
            elif subject := curve.point(float(rho)):
                # One clock serves all the points, so any of them may find that it has run out.
                reached = cut | {"time_limit": SECONDS}
                outcome = setting.judge(Posed(subject), found[k], options, reached)
            else:
                continue
            if curve.tightest and k == 0 and not cut and outcome.solved:
                best, scale = curve.tightest
                if abs(rho - best) > 3 * TOL * scale:  # the gap, and a margin of tol for the bound
                    outcome.faults["wrong value"] = f"it starts at {rho:.10g}, not {best:.10g}"
            posed.judge_data(outcome)
            yield f"{setting.doing}, point {k}", outcome


def _optimum(setting: Setting) -> Findings:
    import jax

    posed, double = Posed(setting.subject), FLOAT32 not in setting.subject.features
    setting.doing = "float64" if double else "float32"
    with jax.enable_x64(double):
        result = jax.device_get(jw.optimum(posed.problem, max_iterations=_OPTIMUM_ITERATIONS))
    yield setting.doing, posed.judge(result)


class Check(NamedTuple):
    run: Callable[[Setting], Findings]
    applies: Callable[[Subject], bool] = lambda subject: True
    turns: int = 2  # in the rotation


def _batches(subject: Subject) -> bool:
    return not subject.leximin


def _traces(subject: Subject) -> bool:
    return subject.has_frontier


CHECKS = {
    "batch": Check(partial(_together, _solve_batch, short=False), _batches),
    "sweep": Check(partial(_together, _sweep, short=False), _batches, 1),
    "frontier": Check(partial(_frontier, short=False), _traces),
    "optimum": Check(_optimum, lambda subject: "fixed shape" in subject.features, 0),
    "limit": Check(_limit),
    "start": Check(_start),
    "storage": Check(_storage),
    "idle-row": Check(_idle_row),
    "twice": Check(_twice, turns=1),
    "cut": Check(_cut, turns=4),
    "cut-batch": Check(partial(_together, _solve_batch, short=True), _batches, 1),
    "cut-sweep": Check(partial(_together, _sweep, short=True), _batches, 1),
    "cut-frontier": Check(partial(_frontier, short=True), _traces),
}


def due(subject: Subject, seed: int) -> list[str]:
    """The check whose turn it is, of those that apply. Some turns are rests, to save time."""
    usable = {name: check for name, check in CHECKS.items() if check.applies(subject)}
    turns = [[name] for name, check in usable.items() for _ in range(check.turns)]
    turns += [[]] * _RESTS
    return turns[seed % len(turns)]
