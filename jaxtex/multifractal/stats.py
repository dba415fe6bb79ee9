"""From pixels to log-leaders, and from those to all that the estimators need."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxtex import arguments
from jaxtex.errors import InputError
from jaxtex.multifractal.layout import BAYESIAN_METHODS, Layout, check_options, choose_layout, kept_frequencies
from jaxtex.multifractal.quality import assess
from jaxtex.multifractal.regression import fit_line
from jaxtex.status import UNUSABLE
from jaxtex.wavelets import filter_bank, leader_shapes, leaders


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Statistics:
    """What the likelihood knows of an image. Every leaf starts with the batch shape."""

    periodogram: Float[Array, "*batch frequency"]
    c1: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    layout: Layout = field(metadata={"static": True})


def log_leaders(
    images: ArrayLike, *, scales: tuple[int, int] | None = None, wavelet: str = "db2"
) -> dict[int, Float[Array, "*batch _ _"]]:
    """The logarithm of the wavelet leaders of `(..., y, x)` images, by scale j.

    A leader ℓ(j, k) is the largest L1-normalised wavelet coefficient over the 3 × 3 cells around k, at scale j and
    all finer ones: equation (4) of Combrexelle et al. (2015). Leaders that a border touches are dropped. `scales`
    defaults to every scale that has a leader.

    >>> from jaxtex import multifractal
    >>> image = multifractal.simulate((64, 64), -0.04)
    >>> {scale: values.shape for scale, values in multifractal.log_leaders(image).items()}
    {1: (28, 28), 2: (11, 11), 3: (3, 3)}
    """
    pixels = _as_floating(images)
    bank = filter_bank(wavelet)
    available = len(leader_shapes((pixels.shape[-2], pixels.shape[-1]), bank))
    first, last = check_options("hankel", scales, wavelet) or (1, max(available, 1))
    if last > available:
        raise InputError(f"Images of shape {pixels.shape[-2:]} are too small to have leaders at scale {last}.")
    return dict(enumerate(map(jnp.log, leaders(pixels, bank, last)[first - 1 :]), start=first))


def statistics(
    images: ArrayLike, *, method: str = "hankel", scales: tuple[int, int] | None = None, wavelet: str = "db2"
) -> Statistics:
    """Reduce `(..., y, x)` images to the input of `log_likelihood` and `numpyro_model`.

    The result is a pytree with `periodogram`, `c1` and `status`. The periodogram is I_j(ω) = |DFT(ln ℓ_j)|² / n_j
    over half of the disc 0 < |ω| ≤ π/2, scale after scale. It is NaN for an unusable image. `method` is "hankel",
    "dft" or "auto", as for `estimate`.

    >>> from jaxtex import multifractal
    >>> multifractal.statistics(multifractal.simulate((5, 64, 64), -0.04)).periodogram.shape
    (5, 84)
    """
    pixels = _as_floating(images)
    arguments.one_of("method", method, BAYESIAN_METHODS)
    return reduce_images(pixels, choose_layout((pixels.shape[-2], pixels.shape[-1]), method, scales, wavelet))


def reduce_images(images: Float[Array, "*batch y x"], layout: Layout) -> Statistics:
    logs, c1, status = checked_log_leaders(images, layout)
    periodogram = jnp.concatenate([_kept_periodogram(logs[scale]) for scale in layout.scales], axis=-1)
    return Statistics(blank_unusable(periodogram, status[..., None]), blank_unusable(c1, status), status, layout)


def checked_log_leaders(images: Float[Array, "*batch y x"], layout: Layout) -> tuple[dict[int, Array], Array, Array]:
    """Log-leaders by scale, c1 and the status."""
    logs = log_leaders(images, scales=(1, layout.slope_scales[-1]), wavelet=layout.wavelet)
    c1, _ = fit_line(jnp.stack([logs[scale].mean((-2, -1)) for scale in layout.slope_scales], axis=-1), layout)
    return logs, c1, assess(images, logs[1], logs[layout.slope_scales[0]])


def blank_unusable(values: Array, status: Array) -> Array:
    return jnp.where(status & UNUSABLE.value, np.nan, values)


def _kept_periodogram(logs: Array) -> Array:
    height, width = logs.shape[-2:]
    rows, columns = kept_frequencies((height, width))
    # Centring changes no kept frequency, but keeps the rounding of a large mean out of them.
    transform = jnp.fft.rfft2(logs - logs.mean((-2, -1), keepdims=True))[..., rows % height, columns]
    return (transform.real**2 + transform.imag**2) / math.prod((height, width))


def _as_floating(images: ArrayLike) -> Array:
    pixels = jnp.asarray(images)
    if pixels.ndim < 2 or jnp.iscomplexobj(pixels):
        raise InputError(f"Images must be real and shaped (..., y, x); got {pixels.dtype} of shape {pixels.shape}.")
    return pixels.astype(float if pixels.dtype.itemsize > 2 and pixels.dtype != jnp.float32 else jnp.float32)
