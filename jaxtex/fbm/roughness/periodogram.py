"""The periodogram of a differenced, levelled and tapered image, summed over overlapping tiles, and its window."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

Values = Any  # a JAX array in the kernel, and a NumPy array on the host

FEWEST_PAIRS = 64  # of valid neighbours, over both axes

_BLOCKS = 16  # along a tile, in the coarse image that chooses the order
_LEAST_SHARE = 0.3  # of the pixels, which a higher order must keep
_TAPS = np.array([[0, -1, 1, 0], [1, -2, 1, 0], [-1, 3, -3, 1]])  # differences of order 1 to 3, at offsets −1 to 2


class Tiling(NamedTuple):
    """What a compiled program must know in advance."""

    shape: tuple[int, int]
    longest_lag: int = 1
    together: bool = True  # or one image after another, which keeps each in a core's cache


class Periodogram(NamedTuple):
    power: Array  # summed over both axes
    moments: Array  # the sums of the first, second and fourth absolute power of the tapered differences


class Window(NamedTuple):
    leak: Array  # (axis, ...): the power of the taper, holes included
    moments: Array  # what `Periodogram.moments` are for differences of 1
    pixels: Array  # as many unweighted pixels would give the same precision


def periodogram(image: Array, order: Array, lag: ArrayLike, tiling: Tiling) -> Periodogram:
    def of_tile(tile: Array, taper: Array, _: Array) -> Periodogram:
        both = _levelled(_differences(tile, order, lag, tiling.longest_lag), taper)
        power = squared_size(jnp.fft.rfft2(both))
        return Periodogram(power[0] + power[1], _moments(both))

    return _sum_over_tiles(of_tile, image, tiling.shape)


def window(known: Array, order: Array, lag: ArrayLike, tiling: Tiling, dtype: np.dtype) -> Window:
    def of_tile(tile: Array, taper: Array, cover: Array) -> tuple[Array, Array, Array]:
        both = jnp.where(jnp.isfinite(jnp.stack(_differences(tile, order, lag, tiling.longest_lag))), taper, 0)
        return squared_size(jnp.fft.rfft2(both)), _moments(both), (both * both * cover).sum()

    blank = jnp.where(known, np.zeros((), dtype), np.nan)
    leak, moments, covered = _sum_over_tiles(of_tile, blank, tiling.shape)
    return Window(leak, moments, jnp.where(moments[1] > FEWEST_PAIRS, moments[1] ** 2 / covered / 2, 0))


def squared_size(spectrum: Array) -> Array:
    return spectrum.real**2 + spectrum.imag**2


def best_order(image: Array, tile: tuple[int, int]) -> Array:
    """Too few differences let the longest waves leak into every ring. One too many raises the variance again, and
    loses more pixels around each hole. The means of blocks decide, since noise may hide the field from single pixels.
    """
    block, known = max(min(tile) // _BLOCKS, 1), jnp.isfinite(image)
    rows, columns = (side // block for side in image.shape)
    sums, sizes = (
        values[: rows * block].reshape(rows, block, -1).sum(1)[:, : columns * block].reshape(rows, columns, -1).sum(2)
        for values in (jnp.where(known, jax.lax.stop_gradient(image), 0), known.astype(image.dtype))
    )

    def spread(order: Values) -> Array:
        differences = _differences(sums / sizes, order, 1, 1)
        count = jnp.isfinite(jnp.stack(differences)).astype(image.dtype).sum()
        return jnp.where(count > FEWEST_PAIRS, (_levelled(differences, 1) ** 2).sum() / count**2, np.inf)

    orders = np.arange(1, len(_TAPS) + 1)
    filled = (sizes * sizes).sum() / sizes.sum() / block**2  # about the chance that a valid pixel's neighbour is valid
    best = jnp.argmin(jnp.where(filled ** (orders - 1) > _LEAST_SHARE, jax.vmap(spread)(orders), np.inf)) + 1
    # Without holes a second difference costs nothing, and so most images share one window.
    return jnp.maximum(best, 1 + (sizes.min() == block**2))


def _levelled(differences: list[Array], taper: ArrayLike) -> Array:
    """Tapered, and 0 where missing. An offset between two lines, or a plane, adds the same all along a line."""
    tapered = []
    for axis, difference in enumerate(differences):
        known = jnp.isfinite(difference)
        window, difference = jnp.where(known, taper, np.zeros((), difference.dtype)), jnp.where(known, difference, 0)
        weight, total = ((window * window * term).sum(1 - axis, keepdims=True) for term in (1, difference))
        tapered.append(window * (difference - total / jnp.where(weight > 0, weight, 1)))
    return jnp.stack(tapered)


def _differences(tile: Array, order: Array, lag: ArrayLike, longest_lag: int) -> list[Array]:
    """Along y and along x. One that touches a missing pixel or leaves the tile is not finite."""
    padded = jax.lax.pad(tile, np.array(np.nan, tile.dtype), [(longest_lag, 2 * longest_lag, 0)] * 2)
    first, second, third = jnp.asarray(_TAPS[:, :3], tile.dtype)[order - 1]
    step = 1 if longest_lag == 1 else lag

    def along(down: int, right: int) -> Array:
        corners = [[longest_lag + offset * side * step for side in (down, right)] for offset in range(-1, 3)]
        before, here, after, beyond = (
            jax.lax.dynamic_slice(padded, corner, tile.shape, allow_negative_indices=False) for corner in corners
        )
        return jnp.where(order > 1, first * before, 0) + second * here + third * after + jnp.where(order > 2, beyond, 0)

    return [along(1, 0), along(0, 1)]


def _moments(values: Array) -> Array:
    squares = values * values
    return jnp.stack([term.sum((0, 1)) for term in (abs(values), squares, squares * squares)]).sum(1)


def _sum_over_tiles(function: Callable[[Array, Array, Array], Any], image: Array, shape: tuple[int, int]) -> Any:
    """Σ function(tile, taper, cover), where `cover` is the sum of the squared tapers of all tiles."""
    starts, tapers, covers = zip(*map(_tiles_along, image.shape, shape), strict=True)
    taper = jnp.outer(*(values.astype(image.dtype) for values in tapers))
    if image.shape == shape:
        return function(image, taper, taper * taper)

    @jax.jit  # so that it is traced once
    def of_tile(rows: Array, columns: Array, down: Array, along: Array) -> Any:
        tile = jax.lax.dynamic_slice(image, (rows, columns), shape, allow_negative_indices=False)
        return function(tile, taper, jnp.outer(down, along))

    def add(total: Any, place: list[Array]) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, of_tile(*place)), None

    down, along = np.indices(list(map(len, starts))).reshape(2, -1)
    places = [values.astype(np.int32) for values in (starts[0][down], starts[1][along])]
    places += [values.astype(image.dtype) for values in (covers[0][down], covers[1][along])]
    return jax.lax.scan(add, zeros_like_result(of_tile, *(values[0] for values in places)), places)[0]


def zeros_like_result(function: Callable[..., Any], *arguments: Any) -> Any:
    return jax.tree.map(lambda value: jax.lax.full(value.shape, 0, value.dtype), jax.eval_shape(function, *arguments))


def _tiles_along(length: int, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each tile starts, their taper, and the cover over each. The taper is 0 on the outermost pixels."""
    ramp, position = max(side // 12, 2), np.arange(side)
    taper = np.sin(np.pi / 2 * np.clip(np.minimum(position, side - 2 - position) / ramp, 0, 1)) ** 2
    starts = np.linspace(0, length - side, 1 + math.ceil((length - side) / (side - ramp))).round().astype(int)
    spans = starts[:, None] + position
    return starts, taper, np.bincount(spans.ravel(), np.tile(taper**2, len(starts)))[spans]
