"""From pixels to log-leaders, and from those to all that the estimators need."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxtex import arguments
from jaxtex.errors import InputError
from jaxtex.multifractal.amplitude_model import BandModel, amplitude_bands, band_model
from jaxtex.multifractal.band_posterior import fits_poorly
from jaxtex.multifractal.bands import band_powers
from jaxtex.multifractal.fields import Fields, measure_fields
from jaxtex.multifractal.layout import BAYESIAN_METHODS, Layout, check_options, choose_layout, kept_frequencies
from jaxtex.multifractal.quality import with_flag
from jaxtex.status import UNUSABLE, Status
from jaxtex.wavelets import filter_bank, leader_shapes, leaders

_leaders = jax.jit(leaders, static_argnums=(1, 2))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Statistics:
    """What the likelihood knows of an image. Every leaf starts with the batch shape."""

    periodogram: Float[Array, "*batch frequency"]
    c1: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    layout: Layout = field(metadata={"static": True})
    band_model: BandModel | None = None  # for "auto", whose model follows each image's mask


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
    return dict(enumerate(map(jnp.log, _leaders(pixels, bank, last)[first - 1 :]), start=first))


def statistics(
    images: ArrayLike,
    *,
    method: str = "hankel",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    integrate: float = 0.0,
) -> Statistics:
    """Reduce `(..., y, x)` images to the input of `log_likelihood` and `numpyro_model`.

    The result is a pytree with `periodogram`, `c1` and `status`. The periodogram is I_j(ω) = |DFT(ln ℓ_j)|² / n_j
    over half of the disc 0 < |ω| ≤ π/2, scale after scale. It is NaN for an unusable image. With "auto" it is
    the power of the log-amplitude in a few bands of frequency. `method` is "hankel", "dft" or "auto".

    >>> from jaxtex import multifractal
    >>> multifractal.statistics(multifractal.simulate((5, 64, 64), -0.04)).periodogram.shape
    (5, 84)
    """
    pixels = _as_floating(images)
    arguments.one_of("method", method, BAYESIAN_METHODS)
    layout = choose_layout((pixels.shape[-2], pixels.shape[-1]), method, scales, wavelet, integrate)
    return reduce_images(pixels, layout)


@jax.jit(static_argnames=("layout", "masked"))
def reduce_images(images: Float[Any, "*batch y x"], layout: Layout, masked: bool = True) -> Statistics:
    return reduce_fields(measure_fields(images, layout, masked=masked), layout, masked)


def reduce_fields(fields: Fields, layout: Layout, masked: bool) -> Statistics:
    status, model = fields.status, None
    if layout.method == "auto":
        bank, by_scale = filter_bank(layout.wavelet), fields.log_amplitudes
        powers = [band_powers(logs, amplitude_bands(logs.shape)) for logs in by_scale.values()]
        models = [band_model(logs, bank, scale, masked=masked) for scale, logs in by_scale.items()]
        status = with_flag(status, fits_poorly(powers, models), Status.POOR_FIT)
        periodogram, model = powers[0], models[0]
    else:
        periodogram = jnp.concatenate([_kept_periodogram(fields.logs[scale]) for scale in layout.scales], axis=-1)
    c1 = blank_unusable(fields.c1, status)
    return Statistics(blank_unusable(periodogram, status[..., None]), c1, status, layout, model)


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
