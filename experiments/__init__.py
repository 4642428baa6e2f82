"""Experiments on jaxwowa's public API, each run as ``python -m experiments.NAME``."""
