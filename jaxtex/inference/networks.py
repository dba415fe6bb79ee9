"""Small networks that were fitted to simulations, and are kept as plain arrays. `make calibrate` rebuilds them."""

from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxtex.engine.products import times_matrix

Weights = Mapping[str, Any]


@cache
def load(package: str, name: str) -> dict[str, np.ndarray]:
    with resources.files(package).joinpath(name).open("rb") as file, np.load(file) as arrays:
        return {key: values.astype(np.float32) for key, values in arrays.items()}


def perceptron(weights: Weights, name: str, values: Float[Array, "... input"]) -> Float[Array, "... output"]:
    """The layers "name_0", "name_1" and so on. The last row of each is its bias. It is smooth, and so are gradients."""
    layer = 0
    while f"{name}_{layer}" in weights:
        matrix = weights[f"{name}_{layer}"].astype(values.dtype)
        values = times_matrix(_gated(values) if layer else values, matrix[:-1]) + matrix[-1]
        layer += 1
    return values


def _gated(values: Array) -> Array:
    """Like a GELU, and several times cheaper on a CPU."""
    return values * (0.5 + 0.5 * values * jax.lax.rsqrt(1 + values**2))
