"""Exact answers for a Count, for weights in any order and for leximin, by trying every case.

A case fixes which decisions are held, with their signs, and the order of the outcomes of each
non-convex term. What is left is convex, and goes to the exact oracle.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from .model import Array, Rows
from .oracle import Answer, ExactFormula, linear_pieces, optimise, solve_exactly, solve_ratio
from .statement import Comparison, Formula, Part, Statement


def _supports(statement: Statement) -> Iterator[Rows]:
    rows, holdings = statement.rows, statement.holdings
    if holdings is None:
        yield rows
        return
    floor, q = holdings.floor, rows.lower.size
    intervals = [(floor, np.inf), (-np.inf, -floor)] if floor else [(-np.inf, np.inf)]
    most = min(holdings.most, q)
    for size in range(holdings.least if floor else most, most + 1):
        for held in map(list, itertools.combinations(range(q), size)):
            for chosen in itertools.product(intervals, repeat=size):
                box = np.zeros((q, 2))
                box[held] = np.reshape(chosen, (size, 2))
                lower, upper = np.maximum(box[:, 0], rows.lower), np.minimum(box[:, 1], rows.upper)
                if (lower <= upper).all():
                    yield replace(rows, lower=lower, upper=upper)


def _is_convex(part: Part, sign: int) -> bool:
    side = sign * np.sign(float(part.factor))
    if part.kind == "wowa":
        return bool((side * np.diff(part.w) <= 0).all())
    return part.kind == "linear" or side > 0


def _convex_pieces(formula: Formula, sign: int) -> list[tuple[Formula, list[Array]]]:
    choices = [
        [(part, np.zeros((0, part.matrix.shape[1] + 1)))]
        if _is_convex(part, sign)
        else list(linear_pieces(part))
        for part in formula.parts
    ]
    return [
        (replace(formula, parts=tuple(part for part, _ in pieces)), [rows for _, rows in pieces])
        for pieces in itertools.product(*choices)
    ]


def _cases(statement: Statement) -> Iterator[Statement]:
    formulas = [(statement.objective, statement.sign), *((b.excess, 1) for b in statement.bounds)]
    for pieces in itertools.product(*itertools.starmap(_convex_pieces, formulas)):
        objective, *excesses = (formula for formula, _ in pieces)
        bounds = tuple(Comparison(excess, 1, Formula()) for excess in excesses)
        order = np.vstack([rows for _, blocks in pieces for rows in blocks])
        for rows in _supports(statement):
            A, b = np.vstack([rows.A, order[:, :-1]]), np.append(rows.b, -order[:, -1])
            yield replace(
                statement, objective=objective, bounds=bounds, rows=replace(rows, A=A, b=b)
            )


def enumerate_cases(statement: Statement) -> Answer:
    """The best of the cases."""
    if statement.denominator:
        return solve_ratio(statement, _cases(statement))
    answers = [solve_exactly(case) for case in _cases(statement)]
    if any(answer.status == "unbounded" for answer in answers):
        return Answer("unbounded")
    if found := [answer for answer in answers if answer.status == "optimal"]:
        return min(found, key=lambda answer: statement.sign * answer.value)
    return Answer("infeasible")


def enumerate_leximin(statement: Statement) -> Answer:
    """Maximise the mean of the k smallest outcomes for each k in turn, on a bounded region."""
    m, best = len(statement.C), (list[Fraction](), Answer("infeasible"))
    for rows in _supports(statement):
        bounds, means = statement.bounds, list[Fraction]()
        for k in range(1, m + 1):
            w = 1 * (np.arange(m) >= m - k)
            goal = Formula((Part("wowa", statement.C, statement.offset, w, np.ones(m, int)),))
            if (x := optimise(goal, -1, bounds, rows).x) is None:
                break
            means.append(ExactFormula(goal)(x))
            if means < best[0][:k]:
                break
            bounds = (*bounds, Comparison(goal, -1, Formula(constant=means[-1])))
        else:
            best = means, Answer("optimal", float(means[0]), x)
    return best[1]
