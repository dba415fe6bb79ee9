"""From pixels to the moments of their log-amplitudes: all that "auto" knows of an image.

    pixels → mixed differences → ten channels → their log-amplitudes on cells of 4, 8, ... 64 pixels → `Moments`

In a cascade, every channel sees the same slow field of contrast, with a variance of −c2 ln 2 an octave, plus a scatter
of its own. An instrument breaks that, whatever it is. So the moments are the covariances, between channels, of the
steps in log-amplitude from each cell to the next.

NaN marks what is missing, and reaches whatever a filter makes of it, so padding changes nothing.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtex.engine.programs import program
from jaxtex.multifractal.masks import CELL, Field, image_sum, screened

# The wavelength along an axis at which each channel is strongest, in pixels.
WAVELENGTHS = np.array([2.3, 2.9, 3.1, 4.6, 6.5, 6.6, 10.0, 13.0, 20.0, 26.0])
WHITE_NOISE = np.array([346, 474, 382, 120, 96, 93, 37, 39, 17, 18]) / 1000  # its amplitude in each, for an sd of 1
CHANNELS_BY_LEVEL = (5, 8, 10, 10, 10)  # on cells of 4, 8, 16, 32 and 64 pixels
_LOW_PASS = tuple(np.array([1, 4, 6, 4, 1]) / 8)
_HALVING = tuple(np.array([1, 5, 10, 10, 5, 1]) / 16)  # of differences, as that low-pass is of pixels
_FLOOR = 2e-3  # of a cell's energy, under each channel's. Coarse grey levels can leave a channel exactly 0
_LARGEST = 1e9  # times the typical difference, so that no power of a spike overflows
_LONGEST_STEP = 2.5  # in the log-amplitude; one spike must not outweigh a scene
_STRAY = math.log(10)  # from the typical amplitude; a cell further off is no part of the texture
_FAINTEST = 2e-7  # of the range: pixels that were once float32 keep its rounding in any later type


def pairs(count: int) -> list[tuple[int, int]]:
    """Of channels, up to about two octaves apart."""
    return [(first, second) for second in range(count) for first in range(max(second - 5, 0), second + 1)]


class Moments(NamedTuple):
    """Sums over an item, so those of slices or patches add up."""

    steps: tuple[Array, ...]  # for each level, over channels: the number of steps between valid cells
    products: tuple[Array, ...]  # for each level, over `pairs`: of those steps
    sizes: tuple[Array, ...]  # for each level, over channels: of their magnitudes, which edges sway less
    cells: Float[Array, "*batch channel"]
    logs: Float[Array, "*batch channel"]  # of the amplitude, in the units of the pixels
    spreads: Float[Array, "*batch 3 channel"]  # the first three powers of its distance from the mean of 32² pixels
    shapes: Float[Array, "*batch 2"]  # of the coefficients within a cell: their flatness and their skewness
    strays: Float[Array, "*batch 3"]  # squared distances from the mean log-amplitude: all, far above and far below
    pixels: Float[Array, "*batch 4"]  # the known, the flat, the clipped, and those whose texture is mere rounding

    def along_edges(self) -> Float[Array, "*batch"]:
        """The variance of the steps that waves of 6 pixels have and their crosswise twin lacks."""
        own, shared = (self.products[1][..., pairs(CHANNELS_BY_LEVEL[1]).index(pair)] for pair in ((4, 4), (4, 5)))
        return own / jnp.maximum(self.steps[1][..., 4], 1) - shared / jnp.maximum(self.steps[1][..., 5], 1)


class Cells(NamedTuple):
    """What the patches of a window share. Each field has one value for every 4 × 4 pixels."""

    logs: list[Field]  # of the first five channels
    shapes: list[Field]
    energies: list[Field]  # of the second octave, whose cells are too small for a logarithm yet
    third_octave: Field
    pixels: list[Field]  # as in `Moments`


@program("halvings")
def moments_of(images: Float[Array, "item y x"], halvings: int = 0) -> tuple[Moments, ...]:
    """Of the images; and, for long wavelengths, of what is left after so many `halvings` of their resolution."""
    differences, log_unit, pixels = _differences(images)
    found = [_moments(_cells(differences, pixels), log_unit)]
    if halvings:
        for _ in range(halvings):
            differences = _filtered(differences, _HALVING, 2)
        found.append(_moments(_cells(differences, pixels), log_unit))
    return tuple(found)


@program("patch", "stride", "counts")
def moments_of_patches(
    window: Float[Array, "y x"], patch: tuple[int, int], stride: tuple[int, int], counts: tuple[int, int]
) -> tuple[Moments]:
    """Of overlapping patches, in C order. They share the cells of the window, and each starts at the nearest."""
    differences, log_unit, pixels = _differences(window[None])
    cells = _cells(differences, pixels)
    alone = jax.eval_shape(lambda images: _cells(*_differences(images)[::2]), jnp.zeros((1, *patch), window.dtype))
    tops, lefts = (
        np.minimum((np.arange(count) * step + 1) // CELL, (side - size) // CELL).astype(np.int32)
        for count, step, side, size in zip(counts, stride, window.shape, patch, strict=True)
    )
    columns = jax.tree.map(lambda field, like: field[:, np.arange(like.shape[1])[:, None] + lefts, 0], cells, alone)

    def row(top: Array) -> Moments:
        cut = jax.tree.map(lambda field, like: lax.dynamic_slice_in_dim(field, top, like.shape[0]), columns, alone)
        return _moments(cut, log_unit)

    # One row stays in a CPU's cache. A GPU wants few launches.
    rows = lax.platform_dependent(tops, cpu=partial(lax.map, row), default=partial(lax.map, row, batch_size=64))
    return (jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), rows),)


# ---- From pixels to cells


def _strided(values: Array, start: int, count: int, step: int, axis: int) -> Array:
    return lax.slice_in_dim(values, start, start + max(count - 1, 0) * step + min(count, 1), step, axis)


def _filtered(values: Field, taps: Sequence[float], step: int = 1) -> Field:
    """Along both axes. Only outputs that lie wholly inside."""
    for axis in (0, 1):
        count = max((values.shape[axis] - len(taps)) // step + 1, 0)
        terms = [
            float(tap) * _strided(values, start * (count > 0), count, step, axis) for start, tap in enumerate(taps)
        ]
        values = lax.optimization_barrier(sum(terms[1:], terms[0]))  # or XLA computes it again for each tap
    return values


def _pooled(values: Field, side: int = 2) -> Field:
    return _filtered(values, (1 / side,) * side, side)


def _fitted(values: Field, shape: Sequence[int] | np.ndarray, before: int = 0, fill: float = np.nan) -> Field:
    """Cut or padded to `shape`, after a shift by `before`."""
    margins = [(before, side - have - before, 0) for side, have in zip(shape[:2], values.shape, strict=False)]
    return lax.pad(values, np.array(fill, values.dtype), [*margins, *[(0, 0, 0)] * (values.ndim - 2)])


@jax.custom_jvp
def _product(first: Array, second: Array) -> Array:
    """Its derivative at NaN is 0, so that gaps leave gradients finite."""
    return first * second


_product.defjvps(
    lambda tangent, _, __, other: _known(other) * tangent, lambda tangent, _, other, __: _known(other) * tangent
)


def _known(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), 0, values)


def _energy(values: Field, side: int) -> Field:
    return _pooled(_product(values, values), side)


def _gradients(details: Field, side: int) -> list[Field]:
    """The structure tensor, along the diagonals."""
    falling, rising = details[1:, 1:] - details[:-1, :-1], details[1:, :-1] - details[:-1, 1:]
    return [_energy(falling, side), _energy(rising, side), _pooled(_product(falling, rising), side)]


def _crosswise(falling: Field, rising: Field, both: Field) -> Field:
    """The energy of the gradients in their weakest direction. A straight edge or a plane wave has none."""
    valid = falling + rising > 0
    total = jnp.where(valid, falling + rising, 1)
    product = _known(falling) * (_known(rising) / total) - _known(both) * (_known(both) / total)
    return jnp.where(valid, jnp.maximum(product, 0), falling)


def _logs(energies: list[Field]) -> list[Field]:
    """Of the amplitudes. NaN where a cell has a gap, or no texture."""
    floor = _FLOOR * sum(map(_known, energies)) / len(energies)
    valid = [energy + floor > 1e-30 for energy in energies]
    return [
        jnp.where(own, jnp.log(jnp.where(own, energy + floor, 1)) / 2, jnp.nan)
        for own, energy in zip(valid, energies, strict=True)
    ]


def _differences(images: Float[Array, "item y x"]) -> tuple[Field, Float[Array, " item"], list[Field]]:
    """In a unit near their own size; the logarithm of that unit; and the counts of pixels."""
    pixels, counts, span = screened(images)
    # Mixed differences are blind to planes, to stripes and to edges along the axes, and nearly whiten most textures.
    differences = jnp.diff(jnp.diff(pixels, axis=0), axis=1) / 4
    sample = lax.stop_gradient(jnp.abs(differences[::5, ::5]))
    known = sample > 0
    log_unit = image_sum(jnp.log(jnp.where(known, sample, 1))) / jnp.maximum(image_sum(known.astype(sample.dtype)), 1)
    faint = counts[0] * (jnp.exp(log_unit) < _FAINTEST * span)
    differences = lax.optimization_barrier(jnp.clip(differences * jnp.exp(-log_unit), -_LARGEST, _LARGEST))
    return differences, log_unit, [*counts, faint]


def _cells(first: Field, pixels: list[Field]) -> Cells:
    second = _filtered(first, _LOW_PASS, 2)

    inner, shape = first[1:, 1:], [max((side - 1) // CELL, 1) for side in first.shape[:2]]
    finest = _filtered(inner, (-0.5, 0.5))
    energies = [
        _energy(finest, CELL),
        _energy(inner, CELL),
        _crosswise(*_gradients(inner, CELL)),
        _energy(_filtered(inner, (0.5, 0.5)), CELL),
        _energy(second, 2),
    ]
    energies = [_fitted(energy, shape) for energy in energies]
    fine = jnp.where(energies[0] > 1e-18, energies[0], 1)  # so that its square is no 0
    squares = _product(finest, finest)
    shapes = [
        _known(_fitted(_pooled(_product(squares, other), CELL), shape)) / (fine * size)
        for other, size in ((squares, fine), (finest, jnp.sqrt(fine)))
    ]
    coarser = [*_gradients(second, 2), _energy(_filtered(second, (0.5, 0.5)), 2)]
    third = _filtered(second, _LOW_PASS, 2)
    return Cells(_logs(energies), shapes, coarser, third, pixels)


# ---- From cells to moments


def _halved(shape: Sequence[int]) -> list[int]:
    return [-(-side // 2) for side in shape[:2]]


def _entering(cells: Cells) -> list[Array]:
    """The log-amplitudes, over (y, x, channel, item), of the channels that begin on cells of 4, 8 and 16 pixels."""
    shape, third = _halved(cells.logs[0].shape), cells.third_octave
    *tensor, smooth = (_fitted(_pooled(energy), shape) for energy in cells.energies)
    # Each shift lays the coefficients over the cells of the finer channels.
    middle = [_crosswise(*tensor), smooth, _fitted(_energy(_fitted(third, np.add(third.shape, 1), 1), 2), shape)]
    coarse = [
        _energy(_fitted(details, np.multiply(_halved(shape), side), 1), side)
        for details, side in ((_filtered(third, (0.5, 0.5)), 4), (_filtered(third, _LOW_PASS, 2), 2))
    ]
    return [jnp.stack(fields, 2) for fields in (cells.logs, _logs(middle), _logs(coarse))]


def _moments(cells: Cells, log_unit: Array) -> Moments:
    entering = [(_known(logs), (~jnp.isnan(logs)).astype(logs.dtype)) for logs in _entering(cells)]
    sums, weights = entering[0]
    levels = [_steps(sums, weights)]
    for level in range(1, len(CHANNELS_BY_LEVEL)):
        sums, weights = (_pooled(_fitted(own, np.multiply(_halved(own.shape), 2), fill=0)) for own in (sums, weights))
        if level < len(entering):
            sums, weights = (jnp.concatenate(both, 2) for both in zip((sums, weights), entering[level], strict=True))
        levels.append(_steps(sums / jnp.maximum(weights, 1e-6), weights))
    steps, products, sizes = zip(*levels, strict=True)

    total, count = (jnp.concatenate([image_sum(values) for values in each]) for each in zip(*entering, strict=True))
    spreads = jnp.concatenate([_spreads(*both, 8 >> level) for level, both in enumerate(entering)], 1)
    shapes = jnp.stack([image_sum(jnp.where(jnp.isnan(cells.logs[0]), 0, field)) for field in cells.shapes])
    offsets, wider = (_known(cells.logs[own] - total[own] / jnp.maximum(count[own], 1)) for own in (1, 4))
    # Coarse grey levels leave many small cells blank by chance, but few wider ones.
    far = (True, offsets > _STRAY, jnp.maximum(offsets, wider) < -_STRAY)
    strays = jnp.stack([image_sum(jnp.where(chosen, offsets**2, 0)) for chosen in far])
    pixels = jnp.stack([image_sum(field) for field in cells.pixels])
    found = Moments(steps, products, sizes, count, total + count * log_unit, spreads, shapes, strays, pixels)
    return jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), found)


def _steps(logs: Array, weights: Array) -> tuple[Array, Array, Array]:
    """From each cell to the next along y and along x, weighted by how much of both is valid."""
    logs, weights = (_fitted(values, np.add(values.shape, 1), fill=0) for values in (logs, lax.stop_gradient(weights)))
    logs, weights = lax.optimization_barrier((logs, weights))
    here, neighbours, count = np.s_[:-1, :-1], (np.s_[1:, :-1], np.s_[:-1, 1:]), logs.shape[2]
    roots = [jnp.sqrt(weights[here] * weights[there]) for there in neighbours]
    steps = [
        root * jnp.clip(logs[there] - logs[here], -_LONGEST_STEP, _LONGEST_STEP)
        for root, there in zip(roots, neighbours, strict=True)
    ]
    (down, along), roots = lax.optimization_barrier((steps, roots))
    first, second = np.transpose(pairs(count)).astype(np.int32)
    products = down[:, :, first] * down[:, :, second] + along[:, :, first] * along[:, :, second]
    sizes = roots[0] * jnp.abs(down) + roots[1] * jnp.abs(along)
    return image_sum(roots[0] ** 2 + roots[1] ** 2), image_sum(products), image_sum(sizes)


def _spreads(logs: Array, valid: Array, side: int) -> Array:
    whole = [-(-length // side) * side for length in logs.shape[:2]]
    logs, valid = (_fitted(values, whole, fill=0) for values in (logs, valid))
    means = _pooled(logs, side) / jnp.maximum(_pooled(valid, side), side**-2)
    offsets = valid * jnp.clip(logs - means.repeat(side, 0).repeat(side, 1), -_LONGEST_STEP, _LONGEST_STEP)
    offsets = lax.optimization_barrier(offsets)
    return jnp.stack([image_sum(power) for power in (jnp.abs(offsets), offsets**2, offsets**3)])
