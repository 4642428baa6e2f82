"""Seeded problems of every kind, solved by every method and judged against an independent LP.

Run ``python -m experiments.stress``. To study one seed, ``generate(seed).problem`` is the
``jw.Problem``, and ``solve_reference(generate(seed).twin)`` is its answer in plain units.
"""

from .generator import generate
from .judge import judge
from .reference import solve_reference

__all__ = ["generate", "judge", "solve_reference"]
