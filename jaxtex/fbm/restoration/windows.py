"""Fill the holes of a large image by overlapping windows, whose fills fade into each other.

Known pixels screen a narrow hole from all that lies further off, so windows agree on it. A wide hole is first filled
on every second row and column, and so on down. Those values then anchor its depths in every window. Windows
agree on a realisation too, since they draw it from one white noise that covers the image.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import fft, linalg, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from jaxtex.engine.cores import on_all_cores
from jaxtex.engine.jobs import Arrays, Step, run_steps
from jaxtex.engine.progress import Advance, progress_bar
from jaxtex.fbm.prior import Grid, density
from jaxtex.fbm.restoration.places import Places, Window
from jaxtex.fbm.restoration.posterior import Holes

# One window, whose borders are mirrors: what its missing pixels would have shown, given the others


_ROUGHEST_SAMPLED = 0.05  # in H. At 0, point samples have no finite variance
_MOST_ENTRIES = 3000**2  # of the factors, 72 MB. So many are quicker to find than the iterative solver is to run
_APART = 9  # pixels. Holes with this much between them hardly change each other's variance
_TOLERANCE, _MOST_STEPS = 1e-10, 200


class Law(NamedTuple):
    """The spectrum of the data."""

    hurst: float
    amplitude: float
    noise: float
    aliased: bool
    psf: np.ndarray | None

    def halved(self) -> "Law":
        """Of every second row and column. These are point samples, which a blur hardly reaches."""
        return Law(self.hurst, self.amplitude * 2**self.hurst, self.noise, self.hurst > _ROUGHEST_SAMPLED, None)

    def precision(self, shape: tuple[int, int]) -> np.ndarray:
        """Over the cosines of a window, at unit amplitude. Call it with float64 available."""
        power = np.array(_density(shape, self.hurst, self.aliased))
        if self.psf is not None:  # cosines cannot tell a blur from its mirror image
            torus = 2 * shape[0], 2 * shape[1]
            gains = [abs(fft.rfft2(psf, torus)[: shape[0], : shape[1]]) ** 2 for psf in (self.psf, self.psf[::-1])]
            power *= (gains[0] + gains[1]) / 2
        power[0, 0] = np.inf  # the mean is free
        return 1 / (power + (self.noise / self.amplitude) ** 2)


class Filled(NamedTuple):
    values: np.ndarray
    variance: np.ndarray  # at unit amplitude; 0 where pixels are known
    energy: np.ndarray  # of the whitened values. For each known pixel, it sums to about the squared amplitude
    converged: bool
    refill: Callable[[np.ndarray], tuple[np.ndarray, bool]]  # another field with the same holes, and `converged`


def fill_window(pixels: np.ndarray, wanted: tuple[np.ndarray, ...], precision: np.ndarray, draws: int) -> Filled:
    """The precision matrix of each cluster of missing pixels is factored, which gives its variances and leaves
    conjugate gradients a few steps. Clusters too large for that take L-BFGS, and `draws` random fills if they are
    `wanted`."""
    missing = ~np.isfinite(pixels)
    plane = _plane(pixels, ~missing)
    labels = ndimage.label(ndimage.maximum_filter(missing, _APART))[0] * missing
    clusters, needed = ndimage.value_indices(labels, ignore_value=0), np.setdiff1d(labels[wanted], 0).tolist()
    every = _factors(clusters, precision)

    def refill(field: np.ndarray) -> tuple[np.ndarray, bool]:
        if every is None:
            return jax.device_get(_fill(field, missing, precision))
        return _solve(field, missing, clusters, every, precision)

    filled, converged = refill(np.where(missing, 0, pixels - plane))
    factors = _factors({label: clusters[label] for label in needed}, precision) if draws and every is None else every
    variance = np.asarray(_spread(missing, precision, draws)) if draws and factors is None else np.zeros(missing.shape)
    for label in needed if draws and factors is not None else ():
        inverse, _ = linalg.lapack.dtrtri(factors[label])  # type: ignore[index]
        variance[clusters[label]] = np.einsum("ij,ij->i", inverse, inverse)
    return Filled(plane + filled, variance, _filtered(filled, np.sqrt(precision)) ** 2, converged, refill)


_Clusters = dict[int, tuple[np.ndarray, ...]]  # the rows and columns of each


def _factors(clusters: _Clusters, precision: np.ndarray) -> dict[int, np.ndarray] | None:
    """Upper Cholesky factors. Each entry of a matrix sums one kernel over a pixel's four mirror images."""
    if sum(rows.size**2 for rows, _ in clusters.values()) > _MOST_ENTRIES:
        return None
    kernel = fft.idctn(np.pad(precision, (0, 1)), type=1)
    kernel, factors = np.pad(kernel, [(0, side - 1) for side in precision.shape], "reflect"), {}
    for label, (rows, columns) in clusters.items():
        matrix = np.zeros((rows.size, rows.size))
        for start in range(0, rows.size, 32):  # one triangle, in blocks that stay in the cache
            own, before = slice(start, start + 32), slice(start + 32)
            down, along = ((abs(at[own, None] - at[before]), at[own, None] + at[before] + 1) for at in (rows, columns))
            matrix[own, before] = sum(kernel.take(y * kernel.shape[1] + x) for y in down for x in along)
        factors[label], failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
        if failed:  # a very smooth law can be singular to rounding
            return None
    return factors


def _solve(
    field: np.ndarray, missing: np.ndarray, clusters: _Clusters, factors: dict[int, np.ndarray], precision: np.ndarray
) -> tuple[np.ndarray, bool]:
    def curvature(values: np.ndarray) -> np.ndarray:
        return (missing * _filtered(values.reshape(missing.shape), precision)).ravel()

    def each_alone(force: np.ndarray) -> np.ndarray:
        values = np.zeros(missing.shape)
        for label, where in clusters.items():
            values[where], _ = linalg.lapack.dpotrs(factors[label], force.reshape(missing.shape)[where])
        return values.ravel()

    matrix, inverse = (LinearOperator((field.size,) * 2, product, dtype=float) for product in (curvature, each_alone))
    fill, failed = cg(matrix, -curvature(field), rtol=_TOLERANCE, maxiter=_MOST_STEPS, M=inverse)
    return field + fill.reshape(missing.shape), not failed


@jax.jit
def _fill(data: Any, missing: Any, precision: Any) -> tuple[jax.Array, jax.Array]:
    return Holes.of(missing, Grid(data.shape, data.dtype, periodic=False), precision).fill(data)


@jax.jit
def _spread(missing: Any, precision: Any, draws: int) -> jax.Array:
    holes = Holes.of(missing, Grid(missing.shape, precision.dtype, periodic=False), precision)

    def add(draw: int, total: jax.Array) -> jax.Array:
        return total + holes.random_fill(jax.random.key(draw)) ** 2

    return jax.lax.fori_loop(0, draws, add, jnp.zeros_like(precision)) / draws


@jax.jit(static_argnames=("shape", "aliased"))
def _density(shape: tuple[int, int], hurst: float, aliased: bool) -> jax.Array:
    return density(Grid(shape, jnp.float64, periodic=False), hurst, aliased)


def _filtered(field: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return fft.idctn(gain * fft.dctn(field))


def _plane(pixels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The least-squares plane, since a mirror would fold it into a ridge."""
    rows, columns = np.nonzero(known)
    values, centre = pixels[known].astype(float), (rows.mean(), columns.mean())
    ramps = np.stack([rows - centre[0], columns - centre[1]])
    slopes = np.linalg.lstsq(ramps @ ramps.T, ramps @ (values - values.mean()))[0]
    down, along = (slope * (np.arange(side) - at) for slope, side, at in zip(slopes, known.shape, centre, strict=True))
    return values.mean() + down[:, None] + along


# All the windows of an image


SIDE = 256  # of a window: room for its margins, and small enough to factor its holes
_LARGEST_WHOLE = 512  # an image with no longer side is one window
_MARGIN, _FADE = 32, 32  # a window has no say near its mirrored borders, and then a growing one
_DEPTH = 16  # of anchors. What they leave is no wider than the margin
_WINDOWS_A_STEP = 32  # read at once, and kept as one checkpoint
_MOST_AT_ONCE = 4  # each may take 150 MB
_NOISE_TILE = 64  # pixels along a square of white noise that has a seed of its own
_FEWEST_KNOWN = 1000  # pixels for a window's own amplitude


class Fill(NamedTuple):
    """Of some places."""

    mean: np.ndarray
    sd: np.ndarray
    deviations: np.ndarray  # of the realisations from the mean, over (place, realisation)
    converged: bool

    @classmethod
    def of_nothing(cls, realisations: int) -> "Fill":
        return cls(np.zeros(0), np.zeros(0), np.zeros((0, realisations)), True)


class Realisations(NamedTuple):
    number: int = 0
    seed: int = 0
    position: int = 0  # of the image in its batch
    halvings: int = 0

    def white_noise(self, index: int, window: Window) -> np.ndarray:
        """Of one realisation. A pixel has the same value in every window."""
        down, along = (range(span.start // _NOISE_TILE, -(-span.stop // _NOISE_TILE)) for span in window)
        randoms = [[np.random.default_rng([*self[1:], index, y, x]) for x in along] for y in down]
        tiles = np.block([[random.standard_normal((_NOISE_TILE,) * 2) for random in row] for row in randoms])
        return tiles[*(slice(start := span.start % _NOISE_TILE, start + span.stop - span.start) for span in window)]


class Method(NamedTuple):
    law: Law
    draws: int
    shape: tuple[int, int]  # of a window
    own_amplitudes: bool  # each window measures its own, since plains and mountains share a scene
    realisations: Realisations = Realisations()


class _Task(NamedTuple):
    window: Window
    weights: tuple[np.ndarray, np.ndarray]
    wanted: tuple[np.ndarray, ...]  # numbers, rows and columns
    anchors: tuple[np.ndarray, ...]  # rows, columns, means, standard deviations and deviations


def window_shape(image_shape: tuple[int, int]) -> tuple[int, int]:
    whole = max(image_shape) <= _LARGEST_WHOLE
    return image_shape if whole else (min(image_shape[0], SIDE), min(image_shape[1], SIDE))


def spans(length: int, side: int) -> list[tuple[slice, np.ndarray]]:
    """The windows along one axis, each with its share in every pixel."""
    starts = [*range(0, length - side, max(1, side - 2 * _MARGIN - _FADE)), max(length - side, 0)]
    rise = np.sin(np.pi / 2 * np.clip((np.arange(side) + 0.5 - _MARGIN) / _FADE, 0, 1)) ** 2
    says = [np.ones(side) * (rise if start else 1) * (rise[::-1] if start + side < length else 1) for start in starts]
    total = np.zeros(max(length, side))
    for start, say in zip(starts, says, strict=True):
        total[start : start + side] += say
    return [(slice(at, at + side), say / total[at : at + side]) for at, say in zip(starts, says, strict=True)]


def fill_places(image: xr.Variable, holes: Places, wanted: Places, method: Method, progress: bool = False) -> Fill:
    """The `wanted` ones among the `holes` of `image`. Only windows that hold some are read."""
    down, along = (spans(length, side) for length, side in zip(image.shape, method.shape, strict=True))
    anchors = holes.deep(_DEPTH) if len(down) * len(along) > 1 else holes._replace(flat=holes.flat[:0])
    coarse = Fill.of_nothing(method.realisations.number)
    if anchors.flat.size:
        others = method.realisations._replace(halvings=method.realisations.halvings + 1)
        halved = method._replace(law=method.law.halved(), realisations=others)
        coarse = fill_places(image[::2, ::2], holes.halved(), anchors.halved(), halved, progress)

    def tasks(row: tuple[slice, np.ndarray], group: list[tuple[slice, np.ndarray]]) -> Iterator[_Task]:
        for columns, weights in group:
            numbers, y, x = wanted.within((row[0], columns))
            if (heard := row[1][y] * weights[x] > 0).any():
                own, *where = anchors.within((row[0], columns))
                known = *where, coarse.mean[own], coarse.sd[own], coarse.deviations[own]
                yield _Task((row[0], columns), (row[1], weights), (numbers[heard], y[heard], x[heard]), known)

    groups = [along[start : start + _WINDOWS_A_STEP] for start in range(0, len(along), _WINDOWS_A_STEP)]

    def steps() -> Iterator[Step]:
        for number, (row, group) in enumerate(itertools.product(down, groups)):
            if own := list(tasks(row, group)):
                strip = image[row[0], own[0].window[1].start : own[-1].window[1].stop]
                yield Step(f"windows_{number}", partial(_read, strip, own), len(own))

    with jax.enable_x64(True):
        work = partial(_fill_strip, method, method.law.precision(method.shape))
    (mean, sd), converged = np.zeros((2, wanted.flat.size)), coarse.converged
    deviations = np.zeros((wanted.flat.size, method.realisations.number), np.float32)
    with progress_bar(sum(step.items for step in steps()) if progress else 0, "windows", visible=progress) as advance:
        for found in run_steps(work, steps(), advance):
            np.add.at(mean, found["numbers"], found["mean"])
            np.add.at(sd, found["numbers"], found["sd"])
            np.add.at(deviations, found["numbers"], found["deviations"])
            converged &= bool(found["converged"].all())
    return Fill(mean, sd, deviations, converged)


def _read(strip: xr.Variable, tasks: list[_Task]) -> list[tuple[np.ndarray, _Task]]:
    pixels, left = strip.values, tasks[0].window[1].start
    return [(pixels[:, task.window[1].start - left : task.window[1].stop - left], task) for task in tasks]


def _fill_strip(
    method: Method, precision: np.ndarray, windows: list[tuple[np.ndarray, _Task]], advance: Advance | None
) -> Arrays:
    parts = []
    with on_all_cores(partial(_fill_one, method, precision), windows, most=_MOST_AT_ONCE if advance else 1) as finished:
        for part in finished:
            parts.append(part)
            if advance is not None:
                advance(1)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _fill_one(method: Method, precision: np.ndarray, given: tuple[np.ndarray, _Task]) -> Arrays:
    """This window's share in the `Fill` of each wanted pixel."""
    read, (window, weights, (numbers, y, x), (rows, columns, means, sds, deviations)) = given
    unit, pixels, say = method.law.amplitude, np.full(method.shape, np.nan), np.outer(*weights)
    pixels[: read.shape[0], : read.shape[1]] = read  # a halved image may be smaller than a window
    known, drawn = np.isfinite(pixels), np.full((y.size, method.realisations.number), np.nan, np.float32)
    pixels[rows, columns] = means
    if not np.isfinite(pixels).any():
        nothing = {"mean": np.nan * y, "sd": np.nan * y, "deviations": drawn}
        return {"numbers": numbers, **nothing, "converged": np.zeros(1, bool)}
    found = fill_window(pixels / unit, (y, x), precision, method.draws)
    count, converged = say.sum(where=known), [found.converged]
    level = (say * found.energy).sum() / count if method.own_amplitudes and count >= _FEWEST_KNOWN else 1

    def error(at_anchors: np.ndarray, truth: Any = 0.0) -> np.ndarray:
        """Of the fill of the field `truth`, if the anchors are off by so much."""
        field = np.zeros(method.shape)
        field[rows, columns] = np.nan_to_num(at_anchors) / unit
        filled, settled = found.refill(field - truth)
        converged.append(settled)
        return (filled + truth)[y, x]

    sd = np.sqrt(level * found.variance[y, x] + (error(sds) ** 2 if sds.any() else 0))
    spectrum, share = np.divide(level, precision, np.zeros(method.shape), where=precision > 0), unit * say[y, x]
    for index, own in enumerate(deviations.T):
        drawn[:, index] = share * error(own, _filtered(method.realisations.white_noise(index, window), spectrum**0.5))
    shares = {"mean": share * found.values[y, x], "sd": share * sd, "deviations": drawn}
    return {"numbers": numbers, **shares, "converged": np.array(converged)}
