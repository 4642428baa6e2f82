"""What one cell holds: numbers as people and spreadsheets write them, and names of labels."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

LABEL_NAME = re.compile(
    r"#|unnamed: \d+|(.*[\W_])?(id|date)|index|idx|no\.?|nr\.?|row|key|code|zip|label|name"
    r"|scenario|obs|observation|timestamp|year|quarter|month|week|day|period|datum|jahr",
    re.IGNORECASE,
)
SUMMARY = re.compile(
    r"\b((grand|sub) ?)?(totals?|totale|sum|summe|suma|gesamt|razem|mean|average|avg)\b\W*", re.I
)

# One number with a unit or a word beside it, or digits that a wrong delimiter left together.
_DAMAGED_NUMBER = re.compile(r"(\D+ )?[-+<>~']?\d+[.,]\d+\D*|[-+]?\d+( +[-+]?\d+)+|\d+ [a-z]{1,3}")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TYPOGRAPHY = _FULL_WIDTH | str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '")
_CURRENCY = "[$\u20ac\xa3\xa5]?"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<before>[-+]?) ?{_CURRENCY} ?(?P<sign>[-+]?)(?P<digits>[\d.,' ]*\d[.,]?)"
    rf"(?P<exponent>[eE][-+]?\d{{1,4}})?(?P<after>-?) ?(?P<percent>%?){_CURRENCY}(?(open)\))"
)
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group}' ])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}]*") for mark in ".,"}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d")
_SHORT_NUMBER = re.compile(r"-?[0-9]{1,99}([.,][0-9]+)?")
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|n\.a\.|null|none|[-?.]+|#[\w/]+[!?]?", re.I)


def number(cell: str, mark: str) -> float:
    """Read a cell whose decimal mark is ``mark``; NaN unless it holds a finite number."""
    if _SHORT_NUMBER.fullmatch(cell) and "," not in cell and (mark == "." or "." not in cell):
        return float(cell)
    parts = _DRESSED.fullmatch(cell.translate(_TYPOGRAPHY))
    if parts is None or not _DIGITS[mark].fullmatch(parts["digits"]):
        return math.nan
    signs = parts["before"] + parts["sign"] + parts["after"] + ("-" if parts["open"] else "")
    if len(signs) > 1:
        return math.nan
    digits = re.sub(rf"[^\d{mark}]", "", parts["digits"]).replace(",", ".")
    exact = Decimal(signs + digits + (parts["exponent"] or ""))
    # Shifting in decimal makes 1.1% the same float as 0.011.
    value = float(exact.scaleb(-2) if parts["percent"] else exact)
    return value if math.isfinite(value) else math.nan


def numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """Apply ``number`` to a column, quickly if it is plainly written."""
    if _PLAIN[mark].fullmatch("".join(cells)):
        with suppress(ValueError):
            plain = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            values = np.array(plain, dtype=float)
            return np.where(np.isfinite(values), values, np.nan)
    return np.array([number(cell, mark) for cell in cells])


def is_number(cell: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    # Most cells are words, dates or short plain numbers, which need no parsing.
    if cell[:1].isalpha() or _ISO_DATE.match(cell):
        return False
    return bool(_SHORT_NUMBER.fullmatch(cell)) or any(not math.isnan(number(cell, m)) for m in ".,")


def is_missing(cell: str) -> bool:
    """Say whether a cell stands where a number should be, as ``n/a`` and ``#DIV/0!`` do."""
    return _MISSING.fullmatch(cell) is not None


def is_text(cells: Sequence[str]) -> bool:
    """Say whether a column holds words or dates, rather than damaged numbers."""
    if not any(cells) or any(map(is_number, cells)):
        return False
    damaged = sum(is_missing(cell) or bool(_DAMAGED_NUMBER.fullmatch(cell)) for cell in cells)
    return damaged <= sum(map(bool, cells)) / 2


def is_whole(cell: str) -> bool:
    """Say whether a cell is written as a count or an identifier is."""
    return re.fullmatch(r"\d+([.,]0)?", cell) is not None
