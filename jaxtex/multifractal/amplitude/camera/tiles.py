"""What an image shows of its camera: the spectra of small tiles, and the patterns that JPEG and resampling leave.

A tile with a gap is left out, so gaps leak into no frequency.
"""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.multifractal.amplitude.camera.patterns import blocking, periodic_variance
from jaxtex.multifractal.amplitude.filtering.boxes import box_sum
from jaxtex.multifractal.amplitude.filtering.passbands import node_weights, power_response

TILE = 9  # pixels; not 8, so that JPEG's blocks do not line up with the tiles
_ORDERS = np.arange(1, TILE)  # order 0 along either axis would let stripes in
_COSINES = np.cos(np.pi * np.outer(np.arange(TILE) + 0.5, _ORDERS) / TILE) * math.sqrt(2 / TILE)
_RADII = np.hypot(_ORDERS[:, None], _ORDERS)
_RINGS = np.round(_RADII)[..., None] == np.arange(1, 12)
RING_COUNTS = _RINGS.sum((0, 1))
_HALVES = _RINGS[:, :, None] & ((_ORDERS[:, None] + _ORDERS)[..., None] % 2 == np.arange(2))[..., None]
_OWN_WEIGHT = 8  # the other half says as much as the eight neighbours
_LEAST_STEP = 2e-6  # above the rounding of float32
_LEAST_TIES = 0.01  # the share of vanishing differences that shows a step between grey levels


class Evidence(NamedTuple):
    """Sums, so that the windows of a scene or the slices of a region add up."""

    powers: Float[Array, "batch 2 ring"]  # of quiet and of loud tiles, each over its neighbours' power
    weights: Float[Array, "batch 2 ring"]
    tiles: Float[Array, "batch 2"]
    blocking: Float[Array, " batch"]  # the logarithm of the extra power at JPEG's seams, times the tiles
    moire: Float[Array, " batch"]  # the variance of a periodic change in sharpness, times the tiles
    rounding: Float[Array, " batch"]  # the variance that the step between grey levels adds, times the tiles


@cache
def ring_response() -> np.ndarray:
    """Over (ring, node): times a spectrum, the expected powers."""
    gains = power_response(_COSINES.T, (np.arange(64) + 0.5) * math.pi / 64)
    each = np.einsum("ay,byn->abn", gains, np.tensordot(gains, node_weights(math.pi), (1, 1)))
    return np.tensordot(_RINGS / RING_COUNTS, each, ((0, 1), (0, 1)))


def gather_evidence(pixels: Float[Array, "batch y x"]) -> Evidence:
    """`pixels` are of order 1, and NaN where they are left out."""
    dtype, (rows, columns) = pixels.dtype, (side // TILE for side in pixels.shape[1:])
    tiles = pixels[:, : rows * TILE, : columns * TILE].reshape(-1, rows, TILE, columns, TILE)
    transform = np.kron(_COSINES, _COSINES).astype(dtype)
    coefficients = jnp.matmul(tiles.swapaxes(2, 3).reshape(-1, rows, columns, TILE**2), transform, precision="highest")
    valid = ~jnp.isnan(coefficients[..., 0])
    squares = jnp.where(valid[..., None], coefficients, 0) ** 2
    sums = jnp.matmul(squares, _summed().astype(dtype), precision="highest")
    mixed = jnp.abs(jnp.diff(jnp.diff(pixels, axis=1), axis=2))
    rounding = _rounding(mixed)
    # A terrace between two grey levels is quiet, but no quieter than its rounding.
    least = rounding[:, None, None, None] + _LEAST_STEP**2 / 100
    rings, logs = sums[..., :-6].reshape(*valid.shape, 2, -1), jnp.log(sums[..., -6:] + least)
    valid &= sums[..., -6] + sums[..., -5] > _LEAST_STEP**2 / 100

    # Each half of a tile's coefficients is classed by the other half and the neighbours, never by its own noise.
    known = valid.astype(dtype)
    halves = jnp.moveaxis(logs[..., :2], -1, 0) * known
    level = halves.mean(0)
    expected = (box_sum(level, 3) - level + _OWN_WEIGHT * halves[::-1]) / (box_sum(known, 3) - known + _OWN_WEIGHT)
    loud = expected > _mean(level, known)[:, None, None]
    classes = jnp.stack([~loud, loud]) * known
    weights = classes * jnp.exp(-expected)
    count, shares = known.sum((1, 2)), (_HALVES.sum((0, 1)) / RING_COUNTS).astype(dtype)
    sharpness = jnp.stack([logs[..., 2] - logs[..., 3], logs[..., 4] - logs[..., 5]], 1) / 2
    return Evidence(
        jnp.einsum("chiyx,iyxhr->icr", weights, rings, precision="highest"),
        jnp.einsum("chiyx,hr->icr", weights, shares, precision="highest"),
        classes.sum((1, 3, 4)).T / 2,
        count * blocking(mixed),
        count * periodic_variance(sharpness, known[:, None]),
        count * rounding,
    )


def _rounding(mixed: Array) -> Array:
    """The variance Δ² / 12, where the differences come in steps of Δ."""
    step = jnp.where(mixed > _LEAST_STEP, mixed, jnp.inf).min((1, 2))
    ties, known = ((chosen).sum((1, 2), dtype=mixed.dtype) for chosen in (mixed <= _LEAST_STEP, mixed >= 0))
    return jnp.where(jnp.isfinite(step) & (ties > _LEAST_TIES * known), step, 0) ** 2 / 12


def _summed() -> np.ndarray:
    """Over (coefficient, sum): the rings and the level of each half; the fine and coarse power along y, and along x."""
    whitened, fine = _RADII**3, _ORDERS[:, None] > 4
    levels = (whitened * (_RADII < 7.5))[..., None] * _HALVES.any(-1)
    parts = [whitened * fine, whitened * ~fine, whitened * fine.T, whitened * ~fine.T]
    parts = [part / part.sum() for part in parts]
    rings = (_HALVES / RING_COUNTS).reshape(*_RADII.shape, -1)
    return np.dstack([rings, levels / levels.sum((0, 1)), *parts]).reshape(_RADII.size, -1)


def _mean(values: Array, known: Array) -> Array:
    return (values * known).sum((-2, -1)) / jnp.maximum(known.sum((-2, -1)), 1)
