"""The public entry points, and what they build on a series of solves."""
