"""From an optimum to the variables of a result: roots, standard errors, and the flags that say when those do not hold.

Both searches end here. The arithmetic follows its input, NumPy or JAX, for one image or several.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.carma.aliasing import lowest_aliases
from jaxtex.carma.parameters import Layout
from jaxtex.carma.reduction import Standardised
from jaxtex.carma.state_space import log_unit_ratio
from jaxtex.data.status import Status
from jaxtex.engine.products import first_axis_sum

# One lag of each opposite pair: a small square, and further along the axes, where a separable model acts.
TESTED_LAGS = np.array(
    [(y, x) for y in range(8) for x in range(-3, 8) if (y, x) > (0, 0) and (max(y, abs(x)) <= 3 or y * x == 0)],
    np.int32,
).T
_LEVEL = 1e-3  # of the test for whiteness: one sound fit in a thousand is flagged
_SPIKE = 7  # standard deviations, which no Gaussian image reaches
_MOST_CLUSTERING, _CLUSTERING_BY_CHANCE = 1.3, 8  # error bars are then 14% too short; chance falls with the root
_EXPECTED_ERROR, _ACTUAL_ERROR = 0.02, 0.5  # in −2 ln L

_LARGEST_RELATIVE_ERROR = 0.5  # of a root; with more, no normal law describes it
_NEAR_NYQUIST = 0.9 * np.pi  # there a pole and its mirror image overlap
_AT_BOUND = 1e-3  # in the logarithm of a coefficient
UNFINISHED = 0.5  # standard errors left to the optimum


class Residuals(NamedTuple):
    """Numbers for one image, or arrays for several."""

    log_likelihood: Any
    pixel_count: Any
    p_value: Any  # of the portmanteau test for whiteness
    largest: Any  # squared, in units of the variance
    clustering: Any  # the mean product of neighbouring squares: the factor by which variances of estimates grow
    expected_lag_error: Any
    lag_error: Any

    @property
    def confirms_lag_sums(self) -> bool:
        return self.expected_lag_error < _EXPECTED_ERROR and self.lag_error < _ACTUAL_ERROR

    @property
    def flags(self) -> dict[Status, Any]:
        root = self.pixel_count**0.5
        return {
            Status.NOT_WHITE: (self.p_value >= _LEVEL) ^ True,
            # It alone moves the variance by two errors.
            Status.OUTLIER: (self.largest > _SPIKE**2) & (self.largest > 3 * root),
            Status.POOR_FIT: self.clustering > _MOST_CLUSTERING + _CLUSTERING_BY_CHANCE / root,
        }

    @property
    def status(self) -> Status:
        return Status(sum(flag for flag, raised in self.flags.items() if raised))


def whiteness(correlations: Any, count: Any) -> Any:
    """The p-value. The tail of χ² is a finite sum for an even number of lags, and SciPy is slow to import."""
    numbers, powers = correlations.__array_namespace__(), range(correlations.shape[-1] // 2)
    half = (count * (correlations**2).sum(-1) / 2)[..., None]
    logs = numbers.log(half) * np.array(powers, float) - np.array([math.lgamma(power + 1) for power in powers])
    return numbers.minimum(numbers.exp(logs - half).sum(-1), 1)


def residual_checks(residuals: Array, variance: Array, extent: Any) -> tuple[Array, Array, Array]:
    """Over (tile, y, x), with zeros beyond `extent`. The circular correlations at the tested lags, then `largest` and
    `clustering` of `Residuals`."""
    (tiles, rows, columns), (height, width) = residuals.shape, extent
    first, last = int(TESTED_LAGS.min()), int(TESTED_LAGS.max())
    wrapped = residuals[:, jnp.arange(first, rows + last) % height][..., jnp.arange(first, columns + last) % width]

    def product(lag: Array) -> Array:
        shifted = jax.lax.dynamic_slice(wrapped, (0 * lag[0], *lag), residuals.shape)
        return first_axis_sum((residuals * shifted).reshape(-1, columns)).sum()

    squares = residuals**2 / variance
    down, across = (squares[:, 1:] * squares[:, :-1]).sum(), (squares[..., 1:] * squares[..., :-1]).sum()
    clustering = (down / ((height - 1) * width) + across / (height * (width - 1))) / (2 * tiles)
    return jax.lax.map(product, TESTED_LAGS.T - first) / (variance * tiles * height * width), squares.max(), clustering


class Optimum(NamedTuple):
    """What a search found for a standardised image, in pixel units. With a leading axis, for several."""

    vector: Any
    intensity: Any
    nugget: Any
    hessian: Any  # of −ln L, over the free entries
    slopes: Any  # of ln intensity and ln nugget
    remaining: Any  # standard errors to the true optimum
    residuals: Residuals


def describe(optimum: Optimum, layout: Layout, image: Standardised, steps: Any, widest: Layout) -> dict[str, Any]:
    """The variables of a result, which are NaN for an image with a status. `widest` differs from `layout` when the
    order was chosen."""
    numbers = optimum.vector.__array_namespace__()
    fixed = optimum if numbers is np else jax.lax.stop_gradient(optimum)
    with np.errstate(all="ignore"):  # idle slots, and unusable images
        roots, residuals = layout.roots(optimum.vector, numbers), optimum.residuals
        real_errors, imaginary_errors, relative_errors = standard_errors(fixed, layout)
        levels = level_values(optimum.intensity, optimum.nugget, image.scale, steps, layout, numbers)
        level_errors = level_values(fixed.intensity, fixed.nugget, image.scale, steps, layout, numbers)
        representable = (np.finfo(roots.dtype).tiny < levels["intensity"]) & (levels["intensity"] < np.inf)
        aliases = lowest_aliases(roots, layout)[..., : widest.root_counts["pole"]]
        values = {
            **root_values(roots.real, roots.imag, steps, widest),
            **root_values(real_errors, imaginary_errors, steps, widest, "_sd"),
            "alias_imag": aliases / numbers.asarray(steps)[:, None],
            **levels,
            **{f"{name}_sd": level * relative_errors[..., at] for at, (name, level) in enumerate(level_errors.items())},
            "mean": image.mean,
            "log_likelihood": residuals.log_likelihood - residuals.pixel_count * numbers.log(image.scale),
            "p_value": residuals.p_value,
        }
        flags = quality(fixed, layout, real_errors) | Status.AT_BOUND.value * ~representable
    usable = image.status == 0
    for name, value in values.items():
        values[name] = numbers.where(
            usable.reshape(usable.shape + (1,) * (np.ndim(value) - usable.ndim)), value, np.nan
        )
    return {**values, "status": numbers.where(usable, flags, image.status).astype(np.int32)}


def root_values(real: Any, imaginary: Any, steps: Any, layout: Layout, ending: str = "") -> dict[str, Any]:
    """Name the parts of `Layout.roots`, and take them from pixels to the unit of `steps`."""
    lengths = real.__array_namespace__().asarray(steps)[:, None]
    return {
        f"{kind}_{part}{ending}": values[..., index, :count] / lengths + 0.0  # and no −0
        for index, (kind, count) in enumerate(layout.root_counts.items())
        for part, values in (("real", real), ("imag", imaginary))
    }


def level_values(intensity: Any, nugget: Any, scale: Any, steps: Any, layout: Layout, numbers: Any) -> dict[str, Any]:
    """From a standardised image in pixels to the image itself in the unit of `steps`."""
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        logs = {"intensity": numbers.log(intensity) - log_unit_ratio(layout.orders, steps, numbers)}
        logs |= {"nugget": numbers.log(nugget)} if layout.nugget else {}
        return {name: numbers.exp(value + 2 * numbers.log(scale)) for name, value in logs.items()}


def inverse_root(precision: Any) -> Any:
    """B with B B' the inverse of `precision`. Negative curvature counts by its size."""
    numbers = precision.__array_namespace__()
    values, vectors = numbers.linalg.eigh(precision)
    return vectors / numbers.sqrt(numbers.maximum(abs(values), 1e-12))[..., None, :]


def standard_errors(optimum: Optimum, layout: Layout) -> tuple[Any, Any, Any]:
    """Of the real and the imaginary parts of the roots, and of ln intensity and ln nugget.

    The roots are moved by one standard error along each principal direction. Their derivative would do no better,
    and is infinite at a repeated root. A root that the data leave open gets infinity.
    """
    # A flat direction is as uncertain as its range is wide.
    vector, flat = optimum.vector, np.diag(12 / np.ptp(layout.bounds, axis=0)[layout.free] ** 2)
    numbers, directions = vector.__array_namespace__(), inverse_root(optimum.hessian + flat)
    moves = numbers.clip(numbers.moveaxis(directions, -1, 0), -20, 20) @ np.eye(len(layout.free))[layout.free]
    roots, moved = layout.roots(vector, numbers), layout.roots(vector + numbers.concatenate([moves, -moves]), numbers)

    def spread(changes: Any) -> Any:
        return numbers.sqrt((changes**2).sum(0) / 2)

    open_ended = spread(numbers.log(abs(moved) / abs(roots))) > _LARGEST_RELATIVE_ERROR
    real, imaginary = (numbers.where(open_ended, np.inf, spread(part(moved - roots))) for part in (np.real, np.imag))
    variances = ((optimum.slopes @ directions) ** 2).sum(-1)
    return real, imaginary, numbers.sqrt(variances + 2 / numbers.asarray(optimum.residuals.pixel_count)[..., None])


def quality(optimum: Optimum, layout: Layout, root_errors: Any) -> Any:
    # A zero at the far end is no zero at all. It changes no other number, and its own standard error is infinite.
    counted = np.stack([layout.free, layout.free & np.append(np.indices(layout.slots.shape)[1] == 0, True)])
    roots = layout.roots(optimum.vector, optimum.vector.__array_namespace__())
    flags = {
        Status.AT_BOUND: ((abs(optimum.vector[..., None, :] - layout.bounds) < _AT_BOUND) & counted).any((-2, -1)),
        Status.NOT_IDENTIFIABLE: (root_errors == np.inf).any((-3, -2, -1)),
        Status.NEAR_NYQUIST: (roots[..., 0, :].imag > _NEAR_NYQUIST).any((-2, -1)),
        Status.FIT_UNFINISHED: optimum.remaining > UNFINISHED,
        **optimum.residuals.flags,
    }
    return sum(flag.value * raised for flag, raised in flags.items())
