"""What the reader is told, and what it returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Hints:
    """What the user has settled about a file. ``None`` leaves a question to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    header_rows: int | None = None
    skip_footer: int | None = None
    labels: tuple[str, ...] | None = None
    missing: tuple[str, ...] | None = None
    """The codes that stand for a missing value, which is then read as NaN."""
    keep: tuple[str, ...] | None = None
    """Columns of outcomes, even if they look like something else. None allows p and totals."""
    by_column: bool = False
    """Each column is used alone, so that one of totals or in other units does no harm."""
    infinite: bool = False
    """``inf`` and ``-inf`` are numbers."""
    vector: bool = False
    """The caller knows how many numbers to expect, and so judges a first line of ``0`` itself."""
    p_column: str | None = None
    known_labels: frozenset[str] = frozenset()
    """Names that the rows are expected to have, even if they look like numbers."""


@dataclass(frozen=True)
class Table:
    """A matrix of numbers, with what was read around it."""

    values: np.ndarray
    names: list[str]
    """One for each column of ``values``."""
    labels: dict[str, list[str]]
    """The label columns, by name."""
    p: np.ndarray | None
    """The column that ``Hints.p_column`` names."""
    notes: list[str]
    """How the file was understood."""
    zero_on_top: bool = False
    """The first number may be the header ``0`` that pandas gives a Series."""
