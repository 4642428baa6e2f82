"""Tell the time that JAX spends compiling from the time spent solving."""

from types import TracebackType
from typing import Self

import jax.monitoring


class CompileClock:
    """Within ``with``, add up the seconds of tracing, lowering and compiling."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []

    def _listen(self, event: str, start_time: float, end_time: float, **kwargs: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            self._spans.append((start_time, end_time))

    def __enter__(self) -> Self:
        jax.monitoring.register_event_time_span_listener(self._listen)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        jax.monitoring.unregister_event_time_span_listener(self._listen)

    @property
    def seconds(self) -> float:
        """The length of the union of the spans, which nest when jitted functions do."""
        total = reached = 0.0
        for start, end in sorted(self._spans):
            total += max(0.0, end - max(start, reached))
            reached = max(reached, end)
        return total
