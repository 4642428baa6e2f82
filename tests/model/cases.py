"""Small problems with known answers."""

import numpy as np

import jaxwowa as jw

C = np.diag([2.0, 1.0])
FAIR = jw.Wowa([0.25, 0.75])


def criterion(**options):
    """The best x is (1/3, 2/3), and the value 2/3."""
    return jw.Problem(C, maximize=FAIR, **options)


def bounded(rho, **options):
    """Maximise x[0]: 0.6 at rho = 0.6, and infeasible above 2/3."""
    return jw.Problem(C, maximize=jw.Linear(x=[1, 0]), subject_to=[rho <= FAIR], **options)


def exactly(problem):
    """A solve that needs no compilation."""
    return jw.solve(problem, method="highs", formulation="primal")
