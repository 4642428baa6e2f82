"""Solve a convex model by whichever of the two solvers suits it."""
