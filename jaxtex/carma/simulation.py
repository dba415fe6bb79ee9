"""Exact random images of a model."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtex.carma.model import Model, check_model, positive_number, step_pair
from jaxtex.carma.state_space import colour, in_pixels
from jaxtex.data import arguments
from jaxtex.errors import InputError


def simulate(
    model: Model,
    shape: int | Sequence[int],
    *,
    step: float | tuple[float, float] = 1.0,
    aperture: bool = False,
    nugget: float = 0.0,
    seed: int = 0,
) -> np.ndarray:
    """Draw float64 images of shape `(..., y, x)`, with mean 0 and exactly the covariance of the sampled model.

    f = σ L_y Z L_x', where Z is white and L is the Cholesky factor of an axis, applied as a Kalman filter. `step` is
    the distance between pixel centres, as one number or as (y, x). With `aperture`, pixels are means over their area.
    `nugget` is the variance of white noise added to them.

    >>> from jaxtex import carma
    >>> model = carma.Model(y=carma.Axis([-0.4 + 1j, -0.4 - 1j], [-1]), x=carma.Axis([-0.1]))
    >>> carma.simulate(model, (10, 64, 96), step=2.0).shape
    (10, 64, 96)
    """
    check_model(model)
    sides = arguments.whole_numbers("shape", shape)
    if len(sides) < 2:
        raise InputError(f"shape must be (..., y, x); got {shape!r}.")
    options = step_pair(step), positive_number("nugget", nugget, or_zero=True), arguments.switch("aperture", aperture)
    images = np.empty(sides)
    with jax.enable_x64(True):
        key = jax.random.key(arguments.random_seed(seed))
        for position, image in enumerate(images.reshape(-1, *sides[-2:])):
            image[...] = draw(jax.random.fold_in(key, position), model, sides[-2:], *options)
    if not np.isfinite(images).all():
        raise InputError(
            "This model cannot be computed in float64: its roots are too far from 1 / step. "
            "Choose a step nearer to their inverse."
        )
    return images


@jax.jit(static_argnames=("shape", "aperture"))
def draw(
    key: PRNGKeyArray, model: Model, shape: tuple[int, int], steps: Any, nugget: float, aperture: bool
) -> Float[Array, "y x"]:
    white, noise = jax.random.normal(key, (2, *shape))
    y, x, intensity = in_pixels(model, steps, aperture, white.dtype)
    return jnp.sqrt(intensity) * colour(y, x, white) + jnp.sqrt(nugget) * noise
