"""Figures that are computed afresh, from seeded data."""

import numpy as np
from matplotlib.axes import Axes

import jaxwowa as jw
from jaxwowa import plot


def lorenz(ax: Axes) -> None:
    """The lower Lorenz curves of two portfolios: the best for the mean, and the best for WOWA."""
    C, w, p = jw.paper_instance(100, 50)
    best_mean = C[:, np.argmax(p @ C)]
    best_wowa = jw.solve(jw.Problem(C, maximize=jw.Wowa(w, p))).y
    outcomes = np.stack([best_wowa, best_mean])
    plot.lorenz(outcomes, p, tail="lower", labels=["best WOWA", "best mean"], ax=ax)


def quantifier(ax: Axes) -> None:
    """The weights that four preferential weights give to five outcomes of unequal importance."""
    plot.quantifier([0.55, 0.25, 0.15, 0.05], [0.1, 0.3, 0.15, 0.25, 0.2], ax=ax)


def convergence(ax: Axes) -> None:
    """The smoothed solver on the paper's largest criterion problem."""
    C, w, p = jw.paper_instance(400, 400)
    solution = jw.solve(jw.Problem(C, maximize=jw.Wowa(w, p)), method="smoothed", tol=1e-9)
    plot.convergence(solution, ax=ax)
    ax.set_title("Criterion problem, m = n = q = 400")


def frontier(ax: Axes) -> None:
    """The best weighted mean for each bound on WOWA."""
    C, w, p = jw.paper_instance(100, 50)
    plot.frontier(jw.frontier(C, jw.Wowa(w, p)), ax=ax)


def smoothing(ax: Axes) -> None:
    """WOWA along a line through outcome space, with a kink wherever two outcomes swap places."""
    w, p = [0.8, 0.15, 0.05], [0.3, 0.4, 0.3]
    t = np.linspace(-0.6, 0.6, 401)
    y = np.stack([-t, np.full_like(t, 0.3), t], axis=-1)
    ax.plot(t, jw.wowa(y, w, p), color="black", label="exact")
    for mu, dashes in [(0.03, "--"), (0.1, "-."), (0.3, ":")]:
        ax.plot(t, jw.smoothed_wowa(y, w, p, mu=mu), dashes, label=rf"$\mu$ = {mu}")
    ax.set(xlabel="$t$", ylabel="WOWA of $y = (-t,\\ 0.3,\\ t)$")
    ax.legend(loc="upper center")
