"""From pixels to all that the likelihood knows of them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxtex.data import arguments
from jaxtex.data.status import Status
from jaxtex.engine.programs import program
from jaxtex.errors import InputError
from jaxtex.multifractal import instrument
from jaxtex.multifractal.amplitudes import WHITE_NOISE, Moments, moments_of
from jaxtex.multifractal.layout import BAYESIAN_METHODS, WHOLE_BAND, Layout, Options, check_options
from jaxtex.multifractal.likelihood import AmplitudeStatistics, Statistics, blank_unusable
from jaxtex.multifractal.masks import CELL, CLIPPED_FRACTION
from jaxtex.multifractal.paper.leaders import LEAST_VARIANCE, measure_leaders
from jaxtex.wavelets import filter_bank, leader_shapes, leaders

_STRAY_SHARE = 0.15  # of the log-amplitudes' variance; a larger one moves c2 by more than its error
_STRONGEST = -0.8  # c2 that was simulated
_ALONG_EDGES, _EDGE_C2 = 0.25, -0.1  # textures have under 0.2. Fibres may have more, but leave c2 weaker

_leaders = jax.jit(leaders, static_argnums=(1, 2))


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
    pixels = as_floating(images)
    bank = filter_bank(wavelet)
    available = len(leader_shapes((pixels.shape[-2], pixels.shape[-1]), bank))
    first, last = check_options("hankel", scales, wavelet) or (1, max(available, 1))
    if last > available:
        raise InputError(
            f"Images of shape {pixels.shape[-2:]} are too small to have leaders at scale {last}. End at a finer one."
        )
    return dict(enumerate(map(jnp.log, _leaders(pixels, bank, last)[first - 1 :]), start=first))


def statistics(
    images: ArrayLike,
    *,
    method: str = "hankel",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    integrate: float = 0.0,
    wavelengths: tuple[float, float] | None = None,
) -> Statistics:
    """Reduce `(..., y, x)` images to the input of `log_likelihood` and `numpyro_model`.

    The result is a pytree with `periodogram`, `c1` and `status`. The periodogram is I_j(ω) = |DFT(ln ℓ_j)|² / n_j
    over half of the disc 0 < |ω| ≤ π/2, scale after scale. It is NaN for an unusable image. `method` is "hankel",
    "dft" or "auto". With "auto" it is two powers of the log-amplitude, corrected for the instrument.

    >>> from jaxtex import multifractal
    >>> multifractal.statistics(multifractal.simulate((5, 64, 64), -0.04)).periodogram.shape
    (5, 84)
    """
    pixels = as_floating(images)
    arguments.one_of("method", method, BAYESIAN_METHODS)
    layout = Options(method, scales, wavelet, integrate, wavelengths).layout((pixels.shape[-2], pixels.shape[-1]))
    return statistics_of(pixels, layout)


@program("layout")
def statistics_of(pixels: Float[Array, "*batch y x"], layout: Layout) -> Statistics:
    if layout.method != "auto":
        return measure_leaders(pixels, layout)[1]
    moments = moments_of(pixels.reshape(-1, *layout.shape), layout.halvings)
    stats = read_moments(moments, None, np.array(layout.band), layout.halvings, layout.band == WHOLE_BAND)
    return jax.tree.map(lambda values: values.reshape(pixels.shape[:-2] + values.shape[1:]), stats)


def read_moments(
    moments: tuple[Moments, ...],
    scene: tuple[Moments, ...] | None,
    band: Array | np.ndarray,
    halvings: int,
    whole: bool,
) -> AmplitudeStatistics:
    """Through the instrument of the `scene`, or each item's own. `whole` says that the band has every channel."""
    weights, item = instrument.learnt(), moments[-1]

    def read(place: int, used: Array) -> tuple[instrument.Reading, instrument.Code, instrument.Code]:
        own = instrument.encode(weights, moments[place], used)
        shared = own if scene is None else instrument.encode(weights, scene[place], used)
        return instrument.read(weights, own, shared, scene is None).widened(), own, shared

    used = jnp.asarray(instrument.channels_in(band / 2**halvings))
    reading, own, shared = read(-1, used)
    camera, _, of_pixels = (reading, own, shared) if whole else read(0, jnp.ones_like(used))
    variance = item.strays[:, 0] / jnp.maximum(item.cells[:, 1], 1)
    noise = jnp.maximum(camera.noise, 0) * jnp.exp(of_pixels.logs[..., 1])
    # Each halving halves the sd of white noise.
    drowned = jnp.exp(own.logs) < 2 ** (0.5 - halvings) * noise[..., None] * WHITE_NOISE.astype(noise.dtype)
    status = _flags(moments[0].pixels, item, used, variance, drowned, reading.mode, instrument.novelty(weights, own))
    details = {
        "c1_sd": reading.c1_sd,
        "noise": noise,
        "blur": jnp.maximum(camera.blur, 0),
        "wavelength_short_pixels": band[0],
        "wavelength_long_pixels": band[1],
    }
    if scene is not None:  # what the patches share, and pooling cannot lessen
        alone = instrument.read(weights, shared, shared, True).widened()
        details["scene_error"] = alone.offset / jnp.sqrt(alone.shape)
    numbers = reading.c1, reading.offset, reading.shape, math.log(CELL * 2**halvings), details
    c1, *others = jax.tree.map(lambda values: blank_unusable(jnp.asarray(values, variance.dtype), status), numbers)
    periodogram = blank_unusable(jnp.stack([reading.power, variance], -1), status[:, None])
    return AmplitudeStatistics(periodogram, c1, status, *others)


def scene_of(samples: tuple[Moments, ...]) -> tuple[Moments, ...]:
    """Their sum. Samples with a spike are left out, unless most have one."""
    kept = ~_strays(samples[0])[0]
    return jax.tree.map(lambda values: values[kept | (kept.mean() < 0.5)].sum(0), samples)


def _strays(moments: Moments) -> tuple[Array, Array]:
    """Whether cells far above the typical amplitude hold too much of its variance, and whether those far below do."""
    total, loud, quiet = moments.strays.T
    return loud > _STRAY_SHARE * total, quiet > _STRAY_SHARE * total


def _flags(
    pixels: Array, item: Moments, used: Array, variance: Array, drowned: Array, c2: Array, novelty: Array
) -> Int[Array, " item"]:
    """What the likelihood corrects, or its interval holds, is not flagged."""
    (known, flat, clipped, faint), (outlier, quiet), cells = pixels.T, _strays(item), item.cells[:, 1]
    measured = used & (item.cells >= instrument.FEWEST_CELLS / 4)
    enough = (cells >= instrument.FEWEST_CELLS) & measured.any(-1)
    raised = {
        Status.LITTLE_DATA: cells < 2 * instrument.FEWEST_CELLS,
        Status.OUTLIER: outlier,
        Status.NEARLY_FLAT: quiet | ((faint > known / 2) & ~outlier),
        Status.SATURATED: clipped > CLIPPED_FRACTION * known,
        Status.NOISY: (drowned | ~measured).all(-1),
        Status.EDGES: (item.along_edges() > _ALONG_EDGES) & (c2 < _EDGE_C2) & ~outlier,
        Status.POOR_FIT: (novelty > 1) | (c2 < _STRONGEST),
    }
    doubts = sum(jnp.where(doubt, flag.value, 0) for flag, doubt in raised.items())
    unusable = jnp.where(enough | (flat > 0), Status.FLAT.value, Status.MISSING.value)
    return jnp.where(enough & (variance > LEAST_VARIANCE), doubts, unusable).astype(jnp.int32)


def as_floating(images: ArrayLike) -> Array:
    pixels = jnp.asarray(images)
    if pixels.ndim < 2 or jnp.iscomplexobj(pixels):
        raise InputError(f"Images must be real and shaped (..., y, x); got {pixels.dtype} of shape {pixels.shape}.")
    return pixels.astype(float if pixels.dtype.itemsize > 2 and pixels.dtype != jnp.float32 else jnp.float32)
