"""The compiled program: from standardised pixels to each image's optimum, curvature and residual checks."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtex.carma.fitting.batched import cosines, newton
from jaxtex.carma.fitting.batched.coordinates import Box, models_at
from jaxtex.carma.fitting.batched.descents import best_optimum
from jaxtex.carma.fitting.batched.innovations import recursions, whiten_columns
from jaxtex.carma.fitting.batched.starts import Dictionary, ranked_starts
from jaxtex.carma.fitting.residuals import TESTED_LAGS, residual_checks
from jaxtex.engine.programs import program


class Found(NamedTuple):
    """For each image. The kernel joins them into one row, which reaches the host in one transfer."""

    point: Any
    value: Any
    derivatives: Any  # as in `newton.Local`
    log_determinant: Any  # this and the rest come from the residuals, and so confirm `value` by another route
    quadratic: Any
    correlations: Any
    largest: Any
    clustering: Any


_SHAPES = Found((2, 3), (), (8, 6), (), (), (len(TESTED_LAGS.T),), (), ())
_ENDS = np.cumsum([np.prod(shape, dtype=int) for shape in _SHAPES])


def unpack(rows: np.ndarray) -> Found:
    parts = np.split(rows, _ENDS[:-1], axis=1)
    return Found(*(part.reshape(len(rows), *shape) for part, shape in zip(parts, _SHAPES, strict=True)))


@program("aperture", "side_by_side")
def fit_images(
    images: Float[Array, "chunk y x"],
    wanted: Bool[Array, " chunk"],
    box: Box,
    words: Dictionary,
    aperture: bool,
    side_by_side: bool,
) -> Float[Array, "chunk found"]:
    """An accelerator fits the images side by side. A CPU is faster in turn, since then no image waits for another,
    and those that are not `wanted`, such as the padding of a chunk, cost nothing."""
    fit = partial(_fit_image, box=box, words=words, aperture=aperture)
    if side_by_side or len(images) == 1:
        return jax.vmap(fit)(images) if len(images) > 1 else fit(images[0])[None]
    return jax.lax.map(
        lambda item: jax.lax.cond(item[1], fit, lambda _: np.zeros(_ENDS[-1]), item[0]), (images, wanted)
    )


def _fit_image(image: Float[Array, "y x"], box: Box, words: Dictionary, aperture: bool) -> Array:
    height, width = image.shape
    transformed, frequencies = cosines.transform(image), cosines.frequencies((height, width))

    def examine(point: Array) -> newton.Local:
        models = models_at(point[:, None, None] + newton.STENCIL, box.free[:, None, None], aperture)
        both = cosines.precision(models, frequencies)
        log_determinant = width * both.log_determinant[0][:, None] + height * both.log_determinant[1]
        return newton.expand(point, cosines.quadratic_forms(both, transformed), log_determinant, image.size)

    best = best_optimum(examine, *ranked_starts(transformed.squares, words), box, min(height, width))
    y, x = recursions(models_at(best.point, box.free, aperture))
    partly, along_y = whiten_columns(y, image)
    residuals, along_x = whiten_columns(x, partly)
    quadratic = (residuals * residuals).sum()
    checks = residual_checks(residuals[None], quadratic / image.size)
    found = Found(*best, width * along_y + height * along_x, quadratic, *checks)
    return jnp.concatenate([part.ravel() for part in found])
