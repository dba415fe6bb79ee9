"""What the missing pixels of one window would have shown, given the others. Its borders are mirrors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, linalg, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from jaxtex.fbm.prior import Grid, density
from jaxtex.fbm.restoration.holes import Holes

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
    carried: np.ndarray  # the error that doubtful pixels pass on
    converged: bool


def fill_window(
    pixels: np.ndarray, wanted: tuple[np.ndarray, ...], precision: np.ndarray, draws: int, doubt: np.ndarray | None
) -> Filled:
    """`doubt` is the standard deviation of pixels that are estimates themselves, and 0 elsewhere.

    The precision matrix of each cluster of missing pixels is factored, which gives its variances and leaves conjugate
    gradients a few steps. Clusters too large for that take L-BFGS, and `draws` random fills if they are `wanted`.
    """
    missing = ~np.isfinite(pixels)
    plane = _plane(pixels, ~missing)
    fields = [np.where(missing, 0, pixels - plane), *([] if doubt is None else [doubt])]
    labels = ndimage.label(ndimage.maximum_filter(missing, _APART))[0] * missing
    clusters, needed = ndimage.value_indices(labels, ignore_value=0), np.setdiff1d(labels[wanted], 0).tolist()
    factors = _factors(clusters, precision)
    if factors is not None:
        filled, converged = zip(
            *(_solve(field, missing, clusters, factors, precision) for field in fields), strict=True
        )
    else:
        filled, converged = zip(*(jax.device_get(_fill(field, missing, precision)) for field in fields), strict=True)
        factors = _factors({label: clusters[label] for label in needed}, precision) if draws else None
    variance = np.asarray(_spread(missing, precision, draws)) if draws and factors is None else np.zeros(missing.shape)
    for label in needed if draws and factors is not None else ():
        inverse, _ = linalg.lapack.dtrtri(factors[label], overwrite_c=True)  # type: ignore[index]
        variance[clusters[label]] = np.einsum("ij,ij->i", inverse, inverse)
    energy, carried = _filtered(filled[0], np.sqrt(precision)) ** 2, 0 * plane if doubt is None else filled[1]
    return Filled(plane + filled[0], variance, energy, carried, all(converged))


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
