"""The shapes of the problems. Runs of seeds share one, since each shape costs a compilation."""

from dataclasses import dataclass

import numpy as np

SEEDS_PER_TEMPLATE = 20
REGIONS = (
    "simplex",
    "capped",
    "general",
    "box",
    "free",
    "orthant",
    "redundant",
    "transport",
    "long-short",
    "integer",
)
OPEN_REGIONS = ("general", "free", "orthant", "redundant", "long-short")
# Whether the objective is linear, and the number of bounds. Seven is coprime to the ten regions.
_GOALS = ((False, 0), (True, 1), (False, 1), (True, 2), (False, 0), (True, 3), (False, 2))
_SIZES = {  # (m, q) of the templates that are extreme in size
    13: (1, 3),
    20: (2, 2),
    23: (6, 1),
    28: (200, 15),
    35: (150, 40),
    40: (120, 30),
    42: (300, 20),
}
_PLAIN_LP, _FOUR_TERMS = 36, 41


@dataclass(frozen=True)
class Template:
    index: int
    region: str
    m: int
    q: int
    objective: int | None  # its n, or None if it is linear
    bounds: tuple[int, ...]  # the n of each
    sparse: bool


def template(seed: int) -> Template:
    """The shape of problem ``seed``."""
    index = seed // SEEDS_PER_TEMPLATE
    rng = np.random.default_rng([0, index])
    region = REGIONS[index % len(REGIONS)]
    linear, bounds = {_PLAIN_LP: (True, 0), _FOUR_TERMS: (False, 3)}.get(
        index, _GOALS[index % len(_GOALS)]
    )
    m, q = int(rng.choice([5, 8, 12, 20, 30, 45, 60])), int(rng.choice([4, 6, 9, 12, 18, 24]))
    if region in OPEN_REGIONS:
        q = min(q, max(4, m // 3))  # or nearly every problem is unbounded
    if region == "integer":
        m, q = min(m, 20), min(q, 9)
    m, q = _SIZES.get(index, (m, q))
    # The reference LP has m * n rows for each term.
    most = max(3, min(2 * m + 2, 1200 // (m * (bounds + 1))))
    sizes = [int(n) for n in rng.integers(2, most + 1, bounds + 1)]
    if bounds == 3:
        sizes[-1] = 1  # a bound on a weighted mean
    objective = None if linear else sizes[0]
    return Template(index, region, m, q, objective, tuple(sizes[1:]), index % 3 == 2)
