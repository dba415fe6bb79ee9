"""Exact residuals of an order up to (2, 1), by the method of Ansley (1979).

Keep the first pixel, difference the second and filter the rest by α. What results has a covariance of five diagonals,
whose Cholesky factor takes one scalar recursion.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.carma.fitting.batched.closed_form import Sampled


def recursions(models: Sampled) -> Float[Array, "2 line 5"]:
    """For the first four lines of each axis: α₁ and α₂, and the covariances with this line and the two before."""
    gain, decay, _, variance, fall, first, second, power = models
    linear, zero = gain - 1 - decay, 0 * gain
    neighbour = first + linear * second
    own = power - 2 * (neighbour + second)
    rows = [
        (zero, zero, variance, zero, zero),
        (zero - 1, zero, 2 * fall, -fall, zero),
        (linear, decay, own, first - second, second),
        (linear, decay, own, neighbour, second),
    ]
    return jnp.stack([value for row in rows for value in row], -1).reshape(2, 4, 5)


@jax.jit
def whiten_columns(table: Float[Array, "line 5"], image: Float[Array, "y x"]) -> tuple[Float[Array, "x y"], Array]:
    """The residuals, transposed, and ln det Σ."""

    def advance(state: Any, inputs: Any) -> tuple[Any, tuple[Array, Array]]:
        (scale, older_scale, link), (pixels, older_pixels, errors, older_errors) = state
        (linear, decay, own, near, far), row = inputs
        far = far / older_scale
        near = (near - far * link) / scale
        size = jnp.sqrt(own - near * near - far * far)
        new = (row + linear * pixels + decay * older_pixels - near * errors - far * older_errors) / size
        return ((size, scale, near), (row, pixels, new, errors)), (new, size)

    rest = (np.float64(1),) * 3, (np.zeros(image.shape[1]),) * 4
    lines = (np.arange(len(image)).clip(max=3)[:, None] == np.arange(4)).astype(float) @ table
    residuals, sizes = jax.lax.scan(advance, rest, (tuple(lines.T), image))[1]
    return residuals.T, 2 * jnp.log(sizes).sum()
