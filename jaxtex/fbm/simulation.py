"""Random fields of known Hurst exponent, scalar or divergence-free."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxtex.data import arguments
from jaxtex.errors import InputError
from jaxtex.fbm.prior import Grid

_REPLACED = 16  # FFT frequencies on each side of 0 that give way to a finer set
_DEPTH = 16  # that set reaches down to e^−16 of the FFT's lowest frequency


def simulate(
    shape: int | Sequence[int],
    hurst: float,
    *,
    vector: bool = False,
    periodic: bool = True,
    amplitude: float | None = None,
    seed: int = 0,
) -> np.ndarray:
    """Draw isotropic fractional Brownian fields with spectral density σ² |k|^−(2H+2), up to the Nyquist frequency.

    Args:
        shape: `(..., y, x)`. Leading entries are a batch.
        hurst: Any H ≥ 0.
        vector: Draw divergence-free flows, with density σ² |k|^−(2H+2) (I − kkᵀ/|k|²) (Héas et al. 2011, 2.11).
        periodic: If false, draw a window on an unbounded field. For H ≥ 1, whose slopes would be infinite, that field
            has no waves longer than twice the window.
        amplitude: σ, as `estimate` reports it. By default each field is scaled to a mean square of 1 instead.

    Returns:
        float64 fields of mean 0, shaped `(..., y, x)`. Flows are `(..., 2, y, x)`: u along columns, then v along rows.

    >>> from jaxtex import fbm
    >>> u, v = fbm.simulate((64, 96), 1 / 3, vector=True)
    >>> u.shape
    (64, 96)
    """
    sides = arguments.whole_numbers("shape", shape)
    least = 3 if vector else 2
    if len(sides) < 2 or min(sides[-2:]) < least:
        raise InputError(f"shape must be (..., y, x), with at least {least} pixels along y and x; got {shape!r}.")
    hurst = arguments.finite_number("hurst", hurst)
    if hurst < 0:
        raise InputError(f"hurst must be at least 0, not {hurst:g}.")
    if amplitude is not None and (amplitude := arguments.finite_number("amplitude", amplitude)) <= 0:
        raise InputError(f"amplitude must be positive, not {amplitude:g}.")
    fields = np.empty((*sides[:-2], 2 if vector else 1, *sides[-2:]))
    draw = periodic_field if periodic else open_field
    with jax.enable_x64(True):
        key = jax.random.key(arguments.random_seed(seed))
        for position, field in enumerate(fields.reshape(-1, *fields.shape[-3:])):
            values, scale = draw(jax.random.fold_in(key, position), sides[-2:], hurst, bool(vector))
            field[...] = values * (1 / values.std() if amplitude is None else amplitude * scale)
    if not np.isfinite(fields).all():
        raise InputError(f"With hurst {hurst:g}, the field overflows at this size and amplitude. Lower one of them.")
    return fields if vector else fields[..., 0, :, :]


@jax.jit(static_argnames=("shape", "vector"))
def periodic_field(key: PRNGKeyArray, shape: tuple[int, int], hurst: float, vector: bool) -> tuple[Array, Array]:
    """The components of a field, and the factor that gives it unit amplitude."""
    white = jax.random.normal(key, shape)
    grid = Grid(shape, white.dtype)
    down, along = grid.frequencies()
    gains, scale = _gains(down, along, hurst, vector, lowest=math.pi / max(shape))
    if vector:  # a wave at the Nyquist frequency has no direction, so no derivative
        gains = jnp.where(jnp.maximum(abs(down), along) < math.pi * (1 - 0.5 / max(shape)), gains, 0)
    return grid.filter(white, gains), scale


@jax.jit(static_argnames=("shape", "vector"))
def open_field(key: PRNGKeyArray, shape: tuple[int, int], hurst: float, vector: bool) -> tuple[Array, Array]:
    """As `periodic_field`, by a quadrature of the spectral integral whose nodes crowd towards k = 0.

    A crop of a larger periodic field would lack the long waves, which carry much of every increment as H nears 1.
    """
    (down, down_weights), (along, along_weights) = (jax.lax.optimization_barrier(_nodes(side)) for side in shape)
    lowest = jnp.where(hurst < 1, math.exp(-_DEPTH), 1) * math.pi / max(shape)
    gains, scale = _gains(down[:, None], along, hurst, vector, lowest)
    real, imaginary = jax.random.normal(key, (2, len(down), len(along)))
    waves = gains * jnp.sqrt(down_weights[:, None] * along_weights) * (real + 1j * imaginary)
    field = _sum_waves(_sum_waves(waves, along, shape[1]).mT, down, shape[0]).mT.real
    return field - field.mean((-2, -1), keepdims=True), scale


def _gains(down: Array, along: Array, hurst: float, vector: bool, lowest: float | Array) -> tuple[Array, Array]:
    """|k|^−(H+1) for each component, split into gains of at most 1 and a factor, so that no H overflows the gains."""
    radius = jnp.hypot(down, along)
    radius = jnp.where(radius >= lowest, radius, jnp.inf)
    gain = (radius.min() / radius) ** (hurst + 1)
    gains = jnp.stack([1j * down / radius * gain, -1j * along / radius * gain]) if vector else gain[None]
    return gains, radius.min() ** -(hurst + 1)


def _period(side: int) -> int:
    from scipy.fft import next_fast_len  # slow to import, and `estimate` does not need it

    return next_fast_len(max(2 * side, 4 * _REPLACED))


def _nodes(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights dk/2π: the FFT's, then the trapezoid rule in t for k ∝ ±ln(1 + e^t), which joins them."""
    period = _period(side)
    regular, steps = np.fft.fftfreq(period, 1 / period), np.arange(-_DEPTH, _REPLACED + 1)
    fine, slopes = np.logaddexp(0, steps), 1 / (1 + np.exp(-steps))
    weights = np.concatenate([abs(regular) > _REPLACED + 0.5, slopes, slopes])
    return 2 * np.pi / period * np.concatenate([regular, fine, -fine]), weights / period


def _sum_waves(waves: Array, frequencies: Array, side: int) -> Array:
    """Σ_k waves[..., k] exp(ikx) at x = 0 … side − 1."""
    period = _period(side)
    fine = jnp.exp(1j * frequencies[period:, None] * jnp.arange(side))
    regular = jnp.fft.ifft(waves[..., :period], norm="forward")[..., :side]
    return regular + jnp.matmul(waves[..., period:], fine, precision="highest")
