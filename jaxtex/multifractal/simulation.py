"""Random images of known c2."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtex.data import arguments
from jaxtex.errors import InputError

_STRONGEST = -1.0  # beyond it one pixel carries the whole image
_POISSON_RATIO = 2 / 3  # β of the She–Lévêque model of turbulence


def simulate(
    shape: int | Sequence[int], c2: float, *, hurst: float = 0.72, process: str = "mrw", seed: int = 0
) -> np.ndarray:
    """Draw float64 images of shape `(..., y, x)` with multifractality `c2`, each with mean 0 and variance 1.

    "mrw" is the multifractal random walk, with ζ(q) = (H − c2) q + c2 q²/2; c2 = 0 gives fractional Brownian motion.
    "cascade" and "log-poisson" are dyadic cascades with log-normal and log-Poisson weights, integrated to the order
    `hurst`; they need c2 < 0. Images are periodic when they are whole, so crop a larger one to imitate real data.

    >>> from jaxtex import multifractal
    >>> multifractal.simulate((10, 64, 96), -0.04, seed=1).shape
    (10, 64, 96)
    """
    sides = arguments.whole_numbers("shape", shape)
    if len(sides) < 2 or min(sides[-2:]) < 2:
        raise InputError(f"shape must be (..., y, x), with at least 2 pixels along y and x; got {shape!r}.")
    c2, hurst = arguments.finite_number("c2", c2), arguments.finite_number("hurst", hurst)
    draw = _PROCESSES[arguments.one_of("process", process, _PROCESSES)]
    if not _STRONGEST <= c2 <= 0:
        raise InputError(f"c2 must lie between {_STRONGEST:g} and 0, not {c2:g}. Typical values are -0.01 to -0.1.")
    if process != "mrw" and c2 == 0:
        raise InputError("A cascade with c2 = 0 is a constant image. Use the process 'mrw' for a monofractal one.")
    if not 0 < hurst < 1:
        raise InputError(f"hurst must lie strictly between 0 and 1, not {hurst:g}.")
    images = np.empty(sides)
    with jax.enable_x64(True):
        key = jax.random.key(arguments.random_seed(seed))
        for position, image in enumerate(images.reshape(-1, *sides[-2:])):
            image[...] = draw(jax.random.fold_in(key, position), sides[-2:], c2, hurst)
    if not np.isfinite(images).all():
        raise InputError(f"With c2 = {c2:g}, an image of this size came out constant. Raise the size or |c2|.")
    return images


@jax.jit(static_argnames="shape")
def random_walk(key: PRNGKeyArray, shape: tuple[int, int], c2: float, hurst: float) -> Float[Array, "y x"]:
    """|k|^−(H+1) applied to ε e^w, where ε is white and w has covariance −c2 ln⁺((N/2) / (r + 1))."""
    noise, innovation = jax.random.normal(key, (2, *shape))
    rows, columns = (jnp.minimum(jnp.arange(side), side - jnp.arange(side)) for side in shape)
    covariance = jnp.maximum(jnp.log(min(shape) / 2 / (jnp.hypot(rows[:, None], columns) + 1)), 0)
    spectrum = -c2 * jnp.maximum(jnp.fft.rfft2(covariance).real, 0)
    log_volatility = jnp.fft.irfft2(jnp.sqrt(spectrum) * jnp.fft.rfft2(innovation), shape)
    # The mean of w only scales the image, and is left to the standardisation.
    return _standardise(_integrate(noise * jnp.exp(log_volatility), hurst + 1))


@jax.jit(static_argnames="shape")
def cascade(key: PRNGKeyArray, shape: tuple[int, int], c2: float, hurst: float) -> Float[Array, "y x"]:
    """|k|^−H applied to a measure whose cells split in four, with ln W ~ N(−v/2, v) and v = −c2 ln 2."""
    variance = -c2 * math.log(2)
    return _split_cells(
        lambda count: jnp.sqrt(variance) * jax.random.normal(key, (count,)) - variance / 2, shape, hurst
    )


@jax.jit(static_argnames="shape")
def poisson_cascade(key: PRNGKeyArray, shape: tuple[int, int], c2: float, hurst: float) -> Float[Array, "y x"]:
    """The cascade with W = β^P e^(λ(1 − β)), where P ~ Poisson(λ), β = 2/3 and λ = −c2 ln 2 / ln² β."""
    step = math.log(_POISSON_RATIO)
    rate = -c2 * math.log(2) / step**2
    return _split_cells(
        lambda count: step * jax.random.poisson(key, rate, (count,)) + rate * (1 - _POISSON_RATIO), shape, hurst
    )


_PROCESSES = {"mrw": random_walk, "cascade": cascade, "log-poisson": poisson_cascade}


def _split_cells(draw_log_weights: Callable[[int], Array], shape: tuple[int, int], hurst: float) -> Array:
    levels = math.ceil(math.log2(max(shape)))
    counts = [tuple(-(-side // 2**level) for side in shape) for level in reversed(range(levels))]
    sizes = [math.prod(count) for count in counts]
    log_weights = jnp.split(draw_log_weights(sum(sizes)), np.cumsum(sizes)[:-1])
    log_measure = jnp.zeros((1, 1))
    for (height, width), level in zip(counts, log_weights, strict=True):
        log_measure = log_measure.repeat(2, 0).repeat(2, 1)[:height, :width] + level.reshape(height, width)
    return _standardise(_integrate(jnp.exp(log_measure), hurst))


def _integrate(field: Array, order: float) -> Array:
    frequency = jnp.hypot(jnp.fft.fftfreq(field.shape[0])[:, None], jnp.fft.rfftfreq(field.shape[1]))
    return jnp.fft.irfft2(jnp.fft.rfft2(field) * frequency.at[0, 0].set(jnp.inf) ** -order, field.shape)


def _standardise(field: Array) -> Array:
    return field / field.std()
