"""The benchmark against peers. Run ``python -m experiments.benchmark``."""
