"""Seeded problems of every kind, solved by every method and judged against independent answers.

Run ``python -m experiments.stress``. To study one problem, ``draw(family, seed)`` has its exact
``answer``, and ``.statement.stated()`` is the ``jw.Problem``. In the rescaled family that is
``generate(seed).problem``, and ``solve_reference(generate(seed).twin)`` answers it in plain units.
``planted(seed)`` and ``polyhedral(seed)`` give such a case and its answer in large and polyhedra.
"""

from .families import draw
from .generator import generate
from .judge import judge
from .large import planted
from .polyhedra import polyhedral
from .reference import solve_reference

__all__ = ["draw", "generate", "judge", "planted", "polyhedral", "solve_reference"]
