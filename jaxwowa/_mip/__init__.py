"""Models that take a search: integer variables, a Count, or weights in any order."""
