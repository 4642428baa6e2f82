"""Write a file so that it appears whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any


def require_folder(path: Path) -> None:
    """Raise ``FileNotFoundError`` unless the folder that is to hold ``path`` exists."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent} to write {path.name} in")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Name a draft that takes the place of ``path`` if the block ends without an error."""
    require_folder(path)
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def atomic_file(path: Path, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Open such a draft, and put it on disk before it takes its place."""
    with (
        atomic_path(path) as draft,
        draft.open("xb") if binary else draft.open("x", encoding="utf-8", newline="") as file,
    ):
        yield file
        file.flush()
        os.fsync(file.fileno())
