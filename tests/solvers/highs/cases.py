"""Problems for the tests of HiGHS's models, and an answer that shares no code with them."""

from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxwowa as jw
from jaxwowa._model.canonical import canonical
from jaxwowa._solvers.attempt import Attempt, Options
from jaxwowa._solvers.highs import solve_reduced
from tests import oracles

M, Q = 5, 4


def random_wowa(rng, sign):
    """Convex if sign is 1, concave if it is -1."""
    p = rng.random(M) * rng.choice([0, 1e-12, 1], M, p=[0.15, 0.15, 0.7])
    p[0] = 0.5
    w = np.sort(rng.integers(0, 4, rng.integers(1, 8)))[::-sign] + 0.0
    w[0 if sign > 0 else -1] += 1
    kind = rng.integers(3)
    if kind == 0:
        return jw.Wowa(w - w.mean(), p, signed=True)
    if kind == 1:
        tail = "upper" if sign > 0 else "lower"
        return jw.Wowa(jw.weights.cvar(rng.uniform(0.05, 0.95), tail=tail), p)
    return jw.Wowa(w / w.sum(), p)


def random_problem(seed, *, integer=False):
    """Any objective, up to two bounds, and any kind of box. Some have no optimum."""
    rng = np.random.default_rng(seed)
    C, offset, inside = rng.normal(size=(M, Q)), rng.normal(size=M), rng.random(Q)
    form = sparse.csr_array if seed % 2 else np.asarray
    rows = {}
    for kind, room in (("eq", 0), ("ub", 0.5)):
        if count := rng.integers(3):
            A = rng.integers(-2, 3, (count, Q)) + 0.0
            rows |= {f"A_{kind}": form(A), f"b_{kind}": A @ inside + room}
    over = jw.Polyhedron(
        **rows,
        lower=rng.choice([-np.inf, -2, 0, 0.1], Q),
        upper=rng.choice([np.inf, np.inf, 1, 3], Q),
        integer=np.arange(Q) < 2 if integer else None,
    )
    bounds = []
    for sign in rng.choice([-1, 1], rng.integers(3)):
        wowa = random_wowa(rng, sign)
        rho = oracles.wowa(C @ inside + offset, wowa.w, wowa.p) + sign * rng.uniform(-0.5, 1)
        bounds.append(wowa <= rho if sign > 0 else wowa >= rho)
    sign = rng.choice([-1, 1])
    linear = jw.Linear(rng.normal(size=M), rng.normal(size=Q))
    goal = {"minimize" if sign > 0 else "maximize": random_wowa(rng, sign) if seed % 3 else linear}
    return jw.Problem(form(C), **goal, subject_to=bounds, over=over, offset=offset)


def by_permutations(problem):
    """The status and optimum, with one row for each order of the outcomes. Columns: x, value."""
    C, offset, over = sparse.csr_array(problem.C).toarray(), problem.offset, problem.over

    def planes(wowa):
        return np.array([oracles.subgradient(y, wowa.w, wowa.p) for y in permutations(range(M))])

    def rows(A, value, lower, upper):
        A = sparse.csr_array(A).toarray()
        return LinearConstraint(np.column_stack([A, np.full(len(A), value)]), lower, upper)

    sign, goal = (1, problem.minimize) if problem.maximize is None else (-1, problem.maximize)
    v, direct = (goal.y[None], goal.x) if isinstance(goal, jw.Linear) else (planes(goal), 0)
    constraints = [rows(sign * (v @ C + direct), -1, -np.inf, -sign * v @ offset)]
    for bound in problem.subject_to:
        v = bound.sign * planes(bound.wowa)
        constraints.append(rows(v @ C, 0, -np.inf, bound.sign * bound.rho - v @ offset))
    if over.A_eq is not None:
        constraints.append(rows(over.A_eq, 0, over.b_eq, over.b_eq))
    if over.A_ub is not None:
        constraints.append(rows(over.A_ub, 0, -np.inf, over.b_ub))
    model = {
        "constraints": constraints,
        "bounds": Bounds(np.append(over.lower, -np.inf), np.append(over.upper, np.inf)),
        "integrality": None if over.integer is None else np.append(over.integer, False),
        "options": {"mip_rel_gap": 0},
    }
    if not milp(np.zeros(Q + 1), **model).success:
        return "infeasible", None
    best = milp(np.eye(Q + 1)[-1], **model)
    return ("optimal", sign * best.fun) if best.success else ("unbounded", None)


def paper_problem(m, q, n=None, *, rho=None, **more):
    C, w, p = jw.paper_instance(m, q, n)
    if rho is None:
        return jw.Problem(C, maximize=jw.Wowa(w, p), **more)
    return jw.Problem(C, maximize=jw.Linear(p), subject_to=[jw.Wowa(w, p) >= rho], **more)


def reduced_from(problem, x=None, *, tol=1e-9, deadline=np.inf, **options):
    """The canonical form, and the reduced model's attempt from x (in the problem's units)."""
    form = canonical(problem)
    start = Attempt("iteration_limit", "smoothed", x=None if x is None else x / form.scales.x)
    return form, solve_reduced(form, start, Options(tol, deadline, **options))
