"""The Gaussian posterior of an image under an fBm prior: its objective, its peak, its spread and its draws.

The peak is a Wiener filter of the complete data. Missing data are found first, as the values that make the complete
data most likely. That problem is smaller than the one for the whole image, and stays regular when the noise is 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray
from scipy.fft import next_fast_len

from jaxtex.data.status import Status
from jaxtex.errors import InputError
from jaxtex.fbm.periodogram import squared_size
from jaxtex.fbm.prior import Grid, as_float, density
from jaxtex.inference.lbfgs import Outcome, minimise

_LEAST_GAP = 32  # pixels between opposite borders on a periodic canvas


class Restoration(NamedTuple):
    restored: Array
    canvas: Array  # `restored`, continued past the bottom and the right if it is not mirrored
    status: Array


class Model(NamedTuple):
    """data = blur ⊛ field + noise on a canvas, with the image at its top left. Powers are over amplitude²."""

    grid: Grid
    blur: Array
    prior: Array
    noise_power: Array
    missing: Array | None

    def precision(self) -> Array:
        """The inverse spectrum of complete data, whose mean is free."""
        total = (squared_size(self.blur) * self.prior + self.noise_power).at[0, 0].set(1)
        return (1 / total).at[0, 0].set(0)

    def gain(self) -> Array:
        return (jnp.conj(self.blur) * self.prior * self.precision()).at[0, 0].set(1)

    def doubt(self) -> Array:
        """The spectrum of what complete data leave unknown."""
        return (self.prior * self.noise_power * self.precision()).at[0, 0].set(self.noise_power)

    def on_canvas(self, image: Array) -> Array:
        padded = jnp.pad(image, [(0, whole - part) for whole, part in zip(self.grid.shape, image.shape, strict=True)])
        return padded if self.missing is None else jnp.where(self.missing, 0, padded)


@jax.jit(static_argnames=("aliased", "open_borders"))
def map_estimate(
    image: ArrayLike,
    hurst: ArrayLike,
    amplitude: ArrayLike,
    noise: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    aliased: bool = False,
    open_borders: bool = False,
) -> Restoration:
    """The minimum of `objective`: the core of `restore`, for one image and given parameters.

    `mask` is true at missing pixels; a NaN outside it spreads and raises the flag `missing`. `open_borders` continues
    the image beyond its borders instead of mirroring it, which H over 1.5 needs. Without `mask`, `psf` and
    `open_borders` there is a closed form. Otherwise L-BFGS runs, and derivatives are those of the exact solution, by
    one more run.

    Returns:
        A named tuple of `restored`, `canvas` and `status`.

    >>> import jax
    >>> from jaxtex import fbm
    >>> image = fbm.simulate((32, 48), 0.5, amplitude=1)
    >>> def spread(hurst):
    ...     return fbm.map_estimate(image, hurst, 1.0, 0.3).restored.std()
    >>> jax.jit(jax.grad(spread))(0.5).shape
    ()
    """
    image = as_float(image)
    model = build_model(image, hurst, amplitude, noise, mask, psf, aliased, open_borders)
    data, plane = _without_plane(image, model, psf)
    status = jnp.int32(0)
    if model.missing is not None:
        data, converged = Holes.of(model.missing, model.grid, model.precision()).fill(data)
        status = jnp.where(converged, status, Status.FIT_UNFINISHED.value)
    canvas = plane + model.grid.filter(data, model.gain())
    status = jnp.where(jnp.isfinite(canvas[0, 0]), status, Status.MISSING.value)
    return Restoration(canvas[: image.shape[0], : image.shape[1]], canvas, status)


@jax.jit(static_argnames=("aliased", "open_borders"))
def objective(
    candidate: ArrayLike,
    image: ArrayLike,
    hurst: ArrayLike,
    amplitude: ArrayLike,
    noise: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    aliased: bool = False,
    open_borders: bool = False,
) -> Array:
    """Minus the log-posterior of a restoration u of the image y, after (3.1) and (3.6) of Héas et al. (2011):

        J = Σ_observed (psf ⊛ u − y)² / (2 noise²) + Σ_k |k|^(2H+2) |v̂(k)|² / (2 amplitude²)

    v is u less the plane that best fits y, mirrored at its borders. With `psf` or `open_borders`, `candidate` is
    instead a larger, periodic field, shaped like the `canvas` of `map_estimate`.

    >>> from jaxtex import fbm
    >>> image = fbm.simulate((32, 48), 0.5, amplitude=1)
    >>> best = fbm.map_estimate(image, 0.5, 1.0, 0.3).restored
    >>> bool(fbm.objective(best, image, 0.5, 1.0, 0.3) < fbm.objective(image, image, 0.5, 1.0, 0.3))
    True
    """
    image, candidate = as_float(image), as_float(candidate)
    model = build_model(image, hurst, amplitude, noise, mask, psf, aliased, open_borders)
    if candidate.shape != model.grid.shape:
        raise InputError(f"candidate must have the shape {model.grid.shape}, not {candidate.shape}.")
    data, plane = _without_plane(image, model, psf)
    field = candidate - plane
    residual = model.on_canvas((field if psf is None else model.grid.filter(field, model.blur)) - data)
    whitened = model.grid.filter(field, (model.prior.at[0, 0].set(1) ** -0.5).at[0, 0].set(0))
    return (((residual / noise) ** 2).sum() + ((whitened / amplitude) ** 2).sum()) / 2


def relative_sd(model: Model, key: PRNGKeyArray, draws: int) -> Array:
    """The posterior standard deviation over the amplitude: exact for complete data, plus the spread of the fills."""
    variance = model.grid.pixel_variance(model.doubt())
    if model.missing is not None:
        holes = Holes.of(model.missing, model.grid, model.precision())

        def add(total: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            return total + model.grid.filter(holes.random_fill(key), model.gain()) ** 2 / draws, None

        variance, _ = jax.lax.scan(add, variance, jax.random.split(key, draws))
    return jnp.sqrt(jnp.maximum(variance, 0))


def random_deviation(model: Model, key: PRNGKeyArray) -> Array:
    """A draw from the posterior less its mean, over the amplitude. It has the two parts of `relative_sd`."""
    grid, (first, second) = model.grid, jax.random.split(key)
    deviation = grid.filter(jax.random.normal(first, grid.shape, grid.dtype), jnp.sqrt(model.doubt()))
    if model.missing is None:
        return deviation
    fill = Holes.of(model.missing, grid, model.precision()).random_fill(second, _REALISATION_TOLERANCE)
    return deviation + grid.filter(fill, model.gain())


def build_model(
    image: Array,
    hurst: ArrayLike,
    amplitude: ArrayLike,
    noise: ArrayLike,
    mask: ArrayLike | None,
    psf: ArrayLike | None,
    aliased: bool,
    open_borders: bool,
) -> Model:
    if image.ndim != 2 or (mask is not None and jnp.shape(mask) != image.shape):
        raise InputError(f"Expected one image (y, x), and a mask of its shape if any; the image is {image.shape}.")
    missing = None if mask is None else jnp.asarray(mask, bool)
    grid = Grid(image.shape, image.dtype, periodic=False)
    if open_borders or psf is not None:
        # Cosines do not diagonalise a lopsided blur. A periodic canvas does, and a gap of missing data unwraps it.
        # A smooth field needs more room to join its opposite borders.
        gaps = np.maximum(np.array(image.shape) // (2 if open_borders else 8), _LEAST_GAP)
        sides = image.shape + np.maximum(gaps, 0 if psf is None else 2 * np.array(jnp.shape(psf)))
        grid = Grid(tuple(next_fast_len(int(side), True) for side in sides), image.dtype)
        inside = False if missing is None else missing
        missing = jnp.ones(grid.shape, bool).at[: image.shape[0], : image.shape[1]].set(inside)
        missing = jax.lax.optimization_barrier(missing)  # XLA is slow to fold constants as large as an image
    blur = jnp.ones((), image.dtype) if psf is None else grid.transfer(as_float(psf))
    return Model(grid, blur, density(grid, hurst, aliased), jnp.asarray(noise / amplitude, image.dtype) ** 2, missing)


def _without_plane(image: Array, model: Model, psf: ArrayLike | None) -> tuple[Array, Array]:
    """The data less their least-squares plane, and the plane that the blur turns into that one, on the canvas."""
    data, weight = model.on_canvas(image), jax.lax.optimization_barrier(model.on_canvas(jnp.ones_like(image)))

    def mean(values: Array) -> Array:
        return (weight * values).sum() / weight.sum()

    rows, columns = jax.lax.optimization_barrier([jnp.arange(side, dtype=image.dtype) for side in model.grid.shape])
    ramps = [ramp - mean(ramp) for ramp in (rows[:, None], columns)]
    level = mean(data)
    gram = jnp.array([[mean(first * second) for second in ramps] for first in ramps])
    slopes = (jnp.linalg.pinv(gram) * jnp.array([mean(ramp * (data - level)) for ramp in ramps])).sum(-1)
    plane = level + slopes[0] * ramps[0] + slopes[1] * ramps[1]
    data = weight * (data - plane)
    if psf is not None:
        kernel = as_float(psf).astype(image.dtype)
        for axis, size in enumerate(kernel.shape):
            plane += slopes[axis] * jnp.average(jnp.arange(size) - size // 2, weights=kernel.sum(1 - axis))
    return data, plane


# Missing values of a Gaussian field whose precision Q is a filter: their most likely values, and random ones


_MOST_STEPS = 2000
_TOLERANCE = 1e-6  # of the gradient, whose components start near 1
_DRAW_TOLERANCE = 0.02  # far below the sampling error of the draws
_REALISATION_TOLERANCE = 1e-3  # for a draw that is looked at by itself
_MEMORY = 3  # on a quadratic, more hardly saves a step


class Holes(NamedTuple):
    missing: Array
    grid: Grid
    precision: Array
    weights: list[Array]

    @classmethod
    def of(cls, missing: Array, grid: Grid, precision: Array) -> "Holes":
        return cls(missing, grid, precision, _level_weights(grid, jax.lax.stop_gradient(precision), missing))

    def fill(self, data: Array) -> tuple[Array, Array]:
        """`data`, with the values in the holes that minimise dataᵀ Q data; and whether they do."""
        fill, converged = jax.lax.custom_linear_solve(
            lambda fill: self._curvature(self.missing * fill),
            -self._curvature(data),
            self._solve,
            symmetric=True,
            has_aux=True,
        )
        return data + fill, converged

    def random_fill(self, key: PRNGKeyArray, tolerance: float = _DRAW_TOLERANCE) -> Array:
        """A draw of the missing values less their mean: Q_holes⁻¹ applied to noise of covariance Q_holes."""
        force = self.grid.filter(jax.random.normal(key, self.grid.shape, self.grid.dtype), jnp.sqrt(self.precision))
        collect = jax.linear_transpose(self._expand, self._zeros())
        coefficients, _ = cg(
            lambda coefficients: collect(self._curvature(self._expand(coefficients)))[0],
            collect(force)[0],
            tol=tolerance,
            maxiter=_MOST_STEPS,
        )
        return self._expand(coefficients)

    def _solve(self, curvature: Callable[[Array], Array], force: Array) -> tuple[Array, Array]:
        size = abs(self.weights[0] * force).max()
        unit_force = force / jnp.where(size > 0, size, 1)

        @jax.custom_jvp
        def energy(fill: Array) -> Array:
            return (fill * (curvature(fill) / 2 - unit_force)).sum()

        @energy.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            # Q is symmetric, so one product gives the value and the gradient. Autodiff would take two.
            gradient = curvature(primals[0]) - unit_force
            return (primals[0] * (gradient - unit_force)).sum() / 2, (gradient * tangents[0]).sum()

        found = minimise(
            lambda coefficients: energy(self._expand(coefficients)),
            self._zeros(),
            max_steps=_MOST_STEPS,
            gradient_tolerance=_TOLERANCE,
            memory=_MEMORY,
        )
        return size * self._expand(found.position), found.outcome == Outcome.CONVERGED

    def _curvature(self, values: Array) -> Array:
        return self.missing * self.grid.filter(values, self.precision)

    def _expand(self, coefficients: Array) -> Array:
        return self.missing * _sum_levels(coefficients, self.weights, self.grid)

    def _zeros(self) -> Array:
        return jnp.zeros(sum(weight.size for weight in self.weights), self.grid.dtype)


# A multilevel preconditioner of the kind of Bramble, Pasciak and Xu. The values in the holes are a sum of B-splines
# of every width, each scaled by the inverse root of the objective's curvature along it. Wide holes then cost hardly
# more steps than narrow ones.


_COARSEST_SIDE = 8
_REFINEMENT = np.array([1, 5, 10, 10, 5, 1]) / 16  # a quartic B-spline as a sum of ones half as wide


def _level_weights(grid: Grid, precision: Array, missing: Array) -> list[Array]:
    """The scale of each B-spline, from the finest level to the coarsest. `precision` is the objective's spectrum."""
    depth = max(0, math.ceil(math.log2(max(grid.shape) / _COARSEST_SIDE)))
    widths = 2.0 ** jnp.arange(depth, dtype=precision.dtype)[:, None]
    # The power spectrum of each level's spline, along each axis.
    down, along = (jnp.cumprod(4 * jnp.cos(k.ravel() * widths / 2) ** 10, 0) for k in grid.frequencies())
    curvatures = (jnp.matmul(down, precision, precision="highest") * along).sum(1) / precision.size
    # A spline that reaches observed pixels is cut off there, which costs about as much as white noise would.
    cuts = precision.mean() * down.mean(1) * along.mean(1)
    weights, observed = [missing * precision.mean() ** -0.5], 1 - missing.astype(precision.dtype)
    for level in range(depth):
        observed = _padded(observed, (2, 3), grid)
        for axis in (0, 1):
            observed = _convolve(observed, axis, stride=2) / 2
        weights.append(jax.lax.rsqrt(curvatures[level] + cuts[level] * observed**2))
    return weights


def _sum_levels(coefficients: Array, weights: list[Array], grid: Grid) -> Array:
    """The image of a flat vector that holds the coefficients of every level."""
    levels = jnp.split(coefficients, np.cumsum([weight.size for weight in weights])[:-1])
    total, *finer = (
        weight * level.reshape(weight.shape) for weight, level in zip(weights[::-1], levels[::-1], strict=True)
    )
    for level in finer:
        total = _padded(total, (1, 1), grid)
        for axis in (1, 0):
            total = _convolve(total, axis, dilation=2, padding=(1, 1 - level.shape[axis] % 2))
        total += level
    return total


def _padded(values: Array, widths: tuple[int, int], grid: Grid) -> Array:
    return jnp.pad(values, widths, "wrap" if grid.periodic else "edge")


def _convolve(values: Array, axis: int, stride: int = 1, dilation: int = 1, padding: tuple[int, int] = (0, 0)) -> Array:
    """XLA compiles and runs this several times faster than the same sum of slices."""
    order = 1 if axis == 0 else -1
    kernel = jnp.asarray(_REFINEMENT, values.dtype).reshape(1, 1, *(-1, 1)[::order])
    return jax.lax.conv_general_dilated(
        values[None, None],
        kernel,
        (stride, 1)[::order],
        (padding, (0, 0))[::order],
        (dilation, 1)[::order],
        precision="highest",
    )[0, 0]
