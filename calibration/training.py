"""Run simulations on every core, fit networks to them, and keep the weights."""

import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from jaxtex.inference.networks import Weights


def on_every_core(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """Each call seeds itself, so the number of cores changes nothing."""
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 8), get_context("spawn")) as pool:
        return list(pool.map(function, *arguments))


def new_perceptron(rng: np.random.Generator, name: str, widths: Sequence[int]) -> dict[str, np.ndarray]:
    """Its outputs start near 0."""
    layers = [rng.normal(0, rows**-0.5, (rows + 1, columns)) for rows, columns in itertools.pairwise(widths)]
    layers[-1] *= 0.1
    return {f"{name}_{number}": layer.astype(np.float32) for number, layer in enumerate(layers)}


def train(
    loss: Callable[[Weights, Any], jax.Array],
    weights: Weights,
    batches: Iterable[Any],
    steps: int,
    rate: float = 3e-3,
    decay: float = 0.05,
) -> dict[str, np.ndarray]:
    """AdamW on the first `steps` batches."""
    schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 30, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adamw(schedule, b2=0.99, weight_decay=decay))

    @jax.jit
    def step(weights: Weights, state: Any, batch: Any) -> tuple[Weights, Any, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(weights, batch)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, value

    state, values = optimiser.init(weights), []
    for count, batch in enumerate(itertools.islice(batches, steps), 1):
        weights, state, value = step(weights, state, batch)
        values.append(value)
        if count % (steps // 5) == 0:
            print(f"step {count} of {steps}: loss {np.mean(values):.4f}", flush=True)
            values.clear()
    return jax.device_get(dict(weights))


def save(path: Path, weights: Weights) -> None:
    """In half precision."""
    np.savez_compressed(path, **{name: np.asarray(values, np.float16) for name, values in weights.items()})
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")
