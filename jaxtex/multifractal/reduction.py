"""From pixels to log-leaders, and from those to all that the estimators need."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtex.data import arguments
from jaxtex.errors import InputError
from jaxtex.multifractal.dataset import Options
from jaxtex.multifractal.estimator import Statistics
from jaxtex.multifractal.fields.layout import BAYESIAN_METHODS, check_options
from jaxtex.wavelets import filter_bank, leader_shapes, leaders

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
    pixels = _as_floating(images)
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
    "dft" or "auto". With "auto" it is the power of the log-amplitude in a few rings of frequency.

    >>> from jaxtex import multifractal
    >>> multifractal.statistics(multifractal.simulate((5, 64, 64), -0.04)).periodogram.shape
    (5, 84)
    """
    pixels = _as_floating(images)
    arguments.one_of("method", method, BAYESIAN_METHODS)
    options = Options(method, scales, wavelet, integrate, wavelengths)
    return options.estimator.reduce(pixels, options.layout((pixels.shape[-2], pixels.shape[-1])))


def _as_floating(images: ArrayLike) -> Array:
    pixels = jnp.asarray(images)
    if pixels.ndim < 2 or jnp.iscomplexobj(pixels):
        raise InputError(f"Images must be real and shaped (..., y, x); got {pixels.dtype} of shape {pixels.shape}.")
    return pixels.astype(float if pixels.dtype.itemsize > 2 and pixels.dtype != jnp.float32 else jnp.float32)
