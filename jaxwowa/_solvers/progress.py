"""A progress bar on standard error that costs nothing when it is off."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def report(self, count: int, *, error: float | None = None) -> None:
        if self._bar is not None:
            if error is not None:
                self._bar.set_postfix_str(f"gap or violation {error:.1e}", refresh=False)
            self._bar.update(count)


@contextmanager
def progress_bar(shown: bool, unit: str, total: int | None = None) -> Iterator[Progress]:
    if not shown:
        yield Progress()
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}") as bar:
        yield Progress(bar)
