"""Solve one problem in short compiled calls, between which limits and Ctrl-C are noticed."""

from time import perf_counter

import jax
import numpy as np

from ..._model.arrays import Array
from ..._model.canonical import Canonical
from ..._model.solution import Duals
from ..attempt import Attempt, Options
from ..progress import progress_bar
from .pacing import Pace
from .pdhg import advance
from .prepare import cast
from .run import Run


def solve_smoothed(
    form: Canonical, options: Options, x: Array | None = None, duals: Duals | None = None
) -> Attempt:
    """``x`` and ``duals`` are a starting point, in canonical units."""
    run = Run(form, options, x, duals)
    pace = Pace(run.saddle)
    with jax.enable_x64(options.dtype == "float64"), progress_bar(options.progress, "it") as bar:
        C = jax.device_put(cast(run.saddle.C_transposed, options.dtype))
        while True:
            done, began = int(run.state.iterations), perf_counter()
            until = np.int32(min(run.next_look, done + pace.iterations(options.seconds_left)))
            target = np.asarray(run.target, options.dtype)
            result = advance(run.saddle._replace(C_transposed=C), run.state, until, target)
            state, trace = jax.tree.map(np.asarray, result)
            pace.record(int(state.iterations) - done, perf_counter() - began)
            bar.report(int(state.iterations) - done, error=float(state.error))
            if attempt := run.review(state, trace):
                return attempt
