"""Restate a model in coordinates that suit a solver, and take its answer back."""
