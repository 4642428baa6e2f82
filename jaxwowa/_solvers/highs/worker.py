"""Run HiGHS in a thread of its own, so that the time budget does not depend on it.

HiGHS can go for a long time without a callback or a look at its clock, as in a factorisation or
in the root LP of a search. The caller therefore only waits for it, and leaves when time is up.
"""

import threading
from collections.abc import Callable
from math import inf
from typing import Any

import highspy

from ... import _budget as budget

Callback = highspy.cb.HighsCallbackType
Listener = Callable[[Any], None]  # takes the callback's data; it runs in HiGHS's thread

_INTERRUPTS = (
    Callback.kCallbackSimplexInterrupt,
    Callback.kCallbackIpmInterrupt,
    Callback.kCallbackMipInterrupt,
)
_POLL = 0.02  # seconds between looks at the budget, which Ctrl-C can end at any time


def run_in_thread(
    highs: highspy.Highs,
    listeners: dict[Any, Listener],
    meanwhile: Callable[[], float] = lambda: inf,
) -> bool:
    """Return whether HiGHS ended in time. If not, ``highs`` must never be touched again.

    ``meanwhile`` does a little other work, and returns how long to wait before more.
    """
    stop, done = threading.Event(), threading.Event()

    def hear(kind: Any, _message: str, state: Any, reply: Any, _data: None) -> None:
        if kind in _INTERRUPTS:
            reply.user_interrupt = stop.is_set()
        if not stop.is_set():
            listeners[kind](state)

    def work() -> None:
        try:
            highs.run()
            highspy.Highs.resetGlobalScheduler(False)  # each thread has workers of its own
        finally:
            highs.disableCallbacks()  # the collector cannot see a cycle that runs through C++
            done.set()

    highs.setCallback(hear, None)
    for kind in listeners:
        highs.startCallback(kind)
    # Not a daemon: one that came back from HiGHS while Python shuts down would abort the process.
    thread = threading.Thread(target=work, name="jaxwowa-highs", daemon=False)
    thread.start()
    try:
        pause = _POLL
        while not done.wait(min(pause, _POLL)) and not budget.expired():
            pause = meanwhile()
    finally:
        stop.set()
    with budget.overtime():
        thread.join(None if done.is_set() else max(budget.seconds_left() / 2, 0))
    return done.is_set()
