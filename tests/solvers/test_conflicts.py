"""The message of an infeasible problem names a conflict with nothing to spare."""

import re

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxwowa as jw
from tests.solvers.cases import ROUTES, T_RISK, T

Q, ROWS = 4, 6


def named(message):
    rows, *limits = message.split("conflict: ")[1].split(". So relax")[0].split("; ")
    found = {("row", int(i)) for i in re.findall(r"A_ub\[(\d)\]", rows)}
    found |= {("bound", 0)} if "subject_to[0]" in rows else set()
    for text in (rows, *limits):
        if side := re.match("the (lower|upper)", text):
            found |= {(side[1], int(j)) for j in re.findall(r"x\[(\d)\]", text)}
    return found


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_what_is_named_conflicts_and_no_part_of_it_does(route):
    rng, sizes = np.random.default_rng(0), []
    while len(sizes) < 12:
        A, b, C = rng.normal(size=(ROWS, Q)), rng.normal(size=ROWS), rng.normal(size=(3, Q))

        def feasible(members, A=A, b=b, C=C):
            rows = [i for kind, i in members if kind == "row"]
            worst = C[: 3 * (("bound", 0) in members)]
            box = [
                (-1 if ("lower", j) in members else None, 1 if ("upper", j) in members else None)
                for j in range(Q)
            ]
            G, h = np.r_[A[rows], worst, np.zeros((1, Q))], np.r_[b[rows], -np.ones(len(worst)), 0]
            return linprog(np.zeros(Q), G, h, bounds=box).status == 0

        over = jw.Polyhedron(A_ub=A, b_ub=b, lower=-1, upper=1)
        bound = jw.Wowa([1, 0, 0]) <= -1
        solution = jw.solve(
            jw.Problem(C, minimize=jw.Wowa([1]), subject_to=bound, over=over), **route
        )
        if solution.status == "infeasible":
            members = named(solution.message)
            assert not feasible(members), solution.message
            assert all(feasible(members - {each}) for each in members), solution.message
            sizes.append(len(members))
    assert max(sizes) > 3


def test_the_simplex_is_named_only_if_it_has_a_part():
    mean = jw.Linear([0.5, 0.5])
    for bounds, names in (
        ([T_RISK >= 0.7, mean <= 5], "subject_to[0] and the simplex's sum(x) = 1."),
        ([mean <= 0.6, jw.L1() <= 9, T_RISK >= 0.65], "subject_to[0] and subject_to[2]."),
    ):
        message = jw.solve(jw.Problem(T, maximize=mean, subject_to=bounds)).message
        assert f"These conflict: {names}" in message


def test_a_long_conflict_is_counted():
    over = jw.Polyhedron(A_ub=np.r_[np.ones((1, 300)), np.eye(300)], b_ub=299, lower=1)
    message = jw.solve(jw.Problem(np.ones((1, 300)), minimize=jw.Wowa([1]), over=over)).message
    assert "conflict: A_ub[0]; the lower limits of x[0], " in message
    assert "x[5] and 294 more" in message
