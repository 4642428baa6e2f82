"""The groups that need a new process: peak memory at scale, and the cold start."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jaxwowa as jw

from . import task
from .clock import Timing, once
from .contest import Row, row, warm

_COLD_RUNS = 3
_FIRST_SOLVE = """
import jaxwowa as jw
C, w, p = jw.paper_instance({m}, {q})
solution = jw.solve(jw.Problem(C, maximize=jw.Wowa(w, p)), {options})
raise SystemExit(solution.status != "optimal")
"""


def _peak_bytes() -> int | None:
    """Linux's high-water mark, which unlike ``getrusage`` leaves out the parent process."""
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM:"):
            return 1024 * int(line.split()[1])
    return None


def _solve_large(m: int, q: int) -> tuple[Row, int | None]:
    large = task.criterion(m, q)
    seconds, compiling, solution = warm(lambda: jw.solve(large.problem(), method="smoothed"))
    check = jw.verify(large.problem(), solution)
    ours = {
        "case": f"criterion, m = n = {m}, q = {q}",
        "ours": "smoothed",
        "seconds": seconds,
        "compile_seconds": compiling,
        "iterations": int(solution.iterations),
        "certified": bool(solution.status == "optimal" and check.ok),
        "error": check.gap,
    }
    return ours, _peak_bytes()


def scale(quick: bool) -> list[Row]:
    m, q = (2000, 20) if quick else (100_000, 200)
    smaller, _ = _solve_large(m // 10, q)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        ours, peak = pool.submit(_solve_large, m, q).result()
    timing, allowed = Timing(smaller["seconds"]), 10**9 + 3 * 8 * m * q
    memory = row(
        ours | {"ours": "peak memory"},
        "1 GB + 3 x the size of C",
        Timing(None, note="" if peak else "skipped: needs Linux"),
        target=1,
        bytes=peak,
        peer_bytes=allowed,
        ratio=allowed / peak if peak else None,
    )
    name = f"ours at m = n = {m // 10}"
    return [row(ours, name, timing, target=1 / 15, peer_error=smaller["error"]), memory]


def _new_process(code: str, runs: int) -> float:
    # A cache of compiled programs on disk would hide the cost that is being measured.
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", code]
    return min(
        once(lambda: subprocess.run(command, env=environment, check=True))[0] for _ in range(runs)
    )


def cold(quick: bool) -> list[Row]:
    """From the start of Python to its end, import and compilation included."""
    (m, q), runs = ((12, 6), 1) if quick else ((100, 50), _COLD_RUNS)
    ours = {
        "case": f"first solve in a new process, m = n = {m}, q = {q}",
        "ours": "smoothed",
        "seconds": _new_process(_FIRST_SOLVE.format(m=m, q=q, options="method='smoothed'"), runs),
    }
    imports = "import jax, optax, highspy"
    dual = "method='highs', formulation='dual'"
    highs = _new_process(_FIRST_SOLVE.format(m=m, q=q, options=dual), runs)
    return [
        row(ours, f"`{imports}`", Timing(_new_process(imports, runs)), target=1 / 3),
        row(ours, "our HiGHS dual model in a new process", Timing(highs)),
    ]
