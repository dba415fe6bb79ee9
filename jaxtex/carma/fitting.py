"""`fit`, from pixels to roots in pure JAX, for orders up to (2, 1). The verbs stand on the same steps."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxtex.carma import cosines, newton
from jaxtex.carma.lags import SMALLEST_SIDE
from jaxtex.carma.model import step_pair
from jaxtex.carma.optimum import Optimum, Residuals, describe, inverse_root, residual_checks, whiteness
from jaxtex.carma.parameters import Layout, checked_orders
from jaxtex.carma.reduction import Standardised, standardise_each
from jaxtex.data import arguments
from jaxtex.data.devices import devices
from jaxtex.data.status import Status
from jaxtex.engine.programs import program
from jaxtex.errors import InputError

_AGREEMENT = 0.02  # in ln L, between the cosines and the residuals
_RIDGE = 0.01  # on the Hessian, so that a flat direction has a finite derivative


class Fit(NamedTuple):
    """The variables of `estimate`. The axis is y, then x."""

    pole_real: Float[Array, "*batch axis pole"]
    pole_imag: Float[Array, "*batch axis pole"]
    zero_real: Float[Array, "*batch axis zero"]
    zero_imag: Float[Array, "*batch axis zero"]
    pole_real_sd: Float[Array, "*batch axis pole"]
    pole_imag_sd: Float[Array, "*batch axis pole"]
    zero_real_sd: Float[Array, "*batch axis zero"]
    zero_imag_sd: Float[Array, "*batch axis zero"]
    alias_imag: Float[Array, "*batch axis pole"]
    intensity: Float[Array, "*batch"]
    intensity_sd: Float[Array, "*batch"]
    mean: Float[Array, "*batch"]
    log_likelihood: Float[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


class Found(NamedTuple):
    """Where the search ended, for each image."""

    point: Any
    value: Any
    derivatives: Any  # as in `newton.Local`
    log_determinant: Any  # this and the rest come from the residuals, and so confirm `value` by another route
    intensity: Any
    correlations: Any
    largest: Any
    clustering: Any


def fit(images: ArrayLike, *, step: Any = 1.0, order: Any = (2, 1), aperture: bool = False) -> Fit:
    """The maximum-likelihood fit of `estimate` as a pure JAX function, for `jit`, `vmap` and `grad`, in float32 too.

    The optimum θ of L is differentiated implicitly, dθ = −(∂²ln L/∂θ²)⁻¹ ∂(∂ln L/∂θ)/∂f df, to first order. The roots,
    `alias_imag`, `intensity`, `mean` and `log_likelihood` have gradients in the pixels f. The standard errors and
    `p_value` count as constants, and so does a coefficient that lies on its bound.

    Args:
        images: Shaped `(..., y, x)`. One that is flat or has missing pixels gets NaN, its flag, and a gradient of 0.
        step: The distance between pixel centres, as one number or as (y, x).
        order: (1, 0), (2, 0) or (2, 1); or one of these for y and one for x.
        aperture: Pixels are means over their area, not point samples.

    Returns:
        A named tuple with the variables of `estimate`. Where it has the flag `fit_unfinished`, `estimate` goes on with
        a slower search.

    >>> import jax
    >>> from jaxtex import carma
    >>> axis = carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1])
    >>> image = carma.simulate(carma.Model(axis, axis), 64)
    >>> frequency, gradient = jax.value_and_grad(lambda pixels: carma.fit(pixels).pole_imag[1, 0])(image)
    >>> print(f"{frequency:.1f}", gradient.shape)
    1.0 (64, 64)
    """
    layout = Layout(checked_orders(order), arguments.switch("aperture", aperture))
    if layout.root_counts["pole"] > 2:
        raise InputError(f"fit takes orders up to (2, 1); got {order!r}. carma.estimate takes any.")
    pixels = jnp.asarray(images)
    if pixels.ndim < 2 or min(pixels.shape[-2:]) < SMALLEST_SIDE or jnp.iscomplexobj(pixels):
        raise InputError(
            f"Expected real images (..., y, x) with {SMALLEST_SIDE} pixels or more along each side; "
            f"got {pixels.dtype}{pixels.shape}."
        )
    return _fit(pixels, step_pair(step), layout)


@program("layout")
def _fit(pixels: Array, steps: Any, layout: Layout) -> Fit:
    batch, shape = pixels.shape[:-2], pixels.shape[-2:]
    flat = pixels.reshape(-1, *shape)
    with jax.default_matmul_precision("highest"):
        images = standardise_each(flat, jnp.broadcast_to(jnp.array(shape), (len(flat), 2)))
        found = _following(layout, images, find(jax.lax.stop_gradient(images), layout))
        optima, status = settle(found, images, layout)
        values = describe(optima, layout, images._replace(status=status), steps, layout)
    dtype = pixels.dtype if pixels.dtype == jnp.float32 else float
    values = {name: value if name == "status" else value.astype(dtype) for name, value in values.items()}
    return Fit(**{name: value.reshape(batch + value.shape[1:]) for name, value in values.items()})


def accelerated() -> bool:
    return devices()[0].platform != "cpu"


def find(images: Standardised, layout: Layout, near: Any = None) -> Found:
    """Search for the optimum of each image of a chunk, or only descend from the points `near` it. The images share
    one extent."""
    given = images.pixels, images.extent[0], images.status == 0, newton.box_of(layout), newton.dictionary(layout)
    return find_optima(*given, layout.aperture, accelerated(), near)


@program("aperture", "side_by_side")
def find_optima(
    images: Float[Array, "chunk y x"],
    extent: Int[Array, "2"],
    usable: Array,
    box: newton.Box,
    words: newton.Dictionary,
    aperture: bool,
    side_by_side: bool,
    near: Float[Array, "chunk 2 3"] | None = None,
) -> Found:
    """An accelerator fits the images side by side. A CPU is faster in turn, since then no image waits for another."""
    scoring, count = newton.scoring(words, images.shape[1:], extent), extent.prod()

    def one(image: Array, transformed: cosines.Cosines, usable: Array, near: Array | None) -> Found:
        if near is None:
            starts, excess = newton.ranked_starts(transformed.squares, scoring)
        else:
            starts, excess = near[:, None], jnp.zeros((2, 1))
        examine = partial(newton.examine, image=transformed, extent=extent, box=box, aperture=aperture)
        best = newton.best_optimum(examine, starts, jnp.where(usable, excess, np.inf), box, extent)
        y, x = cosines.recursions(newton.models_at(best.point, box.free, aperture))
        partly, along_y = cosines.whiten_columns(y, image, extent[0])
        residuals, along_x = cosines.whiten_columns(x, partly, extent[1])
        intensity = (residuals * residuals).sum() / count
        checks = residual_checks(residuals[None], intensity, extent)
        return Found(*best, extent[1] * along_y + extent[0] * along_x, intensity, *checks)

    # A short chunk repeats its last image, which needs no second search.
    fresh = jnp.append(True, (images[1:] != images[:-1]).any((1, 2)))
    each = images, jax.vmap(partial(cosines.transform, extent=extent))(images), usable & fresh, near
    found = jax.vmap(one)(*each) if side_by_side else jax.lax.map(lambda item: one(*item), each)
    return jax.tree.map(lambda leaf: leaf[jax.lax.cummax(fresh * jnp.arange(len(images)))], found)


def settle(found: Found, images: Standardised, layout: Layout) -> tuple[Optimum, Any]:
    """The optima, in NumPy or JAX, and the status of the images: one for which no model has a likelihood is flat.

    An optimum that the second formula for the likelihood does not confirm is infinitely far from finished.
    """
    numbers, box = found.value.__array_namespace__(), newton.box_of(layout)
    count = images.extent.prod(-1).astype(found.value.dtype)
    with np.errstate(all="ignore"):  # a degenerate image can leave nothing to explain
        value = (count * numbers.log(found.intensity) + found.log_determinant) / 2
        agrees = abs(value - found.value) < _AGREEMENT + newton.rounding(count, value.dtype)
        confirmed = agrees & numbers.isfinite(found.derivatives).all((1, 2))
        derivatives = numbers.where(confirmed[:, None, None], found.derivatives, 0)
        point, _, directions = _on_bounds(found.point.reshape(-1, 6), derivatives, box)
        remaining = numbers.sqrt(((derivatives[:, :1] @ directions) ** 2).sum((1, 2)))
        vector, hessian, slopes, scale = newton.in_layout(point, derivatives, layout)
        log_likelihood, p_value = -value - count / 2 * (np.log(2 * np.pi) + 1), whiteness(found.correlations, count)
    residuals, remaining = (
        Residuals(log_likelihood, count, p_value, *found[-2:], 0 * count, 0 * count),
        numbers.where(confirmed, remaining, np.inf),
    )
    status = numbers.where((images.status == 0) & ~numbers.isfinite(value), Status.FLAT.value, images.status)
    return Optimum(vector, found.intensity * scale, 0 * count, hessian, slopes, remaining, residuals), status


def _on_bounds(point: Any, derivatives: Any, box: newton.Box) -> tuple[Any, Any, Any]:
    """Put on its bound what the steps, which slow down before one, have left beside it. Also returns which numbers can
    still move, and the root of their covariance, which is the metric of the next step."""
    numbers, (low, high, free) = point.__array_namespace__(), (values.ravel() for values in box)
    gradient, hessian = derivatives[:, 0] * free, derivatives[:, 1:7]
    bound = numbers.where(gradient > 0, low, high)
    distance, pull = abs(bound - point), abs(gradient)
    held = (distance * abs(hessian.diagonal(0, 1, 2)) < pull) & (
        distance * numbers.maximum(pull, 1) < newton.BESIDE_BOUND
    )
    moves = free & (numbers.minimum(point - low, high - point) >= newton.BESIDE_BOUND)
    brake = numbers.where(moves, pull / numbers.maximum(distance, 1e-9) + 12 / (high - low) ** 2, 1)
    metric = inverse_root(hessian * moves[:, None] * moves[..., None] + np.eye(6) * brake[:, None]) * moves[..., None]
    return numbers.where(held, bound, point), free & ~held, metric


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following(layout: Layout, images: Standardised, found: Found) -> Found:
    """`found`, as the function of the pixels that keeps the gradient of the likelihood at 0."""
    return found


@_following.defjvp
def _follow(layout: Layout, primals: Any, tangents: Any) -> tuple[Found, Found]:
    (images, found), box = primals, newton.box_of(layout)
    extent, count = images.extent[0], images.extent[0].prod()
    sound = (images.status == 0) & jnp.isfinite(found.value) & jnp.isfinite(found.derivatives).all((1, 2))
    derivatives = jnp.where(sound[:, None, None], found.derivatives, 0)

    def at_optimum(point: Array, image: Array) -> newton.Local:
        return newton.examine(point, cosines.transform(image, extent), extent, box, layout.aperture)

    with jax.default_matmul_precision("highest"):
        change = jnp.where(sound[:, None, None], tangents[0].pixels, 0)
        pushed = jax.jvp(partial(jax.vmap(at_optimum), found.point), (images.pixels,), (change,))[1]
        moves = _on_bounds(found.point.reshape(-1, 6), derivatives, box)[1]
        hessian = (
            derivatives[:, 1:7] * moves[:, None] * moves[..., None] + np.eye(6) * jnp.where(moves, _RIDGE, 1)[:, None]
        )
        root = inverse_root(hessian) * moves[..., None]
        shift = -(pushed.derivatives[:, :1] @ root @ root.mT)[:, 0]
    along = (derivatives[:, 7] * shift).sum(1)  # of ln intensity; the determinant makes up for it in the likelihood
    return found, jax.tree.map(jnp.zeros_like, found)._replace(
        point=shift.reshape(found.point.shape),
        log_determinant=-count * along,
        intensity=found.intensity * (2 * pushed.value / count + along),
    )
