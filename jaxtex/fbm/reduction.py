"""From pixels to a spectrum: the power in rings and sectors of frequency, and what the window does to it.

Rings are round in the frequencies of the pixel grid, and the same for every image. Ring 0 holds the shortest waves.
They overlap smoothly, so that it hardly matters at which frequencies an FFT samples them. Arrays over frequency or lag
cover one quadrant.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.data.devices import devices
from jaxtex.data.status import UNUSABLE, Status
from jaxtex.engine.chunks import padded_shape

Values = Any  # a JAX array in a kernel, and a NumPy array on the host

SMALLEST_SIDE = 16
RINGS, SOURCES = 24, 26  # the last sources are too long to measure, and still leak into the rings
USUAL_EXPONENT = 3  # of the spectrum within a ring; that of H = 0.5
FEWEST_CYCLES = 2  # of a wave across the valid area

_CORNER = math.pi * math.sqrt(2)
_CROWDING = 1.5  # rings are half an octave apart among long waves, and closer among the many short ones
# Longer waves add few degrees of freedom, and the cost of the model grows with the cube of a tile's side.
_USUAL_TILE, _LARGEST_TILE, _LARGE_IMAGE = 256, 1024, 2048
_RAMP = 1 / 12  # of a side, at each end of the taper
_FEWEST_PAIRS = 64  # of valid neighbours, over both axes
_FIRST, _SECOND, _LONG = range(3)  # the differences that flatten a spectrum
_LONG_LAG = 4
_LEAST_KEPT = 0.4  # of a ring's power, once the lines are levelled
_PSF_FLOOR = 0.01  # noise fills the directions in which a psf passes less than this


def _ring_position(k: Any, log2: Callable[[Any], Any] = np.log2) -> Any:
    return 2 * log2(_CORNER / k) + _CROWDING * (_CORNER - k)


_TABLE = np.geomspace(_CORNER, 1e-3, 4000)
WAVENUMBERS = np.exp(np.interp(np.arange(SOURCES), _ring_position(_TABLE), np.log(_TABLE))).astype(np.float32)
STEPS = 1 / (2 / math.log(2) + _CROWDING * WAVENUMBERS)  # between rings, in ln k


class Spectrum(NamedTuple):
    """The mean of `power` is `mixing` times the field's density at `WAVENUMBERS`, plus noise², in units of `scale`²."""

    power: Values  # (ring,)
    mixing: Values  # (ring, source)
    sectors: Values  # (ring, 4): the power over that of the ring, at 0°, 45°, 90° and 135° from x towards y
    sector_counts: Values  # the shapes of their gamma laws; 0 where a ring is not to be used
    scale: Values  # the standard deviation of the differences
    sparsity: Values  # their mean square over their squared mean size: 1.57 if Gaussian, 1/f if a share f has it all
    kurtosis: Values
    ceiling: Values  # the noise² that would account for all of their variance, in or out of the band
    longest: Values  # wavelength that can be measured
    stretch: Values  # (2,): the unit of length over the pixel's height and width
    status: Values

    @property
    def counts(self) -> Values:
        return self.sector_counts.sum(-1)


class Optics(NamedTuple):
    """What is known in advance, and shared by all images. Lengths are in units of the pixel's shorter side."""

    psf: Values = None
    blur: Values = 0.0
    band: Values = (0.0, math.inf)  # of wavelengths
    stretch: Values = (1.0, 1.0)  # as in `Spectrum`, in the middle of the image
    lag: Values = None  # above 1, it is the step of the differences


def tile_for(shape: tuple[int, ...], longest_wave: float = 0) -> tuple[int, int]:
    """The size of the FFTs. It is the same for an image and for its padded copy."""
    padded = padded_shape((shape[0], shape[1]))
    side = _USUAL_TILE * (1 + (min(padded) >= _LARGE_IMAGE))
    while side < min(FEWEST_CYCLES * longest_wave, _LARGEST_TILE):
        side *= 2
    return min(padded[0], side), min(padded[1], side)


def reduce(images: Array, stretches: Values, bank: "Bank", tile: tuple[int, int], single: bool = False) -> Spectrum:
    """Of `images` (image, y, x), in which NaN marks padding and missing pixels.

    With `single`, all that follows the differences is in single precision.
    """
    padding = [(0, max(side - length, 0), 0) for side, length in zip(tile, images.shape[1:], strict=True)]
    images = jax.lax.pad(images, np.array(np.nan, images.dtype), [(0, 0, 0), *padding])
    lag, dtype = _LONG_LAG if bank.lag is None else bank.lag, np.dtype(np.float32) if single else images.dtype
    # Without holes a second difference costs nothing, and leaks least from long waves into short ones.
    usual = jnp.where(bank.forced, _LONG, _SECOND)
    window_of = jax.jit(lambda known, box, kind: _window(known, box, kind, lag, bank, tile))

    def of_one(image: Array, stretch: Array, shared: tuple[Array, _Window] | None) -> Spectrum:
        known = jnp.isfinite(image)
        image, (box, whole) = jnp.where(known, image, 0), _box(known)
        # A power of two changes no digit, and keeps fourth powers in range.
        size = _power_of_two_below(abs(jax.lax.stop_gradient(image)).max(0).max())
        image *= 1 / size

        def own() -> tuple[Array, _Window]:
            best = _best_difference(jax.lax.stop_gradient(image).astype(dtype), known)
            kind = jnp.where(whole | bank.forced, usual, best)
            return kind, window_of(known, box, kind)

        if shared is None:
            kind, window = own()
        else:
            kind, window = jax.lax.cond(whole & (box == shared[0]).all(), lambda: (usual, shared[1]), own)
        power, moments = _periodogram(image, known, box, kind, lag, tile, dtype)
        return _summarise(power, moments, window, kind, size, stretch, bank)

    if len(images) == 1 or devices()[0].platform != "cpu":
        return jax.vmap(of_one, (0, 0, None))(images, stretches, None)
    # One image after another stays in a core's cache, and those without holes share a window.
    box, whole = _box(first := jnp.isfinite(images[0]))
    box = jnp.where(whole, box, np.array([(0, side) for side in first.shape], np.int32))
    shared = box, window_of(first | ~whole, box, usual)
    return jax.lax.map(lambda each: of_one(each[0], each[1], shared), (images, stretches))


def pooled(parts: Spectrum) -> Spectrum:
    """One spectrum from the slices of a region or the samples of a scene, which count as independent.

    A sum of different power laws would be bent, as if by noise. So each part is first tilted onto their mean law.
    """
    usable = parts.status & UNUSABLE.value == 0
    if usable.sum() < 2:
        return Spectrum(*(field[usable.argmax() if usable.any() else parts.status.argmax()] for field in parts))
    each = Spectrum(*(field[usable].astype(float) for field in parts))
    counts, scale, sizes = each.counts, each.scale.max(), _shares(each.counts.sum(1))
    usual = each.mixing @ WAVENUMBERS.astype(float) ** -USUAL_EXPONENT
    heights = np.log(each.power / usual) + 2 * np.log(each.scale / scale)[:, None]
    shares = _shares(counts / usual)  # where a window leaks much power into a ring, that ring says less
    terms, say = np.stack([np.ones(RINGS), np.log(WAVENUMBERS[:RINGS])], 1), counts / (1 + counts / 100)
    normal = np.einsum("pr,ri,rj->pij", say, terms, terms) + np.eye(2)
    lines = np.linalg.solve(normal, ((say * (heights - (shares * heights).sum(0))) @ terms)[..., None])[..., 0]
    joined = each._replace(
        power=(shares * usual * np.exp(heights - (lines - sizes @ lines) @ terms.T)).sum(0),
        mixing=(shares[..., None] * each.mixing).sum(0),
        sectors=(_shares(each.sector_counts) * each.sectors).sum(0),
        sector_counts=each.sector_counts.sum(0),
        scale=scale,
        sparsity=np.exp(sizes @ np.log(each.sparsity)),
        kurtosis=np.exp(sizes @ np.log(each.kurtosis)),
        ceiling=sizes @ (each.ceiling * (each.scale / scale) ** 2),
        longest=each.longest.max(),
        stretch=sizes @ each.stretch,
        status=0,
    )
    return Spectrum(*(np.asarray(field, like.dtype) for field, like in zip(joined, parts, strict=True)))


def _shares(weights: np.ndarray) -> np.ndarray:
    """Equal where all are 0."""
    weights = weights + (weights.sum(0) == 0)
    return weights / weights.sum(0)


def _power_of_two_below(values: Array) -> Array:
    precision = jnp.finfo(values.dtype)
    bits = jax.lax.bitcast_convert_type(values, np.dtype(f"int{precision.bits}")) >> precision.nmant << precision.nmant
    return jnp.clip(jax.lax.bitcast_convert_type(bits, values.dtype), precision.tiny, 1 / precision.tiny)


# The periodogram of one image: differenced, levelled, tapered and summed over overlapping tiles


def squared_size(spectrum: Array) -> Array:
    return spectrum.real**2 + spectrum.imag**2


def _box(known: Array) -> tuple[Array, Array]:
    """The start and the length of the valid pixels along y and x, and whether they fill that box."""
    lines = [_along_lines(known.astype(np.float32), axis) for axis in (0, 1)]
    ends = [(jnp.argmax(line > 0), len(line) - jnp.argmax(line[::-1] > 0)) for line in lines]
    box = jnp.array([(start, end - start) for start, end in ends], np.int32)
    return box, ((lines[0] == 0) | (lines[0] == box[1, 1])).all() & ((lines[0] > 0).sum() == box[0, 1])


def _shifted(values: Array, step: Any, axis: int) -> Array:
    """`values` at `step` pixels further along, and 0 beyond the border."""
    reach = max(step, 0) if isinstance(step, int) else values.shape[axis]
    padding = [(1, reach, 0) if axis == other else (0, 0, 0) for other in range(2)]
    padded = jax.lax.pad(values, np.zeros((), values.dtype), padding)
    return jax.lax.dynamic_slice_in_dim(padded, 1 + step, values.shape[axis], axis, allow_negative_indices=False)


def _valid(known: Array, kind: Any, lag: Any, axis: int) -> Array:
    before, after, far = (_shifted(known, step, axis) for step in (-1, 1, lag))
    return known & jnp.where(kind == _LONG, far, after) & (before | (kind != _SECOND))


def _difference(image: Array, kind: Any, lag: Any, axis: int) -> Array:
    before, after, far = (_shifted(image, step, axis) for step in (-1, 1, lag))
    return jnp.where(kind == _LONG, far, after) - image - jnp.where(kind == _SECOND, image - before, 0)


def _along_lines(values: Array, axis: int) -> Array:
    """The sum for each place along `axis`. As a product, it is several times faster on a CPU."""
    return _product("yx,y->x" if axis else "yx,x->y", values, jnp.ones(values.shape[1 - axis], values.dtype))


def _levelled(difference: Array, window: Array, axis: int) -> Array:
    """An offset between two lines, or a plane, adds the same all along a line of differences."""
    weight, total = (jnp.expand_dims(_along_lines(window * window * term, axis), 1 - axis) for term in (1, difference))
    return window * (difference - total / jnp.where(weight > 0, weight, 1))


def _best_difference(image: Array, known: Array) -> Array:
    """Holes spread the variance of the differences over all rings, so it should be small beside that of each ring.

    Means of blocks choose the order, since noise may hide the field from single pixels. Where holes are scattered and
    noise is strong, a longer step lifts the long waves above its leak.
    """

    def variance(image: Array, known: Array, kind: int) -> tuple[Array, Array]:
        windows = [_valid(known, kind, _LONG_LAG, axis).astype(image.dtype) for axis in (0, 1)]
        squares = (_levelled(_difference(image, kind, _LONG_LAG, axis), windows[axis], axis) ** 2 for axis in (0, 1))
        count = _along_lines(windows[0] + windows[1], 1).sum()
        return _along_lines(next(squares) + next(squares), 1).sum() / jnp.maximum(count, 1), count

    rows, columns = (side // _LONG_LAG for side in image.shape)
    sums, sizes = (
        values[: rows * _LONG_LAG, : columns * _LONG_LAG].reshape(rows, _LONG_LAG, columns, -1).sum(1).sum(2)
        for values in (image, known.astype(image.dtype))
    )
    means = sums / jnp.maximum(sizes, 1)
    (first, pairs), (second, triples) = (variance(means, sizes > 0, kind) for kind in (_FIRST, _SECOND))
    (near, neighbours), (far, _) = (variance(image, known, kind) for kind in (_FIRST, _LONG))
    filled = neighbours / jnp.maximum(2 * sizes.sum(), 1)  # the chance that a valid pixel's neighbour is valid
    steep = (second * pairs < first * triples) & (triples > _FEWEST_PAIRS) & (filled > 0.3)
    return jnp.where((filled < 0.85) & ((far < 3 * near) | (filled < 0.05)), _LONG, jnp.where(steep, _SECOND, _FIRST))


def _periodogram(
    image: Array, known: Array, box: Array, kind: Array, lag: Any, tile: tuple[int, int], dtype: Any
) -> Any:
    """The power over both axes, and the sums of the first, second and fourth power of the differences' sizes."""

    def of_tile(cut: Callable[[Array], Array], taper: Array, _: Array) -> tuple[Array, Array]:
        pixels, inside = cut(image), cut(known)
        windows = [jnp.where(_valid(inside, kind, lag, axis), taper.astype(dtype), 0) for axis in (0, 1)]
        differences = [_difference(pixels, kind, lag, axis).astype(dtype) for axis in (0, 1)]
        both = jnp.stack([_levelled(differences[axis], windows[axis], axis) for axis in (0, 1)])
        power = squared_size(jnp.fft.rfft2(both))
        return power[0] + power[1], _moments(both)

    return _sum_over_tiles(of_tile, image.shape, box, tile)


def _moments(values: Array) -> Array:
    squares = values * values
    return jnp.stack([_along_lines(term[0] + term[1], 1) for term in (abs(values), squares, squares**2)]).sum(1)


def _sum_over_tiles(function: Callable[..., Any], shape: tuple[int, ...], box: Array, tile: tuple[int, int]) -> Any:
    """Σ function(cut, taper, cover), where `cover` is the sum of the squared tapers of all tiles."""
    down, along = map(_tiles_along, shape, box, tile)

    def of_tile(row: Any, column: Any) -> Any:
        corner, tapers, covers = ((first[row], second[column]) for first, second in zip(down, along, strict=True))

        def cut(values: Array) -> Array:
            return values if shape == tile else jax.lax.dynamic_slice(values, corner, tile)

        return function(cut, jnp.outer(*tapers), jnp.outer(*covers))

    def add(total: Any, place: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, of_tile(*place)), None

    if shape == tile:
        return of_tile(0, 0)
    places = np.indices((len(down[0]), len(along[0])), np.int32).reshape(2, -1).T
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(of_tile, 0, 0)), places)[0]


def _tiles_along(length: int, span: Array, side: int) -> tuple[Array, Array, Array]:
    """Where each tile starts, its taper and its cover. They follow the valid `span`, and spare tiles get no weight."""
    first, extent = span.astype(np.float32)
    width, stride = jnp.minimum(extent, side), side * (1 - _RAMP)
    numbers = np.arange(1 + math.ceil((length - side) / stride), dtype=np.float32)[:, None]
    gaps = jnp.ceil((extent - width) / stride - 1e-4)
    starts = first + jnp.round(jnp.minimum(numbers, gaps) * (extent - width) / jnp.maximum(gaps, 1))
    place = np.arange(length, dtype=np.float32) - starts
    rise = jnp.clip(jnp.minimum(place, width - 1 - place) / jnp.maximum(_RAMP * width, 2), 0, 1)
    tapers = jnp.where(numbers <= gaps, rise * rise * (3 - 2 * rise), 0)
    corners, cover = jnp.minimum(starts[:, 0], length - side).astype(np.int32), (tapers * tapers).sum(0, keepdims=True)
    if length == side:
        return corners, tapers, cover
    inside = corners[:, None] + np.arange(side, dtype=np.int32)
    return corners, jnp.take_along_axis(tapers, inside, 1), cover[0, inside]


# What a window makes of a spectrum


class Bank(NamedTuple):
    """What all images with the same tile and optics share. A `kind` is that of the differences."""

    cells: Array  # (frequency, ring, 3): each ring's share of a frequency, near the x axis, a diagonal and the y axis
    weights: Array  # (kind, frequency): they undo the gain of the differences, and the usual slope
    readers: Array  # (kind, lag, ring): a ring's sum is the product of this and the covariance
    sources: Array  # (kind, source + 1, axis, lag): the covariance of the differences of sources and white noise
    gains: tuple[Array, Array]  # (kind, frequency along the lines, ring, 3), for each axis: the usual spectrum's sums
    totals: Array  # (kind, ring, 3): of both
    counts: Array
    passed: Array  # (ring, 4): the share of the power that the optics pass
    longest: Array
    lag: Any  # of the long differences; None for the usual one
    forced: Array  # whether all images get those


class _Window(NamedTuple):
    mixing: Array  # (ring, source + 1)
    flat: Array  # (ring, 4): the sums for the usual spectrum
    counts: Array  # (ring, 4)
    moments: Array  # of differences of 1
    pixels: Array  # as many unweighted pixels would give the same precision
    longest: Array


def bank_for(optics: Optics, tile: tuple[int, int]) -> Bank:
    forced = jnp.asarray(optics.lag is not None and optics.lag > 1)
    lag = jnp.where(forced, optics.lag, _LONG_LAG) if optics.lag is not None else None
    rings = min(math.floor(_ring_position(2 * np.pi * (FEWEST_CYCLES - 0.25) / min(tile))) + 1, RINGS)
    sources = min(math.ceil(_ring_position(2 * np.pi / max(tile))) + 1, SOURCES)
    steps = [(2 * np.pi * np.fft.rfftfreq(side)).astype(np.float32) for side in tile]
    # The barrier stops XLA from folding whole spectra into constants, which is slow and fills the memory.
    down, along = jax.lax.optimization_barrier((steps[0][:, None], steps[1]))
    origin = (down == 0) & (along == 0)
    squared = jnp.where(origin, 1, down * down + along * along)
    k, copies = jnp.sqrt(squared), jnp.where(origin, 0, _multiplicity(tile))
    blur, band, stretch = (jnp.asarray(value, np.float32) for value in (optics.blur, optics.band, optics.stretch))
    position = jnp.minimum(_ring_position(k, jnp.log2), sources - 1)
    hats = jnp.maximum(1 - abs(position - np.arange(sources, dtype=np.float32)[:, None, None]), 0)

    shortest, longest = band * jnp.sqrt(stretch.prod())
    # A band from 2 pixels holds the oblique waves that are shorter still, which show the noise best.
    inside = (k * longest >= 2 * np.pi * (1 - 1e-4)) & ((k * shortest <= 2 * np.pi * (1 + 1e-4)) | (band[0] <= 2))
    members, diagonal = hats[:rings] * (inside * copies), (2 * down * along / squared) ** 2
    sides = jnp.stack([(1 - diagonal) * (along > down), diagonal, (1 - diagonal) * (along <= down)], -1)
    cells = jnp.moveaxis(members, 0, -1)[..., None] * sides[:, :, None]

    first, far = (
        [4 * jnp.sin(wave * step / 2) ** 2 + 0 * k for wave in (down, along)]
        for step in (1, _LONG_LAG if lag is None else lag)
    )
    gains = jnp.array([first, [gain * gain for gain in first], far], np.float32)  # (kind, axis, y, x)
    usual = k**-USUAL_EXPONENT
    weights = 1 / jnp.where(origin, 1, gains[np.array([_FIRST, _SECOND, _FIRST])].sum(1) * usual)
    flattened = gains * (weights * usual)[:, None]
    sums = _product("kyx,yxrs->kxrs", flattened[:, 0], cells), _product("kyx,yxrs->kyrs", flattened[:, 1], cells)
    totals, squares = sums[0].sum(1) + sums[1].sum(1), _product("kyx,yxrs->krs", flattened.sum(1) ** 2, cells)

    passed = _psf_gains(optics.psf, steps) * jnp.exp(
        -(blur**2) * ((down * stretch[0]) ** 2 + (along * stretch[1]) ** 2)
    )
    shapes = hats * usual * WAVENUMBERS[:sources, None, None] ** USUAL_EXPONENT * (passed[0] + passed[1]) / 2
    densities = copies * gains[:, None] * jnp.concatenate([shapes, jnp.ones_like(shapes[:1])])[:, None]
    seen, every = (_in_sectors(_product("qyx,yxrs->qrs", values, cells)) for values in (passed, jnp.ones_like(passed)))
    return Bank(
        cells.reshape(-1, rings, 3),
        weights.reshape(3, -1),
        _cosine_transform(weights[:, None] * members / math.prod(tile), tile).mT,
        _cosine_transform(densities, tile),
        sums,
        totals + 1e-30,
        totals**2 / (squares + 1e-30) / 2,
        seen / (every + 1e-30) + _PSF_FLOOR,
        longest,
        lag,
        forced,
    )


def _window(known: Array, box: Array, kind: Array, lag: Any, bank: Bank, tile: tuple[int, int]) -> _Window:
    def of_tile(cut: Callable[[Array], Array], taper: Array, cover: Array) -> tuple[Array, Array, Array]:
        both = jnp.where(jnp.stack([_valid(cut(known), kind, lag, axis) for axis in (0, 1)]), taper, 0)
        return (
            squared_size(jnp.fft.rfft2(both)),
            _moments(both),
            _along_lines((both[0] ** 2 + both[1] ** 2) * cover, 1).sum(),
        )

    def own(values: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(values, kind, keepdims=False, allow_negative_indices=False)

    leak, moments, covered = _sum_over_tiles(of_tile, known.shape, box, tile)
    area, copies = math.prod(tile), _multiplicity(tile)
    leak = _in_quadrants(leak).sum(0) * copies / 2
    # The window multiplies the covariance at each lag by its own overlap with itself.
    overlaps = _cosine_transform(leak / area, tile) * copies.ravel()
    readers, sources = own(bank.readers), own(bank.sources)
    seen = sources[:, 0] * overlaps[0] + sources[:, 1] * overlaps[1]
    mixing = jax.lax.optimization_barrier(jnp.matmul(seen, readers, precision="highest")).T  # a faster product
    # What is no larger than the rounding of that sum would let a steep spectrum's long waves swamp its short ones.
    rounding = 1e-6 * readers[0, :, None] * seen[:-1, 0]
    field = jnp.maximum(mixing[:, :-1] - jnp.triu(rounding, 3), 0)
    mixing = jnp.concatenate([field, jnp.maximum(mixing[:, -1:], field.sum(1, keepdims=True) / 2)], 1)

    # Levelling a line takes out what its window lets through at a frequency of 0 along it.
    across = (leak[0] / copies[:1]).sum(0), (leak[1] / copies[:, :1]).sum(1)
    gains = [own(values) for values in bank.gains]
    down, along = (
        _product("f,frs->rs", 1 - lost / (lost[0] + 1e-30), each) for lost, each in zip(across, gains, strict=True)
    )
    flat, whole = jnp.maximum(down + along, 0), own(bank.totals)
    kept = flat.sum(1) / whole.sum(1)
    pixels = jnp.where(moments[1] > _FEWEST_PAIRS, moments[1] ** 2 / (covered + 1e-30) / 2, 0)
    width = jnp.minimum(box[:, 1], np.array(tile, np.int32)).min().astype(np.float32)
    fade = jnp.clip(WAVENUMBERS[: len(kept)] * width / (2 * np.pi) - FEWEST_CYCLES + 0.25, 0, 1) * (kept > _LEAST_KEPT)
    counts = own(bank.counts) * flat / whole * (fade * pixels / area)[:, None]
    flat, counts = (_in_sectors(jnp.stack([values, values])) for values in (flat, counts))
    longest = jnp.minimum(width / FEWEST_CYCLES, bank.longest)
    return _Window(mixing * kept[:, None], flat, counts, moments, pixels, longest)


def _summarise(
    power: Array, moments: Array, window: _Window, kind: Array, size: Array, stretch: Array, bank: Bank
) -> Spectrum:
    mean_size, variance, fourth = moments / jnp.maximum(window.moments, 1)
    textured = variance > (4 * float(jnp.finfo(size.dtype).eps)) ** 2
    variance = jnp.where(textured, variance, 1)
    weights = jnp.where(kind == _SECOND, bank.weights[_SECOND], bank.weights[_FIRST])
    sums = _in_sectors(_product("qf,frs->qrs", _in_quadrants(power).reshape(2, -1) * weights, bank.cells)) / variance
    totals, white = sums.sum(1, keepdims=True), window.mixing[:, -1:]
    used = (window.counts.sum(1, keepdims=True) > 1e-3) & (white > 0) & (totals > 0)
    totals, white = jnp.where(used, totals, 1), jnp.where(used, white, 1)
    isotropic = window.flat * bank.passed + 1e-30
    seen = used & (window.counts > 1e-3)
    sectors = jnp.where(seen, sums / totals * isotropic.sum(1, keepdims=True) / jnp.where(seen, isotropic, 1), 1)

    def of_all_rings(values: Array, blank: float, columns: int = 0) -> Array:
        padding = [(0, RINGS - len(values)), (0, columns and columns - values.shape[1])]
        return jnp.pad(values.astype(power.dtype), padding, constant_values=blank)

    mixing = of_all_rings(jnp.where(used, window.mixing[:, :-1] / white, 0), 0, SOURCES)
    status = jnp.where(window.pixels == 0, Status.MISSING.value, jnp.where(textured, 0, Status.FLAT.value))
    return Spectrum(
        # A strictly periodic pattern leaves rings empty.
        power=of_all_rings(jnp.maximum(totals / white, 1e-14), 1)[:, 0],
        mixing=jnp.where(mixing.sum(1, keepdims=True) > 0, mixing, np.eye(RINGS, SOURCES, dtype=np.float32)),
        sectors=of_all_rings(sectors, 1),
        sector_counts=of_all_rings(window.counts * used, 0),
        scale=jnp.sqrt(variance) * size,
        sparsity=variance / jnp.where(textured, mean_size, 1) ** 2,
        kurtosis=fourth / variance / variance,
        ceiling=jnp.where(kind == _SECOND, 1 / 6, 1 / 2).astype(power.dtype),
        longest=window.longest.astype(power.dtype),
        stretch=stretch.astype(power.dtype),
        status=status.astype(np.int32),
    )


def _product(subscripts: str, *arrays: Any) -> Array:
    return jnp.einsum(subscripts, *arrays, precision="highest")


def _in_quadrants(spectrum: Array) -> Array:
    """The values of a real FFT at (k_y, k_x) and at (−k_y, k_x)."""
    half = spectrum.shape[-2] // 2 + 1
    return jnp.stack(
        [spectrum[..., :half, :], jnp.concatenate([spectrum[..., :1, :], spectrum[..., :-half:-1, :]], -2)]
    )


def _in_sectors(sums: Array) -> Array:
    """From (quadrant, ring, 3) to (ring, 4). Each quadrant stands for half of the frequencies."""
    return jnp.stack([sums[..., 0].sum(0), sums[0, :, 1], sums[..., 2].sum(0), sums[1, :, 1]], 1) / 2


def _multiplicity(tile: tuple[int, int]) -> Array:
    """How many frequencies, or lags, each one in the quadrant stands for."""
    down, along = (np.where(2 * np.arange(side // 2 + 1) % side, 2, 1).astype(np.float32) for side in tile)
    return jnp.outer(down, jnp.asarray(along))


def _cosine_transform(values: Array, tile: tuple[int, int]) -> Array:
    """Σ values cos(k_y y) cos(k_x x) over the quadrant, with the lags (y, x) in one axis."""
    for side in tile[::-1]:
        index = np.arange(side // 2 + 1)
        cosines = np.cos(2 * np.pi / side * np.outer(index, index)).astype(values.dtype)
        values = jnp.matmul(values, cosines, precision="highest").mT
    return values.reshape(*values.shape[:-2], -1)


def _psf_gains(psf: Values, steps: list[np.ndarray]) -> Array:
    """In both quadrants."""
    if psf is None:
        return jnp.ones((2, 1, 1), np.float32)
    down, along = (np.exp(-1j * np.outer(step, np.arange(size))) for step, size in zip(steps, psf.shape, strict=True))
    waves, kernel = np.stack([down, down.conj()]).astype(np.complex64), (psf / psf.sum()).astype(np.float32)
    return squared_size(_product("qyi,ij,xj->qyx", waves, kernel, along.astype(np.complex64)))
