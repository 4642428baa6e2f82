"""Train one small network on the mean loss and on a WOWA loss that minds its worst errors."""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxwowa as jw
from experiments.figures.style import COLOURS


def generated_data(size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A noisy wave, with a group of 8% that lies above it and that no feature reveals."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(-1, 1, size)
    minority = rng.random(size) < 0.08
    return t, np.sin(3 * t) + minority * (1 + t) + rng.normal(0, 0.08, size)


def predict(layers: dict[str, jax.Array], t: Any) -> jax.Array:
    return jnp.tanh(t[:, None] * layers["in"] + layers["bias"]) @ layers["out"]


def train(w: Any, t: np.ndarray, target: np.ndarray, steps: int) -> dict[str, jax.Array]:
    """An ordinary Optax loop, with ``smoothed_wowa`` where the mean of the losses would be."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def loss(layers: dict[str, jax.Array]) -> jax.Array:
        return jw.smoothed_wowa((predict(layers, t) - target) ** 2, w, mu=1e-3)

    @jax.jit
    def step(layers: dict[str, jax.Array], state: optax.OptState) -> tuple[Any, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(layers), state)
        return optax.apply_updates(layers, updates), state

    first, bias, last = jax.random.normal(jax.random.key(0), (3, 16))
    layers = {"in": 2 * first, "bias": bias, "out": 0.1 * last}
    state = optimizer.init(layers)
    for _ in range(steps):
        layers, state = step(layers, state)
    return layers


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("training.png"))
    options = parser.parse_args(argv)
    t, target = generated_data(1000, seed=0)
    test_t, test_target = generated_data(10_000, seed=1)

    goals = {
        "mean loss": jw.weights.mean(),
        "WOWA loss": jw.weights.cvar_mixture([0.05, 1]),  # half the worst 5%, half the mean
    }
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(t, target, ".", color="0.7", markersize=3, label="training data")
    grid, shares = np.linspace(-1, 1, 200), np.geomspace(0.001, 1, 200)
    for (goal, w), colour, dashes in zip(goals.items(), COLOURS, ("-", "--"), strict=False):
        layers = train(w, t, target, options.steps)
        errors = np.asarray(predict(layers, test_t) - test_target) ** 2
        print(f"{goal}: held-out mean {errors.mean():.3f}, worst 5% {jw.cvar(errors, 0.05):.3f}")
        left.plot(grid, predict(layers, grid), dashes, color=colour, label=goal)
        right.plot(100 * shares, jw.cvar(errors, shares), dashes, color=colour, label=goal)
    left.set(xlabel="Feature", ylabel="Target", xticks=[-1, -0.5, 0, 0.5, 1])
    right.set(xlabel="Worst share of held-out points, %", ylabel="Their mean squared error")
    right.set(xscale="log", ylim=(0, None))
    left.legend()
    right.legend()
    figure.savefig(options.output, dpi=150)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
