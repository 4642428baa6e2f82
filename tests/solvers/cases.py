"""Small problems that several test files share, so that they share compilations too."""

from contextlib import contextmanager

import jax
import numpy as np

import jaxwowa as jw

ROUTES = {
    "auto": {},
    "smoothed": {"method": "smoothed"},
    "primal": {"method": "highs", "formulation": "primal"},
    "dual": {"method": "highs", "formulation": "dual"},
    "reduced": {"method": "highs", "formulation": "reduced"},
}
T = np.array([[2.0, 0.0], [0.0, 1.0]])
T_RISK = jw.Wowa([0.25, 0.75])


def criterion_problem(seed=0, scale=1.0, shift=0.0, **more):
    C, w, p = jw.paper_instance(30, 8, seed=seed)
    return jw.Problem(scale * C + shift, maximize=jw.Wowa(w, p), **more)


def bound_problem(rho, seed=0, scale=1.0, shift=0.0):
    C, w, p = jw.paper_instance(30, 8, seed=seed)
    bound = jw.Wowa(w, p) >= scale * rho + shift
    return jw.Problem(scale * C + shift, maximize=jw.Linear(p), subject_to=[bound])


def exact(problem):
    solution = jw.solve(problem, "highs", formulation="primal", tol=1e-10)
    assert solution.status == "optimal"
    return solution


def binding_rho(seed=0):
    """Half way between the best WOWA and the WOWA at the best mean."""
    boldest = exact(bound_problem(-1.0, seed))
    return (exact(criterion_problem(seed)).value + boldest.levels[0]) / 2


@contextmanager
def compilations():
    """A list that gains an entry for each XLA compilation."""
    jw.owa(jax.numpy.ones(1), [1.0])  # the kernel's first use from JAX compiles a trial call
    events = []

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
