"""The periodogram of a differenced, tapered image, summed over overlapping tiles, and its bins."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.fbm.prior.power_law import Grid

FEWEST_PAIRS = 64  # of valid neighbours, over both axes

_TILE = 256  # longer waves add few degrees of freedom, and would make the cost of the model grow with the image
_BLOCKS = 16  # along a tile, in the coarse image that helps to choose the order
_LEAST_SHARE = 0.3  # of the pixels, which a higher order must keep
_RINGS = 24
_SECTORS = 4
_SMALLEST_SECTOR = 48  # frequencies
_LOWEST = 2.5  # cycles a tile. Below it, the tile's frequencies are too sparse to stand for a power law
_TAPS = np.array([[0, -1, 1, 0], [1, -2, 1, 0], [-1, 3, -3, 1]])  # differences of order 1 to 3, at offsets −1 to 2


class Periodogram(NamedTuple):
    power: Array  # of the differences over `scale`, summed over both axes
    leak: Array  # (axis, ...): the power of the window, holes included
    order: Array
    scale: Array  # the standard deviation of the differences
    kurtosis: Array
    pixels: Array  # as many unweighted pixels would give the same precision


def tile_grid(image: Array) -> Grid:
    return Grid(tuple(min(side, _TILE) for side in image.shape), image.dtype)


def periodogram(image: Array, lag: ArrayLike = 1) -> Periodogram:
    grid = tile_grid(image)
    weight, cover, variance, fourth = _moments(image, lag)
    # Too few differences let the longest waves leak into every bin, even when noise hides them from single pixels.
    block_weight, _, block_variance, _ = _moments(_block_means(image, min(grid.shape) // _BLOCKS), 1)
    affordable = (weight > jnp.maximum(FEWEST_PAIRS, _LEAST_SHARE * weight[0])).sum() - 1
    chosen = jnp.maximum(
        _best_order(weight, variance), jnp.minimum(_best_order(block_weight, block_variance), affordable)
    )
    safe_variance = jnp.where(variance[chosen] > 0, variance[chosen], 1)

    def spectra(tile: Array, taper: Array, _: Array) -> tuple[Array, Array]:
        differences, window = _differences(tile, taper, jnp.asarray(_TAPS, image.dtype)[chosen], lag)
        return squared_size(grid.forward(differences * window)).sum(0), squared_size(grid.forward(window))

    power, leak = _sum_over_tiles(spectra, image)
    pixels = jnp.where(weight > FEWEST_PAIRS, weight / cover / 2, 0)[chosen]
    kurtosis = fourth[chosen] / safe_variance**2
    return Periodogram(power / safe_variance, leak, chosen + 1, jnp.sqrt(variance[chosen]), kurtosis, pixels)


def squared_size(spectrum: Array) -> Array:
    return spectrum.real**2 + spectrum.imag**2


def sum_in_bins(values: Array, grid: Grid) -> Array:
    """Sum a spectrum over rings, and over sectors of the larger rings, counting both k and −k."""
    labels, copies = _bins(grid.shape)
    return jax.ops.segment_sum((values * copies.astype(values.dtype)).ravel(), labels.ravel(), labels.max() + 1)[1:]


@lru_cache(maxsize=16)
def _bins(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each frequency of a real FFT, where 0 is unused, and how many frequencies each column stands for."""
    down, along = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    radius = np.hypot(down, along)
    rings = np.minimum(np.sqrt(radius * math.sqrt(2)) * _RINGS, _RINGS - 2).astype(int)
    sectors = np.round(np.arctan2(down, along) / np.pi * _SECTORS).astype(int) % _SECTORS
    large = np.bincount(rings.ravel())[rings] >= _SMALLEST_SECTOR * _SECTORS / 2
    labels = np.where(radius * min(shape) >= _LOWEST, 1 + rings * _SECTORS + sectors * large, 0)
    return np.unique(labels, return_inverse=True)[1].reshape(labels.shape), np.where(along % 0.5 == 0, 1, 2)


def _moments(image: Array, lag: ArrayLike) -> Array:
    """For each order of difference: the sum of the weights, and the mean cover, square and fourth power."""

    def of_tile(tile: Array, taper: Array, cover: Array) -> Array:
        differences, window = jax.vmap(_differences, (None, None, 0, None))(
            tile, taper, jnp.asarray(_TAPS, image.dtype), lag
        )
        return jnp.stack([(window**2 * term).sum((1, 2, 3)) for term in (1, cover, differences**2, differences**4)])

    sums = _sum_over_tiles(of_tile, image)
    return sums.at[1:].divide(jnp.where(sums[0] > 0, sums[0], 1))


def _best_order(weight: Array, variance: Array) -> Array:
    """Differencing once too often raises the variance again, and loses more pixels around each hole."""
    return jnp.argmin(jnp.where(weight > FEWEST_PAIRS, variance / weight, jnp.inf))


def _block_means(image: Array, block: int) -> Array:
    rows, columns = (side // block for side in image.shape)
    blocks = jax.lax.stop_gradient(image)[: rows * block, : columns * block].reshape(rows, block, columns, block)
    return blocks.mean((1, 3), where=jnp.isfinite(blocks))


def _differences(tile: Array, taper: Array, taps: Array, lag: ArrayLike) -> tuple[Array, Array]:
    """The centred differences along each axis, and the window that holds those which touch no missing pixel."""
    rows, columns = (jnp.arange(side) + jnp.arange(-1, 3)[:, None] * lag for side in tile.shape)
    down, along = (tile.at[index].get(mode="fill", wrap_negative_indices=False) for index in (rows, np.s_[:, columns]))
    shifted = jnp.stack([down, along.swapaxes(0, 1)], 1)  # NaN beyond the tile
    known, taps = jnp.isfinite(shifted), taps[:, None, None, None]
    differences = (taps * jnp.where(known, shifted, 0)).sum(0)
    window = taper * (known | (taps == 0)).all(0)
    weight = (window**2).sum((1, 2), keepdims=True)
    mean = (window**2 * differences).sum((1, 2), keepdims=True) / jnp.where(weight > 0, weight, 1)
    return jnp.where(window > 0, differences - mean, 0), window


def _sum_over_tiles(function: Callable[[Array, Array, Array], Any], image: Array) -> Any:
    """Σ function(tile, taper, cover), where `cover` is the sum of the squared tapers of all tiles."""
    grid = tile_grid(image)
    starts, tapers, covers = zip(*map(_tiles_along, image.shape, grid.shape), strict=True)
    taper = jnp.outer(tapers[0], tapers[1]).astype(image.dtype)

    def of_tile(index: Array) -> Any:
        rows, columns = (jnp.asarray(values)[at] for values, at in zip(starts, index, strict=True))
        down, along = (jnp.asarray(values, image.dtype)[at] for values, at in zip(covers, index, strict=True))
        return function(jax.lax.dynamic_slice(image, (rows, columns), grid.shape), taper, jnp.outer(down, along))

    def add(total: Any, index: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, of_tile(index)), None

    indices = jnp.array(list(np.ndindex(*map(len, starts))))
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(of_tile, indices[0])), indices)[0]


def _tiles_along(length: int, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each tile starts, their taper, and the cover over each. The taper is 0 on the outermost pixels."""
    ramp, position = max(side // 12, 2), np.arange(side)
    taper = np.sin(np.pi / 2 * np.clip(np.minimum(position, side - 2 - position) / ramp, 0, 1)) ** 2
    starts = np.linspace(0, length - side, 1 + math.ceil((length - side) / (side - ramp))).round().astype(int)
    spans = starts[:, None] + position
    return starts, taper, np.bincount(spans.ravel(), np.tile(taper**2, len(starts)))[spans]
