"""The likelihood of a model, as a pure JAX function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtex.carma.likelihood import lags
from jaxtex.carma.likelihood.kalman import exact_terms
from jaxtex.carma.likelihood.nugget import nugget_terms
from jaxtex.carma.likelihood.state_space import System, in_pixels, kalman_gains
from jaxtex.carma.likelihood.whitening import whitening_terms
from jaxtex.carma.model import Axis, Model, check_model, is_traced, positive_number, step_pair
from jaxtex.data import arguments
from jaxtex.data.images import real_values
from jaxtex.errors import InputError

DEFAULT_MARGIN = 8  # rows and columns, in which the whitening filters start from rest
_EXPECTED_ERROR = 0.01  # in −2 ln L; the error for one image has about twice its square root as standard deviation
_SETTLED = 4 * lags.LAGS  # a filter that is not within the tolerance of its limit at LAGS has moved on by here


class Statistics(NamedTuple):
    """An image without its mean, and the sums of products that stand for it."""

    image: Float[Array, "y x"]
    sums: lags.LagSums


def statistics(image: ArrayLike) -> Statistics:
    """Remove the mean of `image` and reduce it once, so that `log_likelihood` costs the same at any size.

    >>> import jax
    >>> import numpy as np
    >>> from jaxtex import carma
    >>> with jax.enable_x64(True):  # in float32 the fast path seldom holds
    ...     stats = carma.statistics(np.random.default_rng(0).normal(5.0, size=(40, 48)))
    ...     print(abs(stats.image.mean()) < 1e-12)
    True
    """
    pixels = _checked_image(image)
    if min(pixels.shape) < lags.SMALLEST_SIDE:
        raise InputError(f"statistics needs {lags.SMALLEST_SIDE} pixels along each side; got shape {pixels.shape}.")
    return _reduce(pixels)


def log_likelihood(
    model: Model,
    image: ArrayLike | Statistics,
    *,
    step: Any = 1.0,
    method: str = "exact",
    aperture: bool = False,
    nugget: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    margin: int | None = None,
) -> Float[Array, ""]:
    """The Gaussian log density of one image (Bourquard et al. 2011, equations 13 and 14):

        −2 ln L = ln det Σ + f' Σ⁻¹ f + n ln 2π,    Σ = σ² Σ_y ⊗ Σ_x + τ² I

    Args:
        model: The texture. Traced values that make it unstable give −inf.
        image: Pixels `(y, x)`, with none missing; the result has their precision. Or their `statistics`, which is
            the fast path: it estimates its own error, and runs the exact filter when that is too large.
        step: The distance between pixel centres, as one number or as (y, x).
        method: "exact", or the paper's "whitening" approximation.
        aperture: Pixels are means over their area, not point samples.
        nugget: The variance τ² of white noise on the pixels. It makes the cost cubic in the side.
        mean: The mean of the texture, 0 by default. `statistics` has removed the image's own.
        margin: For "whitening", how many of the first rows and columns to leave out: 8 by default. 0 is equation (14)
            as printed, which is biased.

    >>> import numpy as np
    >>> from jaxtex import carma
    >>> unit_variance = carma.Model(y=carma.Axis([-0.5]), x=carma.Axis([-0.5]))
    >>> print(f"{carma.log_likelihood(unit_variance, np.zeros((1, 1))):.4f}")  # −ln(2π) / 2
    -0.9189
    """
    check_model(model)
    arguments.one_of("method", method, ("exact", "whitening"))
    if isinstance(image, Statistics):
        if mean is not None:
            raise InputError("statistics has removed the mean already. Pass the image itself to give a mean.")
        pixels, sums = image
    else:
        pixels, sums = _checked_image(image), None
    if mean is not None:
        pixels = pixels - (mean if is_traced(mean) else arguments.finite_number("mean", mean))
    if nugget is not None and not is_traced(nugget):
        nugget = positive_number("nugget", nugget, or_zero=True) or None
    margin = checked_margin(margin, method, pixels.shape, nugget is not None)
    if method == "whitening" and margin is None:
        margin = checked_margin(DEFAULT_MARGIN, method, pixels.shape, False)
    return _evaluate(model, pixels, sums, step_pair(step), nugget, arguments.switch("aperture", aperture), margin)


def checked_margin(margin: object, method: str, shape: tuple[int, ...], nugget: bool) -> int | None:
    if method == "whitening" and nugget:
        raise InputError("The whitening likelihood is separable, and a nugget is not. Use the exact likelihood.")
    if margin is None:
        return None
    if method != "whitening":
        raise InputError("margin applies to the whitening likelihood only. Choose that, or leave margin out.")
    return arguments.whole_number("margin", margin, minimum=0, maximum=min(shape) - 1)


def _checked_image(image: Any) -> Array:
    if not is_traced(image):
        image = real_values(image)
        if not np.isfinite(image).all():
            raise InputError("The image has missing or infinite pixels. Crop it to a complete rectangle.")
    pixels = jnp.asarray(image)
    if pixels.ndim != 2 or pixels.size == 0 or jnp.iscomplexobj(pixels):
        raise InputError(f"Expected one real image (y, x), got {pixels.dtype}{pixels.shape}. Use jax.vmap for a batch.")
    return pixels if pixels.dtype in (jnp.float32, jnp.float64) else pixels.astype(float)


@jax.jit
def _reduce(image: Array) -> Statistics:
    image = image - image.mean()
    return Statistics(image, lags.lag_sums(image))


@jax.jit(static_argnames=("aperture", "margin"))
def _evaluate(
    model: Model, image: Array, sums: lags.LagSums | None, steps: Any, nugget: Any, aperture: bool, margin: int | None
) -> Array:
    roots = jax.tree.leaves((model.y, model.x))
    valid = jnp.concatenate([values.real < 0 for values in roots]).all() & (model.intensity > 0)
    valid &= nugget is None or nugget >= 0

    def safe(axis: Axis) -> Axis:  # keeps gradients finite
        return jax.tree.map(lambda values: jnp.where(valid, values, -1), axis)

    model = Model(safe(model.y), safe(model.x), jnp.where(valid, model.intensity, 1))
    y, x, intensity = in_pixels(model, steps, aperture, image.dtype)
    if nugget is not None:
        ratio = (jnp.where(valid, nugget, 1) / intensity).astype(image.dtype)
        value = nugget_terms(y, x, ratio, image[None]).log_likelihood(intensity)
    elif margin is not None:
        value = whitening_terms(y, x, image, margin).log_likelihood(intensity)
    else:
        value = _exact(y, x, intensity, image) if sums is None else _fast_or_exact(y, x, intensity, image, sums)
    return jnp.where(valid, value, -jnp.inf)


def _exact(y: System, x: System, intensity: Array, image: Array) -> Array:
    return exact_terms(y, x, image).log_likelihood(intensity)


def _fast_or_exact(y: System, x: System, intensity: Array, image: Array, sums: lags.LagSums) -> Array:
    weights, logs = lags.predictors(y, x)
    fixed = jax.lax.stop_gradient((y, x))
    limits = jnp.stack([jnp.log(kalman_gains(system, _SETTLED)[1][-1]) for system in fixed])
    error = sums.pixel_count * jnp.abs(logs[:, -1] - limits).sum() + lags.rounding_error(weights, sums) / intensity
    fast = lags.lag_terms(weights, logs, sums).log_likelihood(intensity)
    # Without the checkpoint, the fast branch would fill the other's gradient buffers, which are as large as the image.
    return jax.lax.cond(error < _EXPECTED_ERROR, lambda *_: fast, jax.checkpoint(_exact), y, x, intensity, image)
