"""The likelihood of a model as a pure JAX function: exact, with white noise added, or by the paper's whitening."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtex.carma import lags
from jaxtex.carma.model import Axis, Model, check_model, is_traced, positive_number, step_pair
from jaxtex.carma.state_space import (
    System,
    Terms,
    autocovariance,
    exact_terms,
    in_pixels,
    kalman_gains,
    prediction_errors,
    product,
)
from jaxtex.data import arguments
from jaxtex.data.images import real_values
from jaxtex.errors import InputError

DEFAULT_MARGIN = 8  # rows and columns, in which the whitening filters start from rest
_EXPECTED_ERROR = 0.01  # in −2 ln L; the error for one image has about twice its square root as standard deviation
_SETTLED = 4 * lags.LAGS  # a filter that is not within the tolerance of its limit at LAGS has moved on by here

_NEWTON_STEPS = 40  # convergence is only linear for a zero near the unit circle


class Statistics(NamedTuple):
    """An image without its mean, and the sums of products that stand for it."""

    image: Float[Array, "y x"]
    sums: lags.LagSums


def statistics(image: ArrayLike) -> Statistics:
    """Remove the mean of `image` and reduce it once, so that `log_likelihood` costs the same at any size.

    >>> import jax
    >>> import numpy as np
    >>> from jaxtex import carma
    >>> with jax.enable_x64(True):  # in float32 the fast path seldom holds
    ...     stats = carma.statistics(np.random.default_rng(0).normal(5.0, size=(40, 48)))
    ...     print(abs(stats.image.mean()) < 1e-12)
    True
    """
    pixels = _checked_image(image)
    if min(pixels.shape) < lags.SMALLEST_SIDE:
        raise InputError(f"statistics needs {lags.SMALLEST_SIDE} pixels along each side; got shape {pixels.shape}.")
    return _reduce(pixels)


def log_likelihood(
    model: Model,
    image: ArrayLike | Statistics,
    *,
    step: Any = 1.0,
    method: str = "exact",
    aperture: bool = False,
    nugget: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    margin: int | None = None,
) -> Float[Array, ""]:
    """The Gaussian log density of one image (Bourquard et al. 2011, equations 13 and 14):

        −2 ln L = ln det Σ + f' Σ⁻¹ f + n ln 2π,    Σ = σ² Σ_y ⊗ Σ_x + τ² I

    Args:
        model: The texture. Traced values that make it unstable give −inf.
        image: Pixels `(y, x)`, with none missing; the result has their precision. Or their `statistics`, which is
            the fast path: it estimates its own error, and runs the exact filter when that is too large.
        step: The distance between pixel centres, as one number or as (y, x).
        method: "exact", or the paper's "whitening" approximation.
        aperture: Pixels are means over their area, not point samples.
        nugget: The variance τ² of white noise on the pixels. It makes the cost cubic in the side.
        mean: The mean of the texture, 0 by default. `statistics` has removed the image's own.
        margin: For "whitening", how many of the first rows and columns to leave out: 8 by default. 0 is equation (14)
            as printed, which is biased.

    >>> import numpy as np
    >>> from jaxtex import carma
    >>> unit_variance = carma.Model(y=carma.Axis([-0.5]), x=carma.Axis([-0.5]))
    >>> print(f"{carma.log_likelihood(unit_variance, np.zeros((1, 1))):.4f}")  # −ln(2π) / 2
    -0.9189
    """
    check_model(model)
    arguments.one_of("method", method, ("exact", "whitening"))
    if isinstance(image, Statistics):
        if mean is not None:
            raise InputError("statistics has removed the mean already. Pass the image itself to give a mean.")
        pixels, sums = image
    else:
        pixels, sums = _checked_image(image), None
    if mean is not None:
        pixels = pixels - (mean if is_traced(mean) else arguments.finite_number("mean", mean))
    if nugget is not None and not is_traced(nugget):
        nugget = positive_number("nugget", nugget, or_zero=True) or None
    margin = checked_margin(margin, method, pixels.shape, nugget is not None)
    if method == "whitening" and margin is None:
        margin = checked_margin(DEFAULT_MARGIN, method, pixels.shape, False)
    return _evaluate(model, pixels, sums, step_pair(step), nugget, arguments.switch("aperture", aperture), margin)


def checked_margin(margin: object, method: str, shape: tuple[int, ...], nugget: bool) -> int | None:
    if method == "whitening" and nugget:
        raise InputError("The whitening likelihood is separable, and a nugget is not. Use the exact likelihood.")
    if margin is None:
        return None
    if method != "whitening":
        raise InputError("margin applies to the whitening likelihood only. Choose that, or leave margin out.")
    return arguments.whole_number("margin", margin, minimum=0, maximum=min(shape) - 1)


def _checked_image(image: Any) -> Array:
    if not is_traced(image):
        image = real_values(image)
        if not np.isfinite(image).all():
            raise InputError("The image has missing or infinite pixels. Crop it to a complete rectangle.")
    pixels = jnp.asarray(image)
    if pixels.ndim != 2 or pixels.size == 0 or jnp.iscomplexobj(pixels):
        raise InputError(f"Expected one real image (y, x), got {pixels.dtype}{pixels.shape}. Use jax.vmap for a batch.")
    return pixels if pixels.dtype in (jnp.float32, jnp.float64) else pixels.astype(float)


@jax.jit
def _reduce(image: Array) -> Statistics:
    image = image - image.mean()
    return Statistics(image, lags.lag_sums(image))


@jax.jit(static_argnames=("aperture", "margin"))
def _evaluate(
    model: Model, image: Array, sums: lags.LagSums | None, steps: Any, nugget: Any, aperture: bool, margin: int | None
) -> Array:
    roots = jax.tree.leaves((model.y, model.x))
    valid = jnp.concatenate([values.real < 0 for values in roots]).all() & (model.intensity > 0)
    valid &= nugget is None or nugget >= 0

    def safe(axis: Axis) -> Axis:  # keeps gradients finite
        return jax.tree.map(lambda values: jnp.where(valid, values, -1), axis)

    model = Model(safe(model.y), safe(model.x), jnp.where(valid, model.intensity, 1))
    y, x, intensity = in_pixels(model, steps, aperture, image.dtype)
    if nugget is not None:
        ratio = (jnp.where(valid, nugget, 1) / intensity).astype(image.dtype)
        value = nugget_terms(y, x, ratio, image[None]).log_likelihood(intensity)
    elif margin is not None:
        value = whitening_terms(y, x, image, margin).log_likelihood(intensity)
    else:
        value = _exact(y, x, intensity, image) if sums is None else _fast_or_exact(y, x, intensity, image, sums)
    return jnp.where(valid, value, -jnp.inf)


def _exact(y: System, x: System, intensity: Array, image: Array) -> Array:
    return exact_terms(y, x, image).log_likelihood(intensity)


def _fast_or_exact(y: System, x: System, intensity: Array, image: Array, sums: lags.LagSums) -> Array:
    weights, logs = lags.predictors(y, x)
    fixed = jax.lax.stop_gradient((y, x))
    limits = jnp.stack([jnp.log(kalman_gains(system, _SETTLED)[1][-1]) for system in fixed])
    error = sums.pixel_count * jnp.abs(logs[:, -1] - limits).sum() + lags.rounding_error(weights, sums) / intensity
    fast = lags.lag_terms(weights, logs, sums).log_likelihood(intensity)
    # Without the checkpoint, the fast branch would fill the other's gradient buffers, which are as large as the image.
    return jax.lax.cond(error < _EXPECTED_ERROR, lambda *_: fast, jax.checkpoint(_exact), y, x, intensity, image)


class Arma(NamedTuple):
    """The sampled axis as a discrete ARMA process. Its whitening filter is α(z) / (σ_d β(z))."""

    alpha: Float[Array, " state+1"]
    beta: Float[Array, " state+1"]
    innovation_variance: Float[Array, ""]


def discrete_arma(system: System) -> Arma:
    size = len(system.readout)
    identity = jnp.eye(size, dtype=system.readout.dtype)
    alpha, adjugate, taps = [identity[0, 0]], identity, []
    for degree in range(1, size + 1):  # Faddeev-LeVerrier
        taps.append((system.readout[:, None] * adjugate).sum(0))
        adjugate = product(system.transition, adjugate)
        alpha.append(-jnp.trace(adjugate) / degree)
        adjugate = adjugate + alpha[-1] * identity
    moving_average = product(product(jnp.stack(taps), system.noise), jnp.stack(taps).T)
    factor = _minimum_phase(jnp.stack([jnp.trace(moving_average, lag) for lag in range(size)]))
    return Arma(jnp.stack(alpha), jnp.pad(factor / factor[0], (0, 1)), factor[0] ** 2)


def kappa(arma: Arma) -> Float[Array, ""]:
    """Szegő's constant Σ n c_n², over the cepstrum c_n, in closed form."""
    poles, zeros = _companion(arma.alpha), _companion(arma.beta)
    products = jnp.stack([jnp.kron(poles, poles), jnp.kron(zeros, zeros), jnp.kron(poles, zeros)])
    logs = jnp.linalg.slogdet(jnp.eye(products.shape[-1], dtype=products.dtype) - products)[1]
    return 2 * logs[2] - logs[0] - logs[1]


def whitening_terms(y: System, x: System, image: Array, margin: Array | int) -> Terms:
    """Equation (14) when `margin` is 0. Otherwise its first rows and columns are left out, and κ with them."""
    height, width = image.shape
    count = (height - margin) * (width - margin)
    log_determinant = jnp.zeros((), image.dtype)
    for system in (y, x):
        arma, (length, lines) = discrete_arma(system), image.shape
        gains = jnp.broadcast_to((arma.beta - arma.alpha)[1:], (length, len(system.readout)))
        errors = prediction_errors(_companion(arma.alpha), jnp.zeros_like(gains[0]).at[0].set(1), gains, image)
        image = (errors * ((jnp.arange(length) >= margin) * arma.innovation_variance**-0.5)[:, None]).T
        log_determinant += count * jnp.log(arma.innovation_variance) + (margin == 0) * lines * kappa(arma)
    return Terms(log_determinant, (image**2).sum(), count)


def _companion(coefficients: Array) -> Array:
    return jnp.eye(len(coefficients) - 1, k=1, dtype=coefficients.dtype).at[:, 0].set(-coefficients[1:])


def _minimum_phase(covariances: Array) -> Array:
    """τ with Σ_j τ_j τ_{j+k} = γ_k, by Wilson's Newton method. Only its last steps need to be differentiated."""
    size = len(covariances)
    rows, columns = jnp.arange(size)[:, None], jnp.arange(size)

    def improve(factor: Array, target: Array, steps: int) -> Array:
        def newton(factor: Array, _: None) -> tuple[Array, None]:
            padded = jnp.pad(factor, (0, size))  # negative indices land in the padding too
            return factor / 2 + jnp.linalg.solve(padded[columns + rows] + padded[columns - rows], target), None

        return jax.lax.scan(newton, factor, length=steps)[0]

    fixed = jax.lax.stop_gradient(covariances)
    return improve(improve(jnp.zeros_like(fixed).at[0].set(fixed[0] ** 0.5), fixed, _NEWTON_STEPS), covariances, 2)


def nugget_terms(y: System, x: System, ratio: Array, tiles: Float[Array, "tile y x"]) -> Terms:
    """`ratio` is τ²/σ². The tiles count as independent images. The cost is cubic in their side."""
    log_determinant, quadratic = _terms(*_covariances(y, x, tiles), ratio, tiles)
    return Terms(log_determinant, quadratic, tiles.size)


def whiten_with_nugget(y: System, x: System, ratio: Array, tiles: Array) -> tuple[Array, Array]:
    """As `kalman.whiten`, but with the symmetric square root of the covariance."""
    (_, rows), (_, columns), variances, rotated = _diagonalise(*_covariances(y, x, tiles), ratio, tiles)
    return _contract("ia,tab,jb->tij", rows, rotated * variances**-0.5, columns), len(tiles) * jnp.log(variances)


def _contract(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def _covariances(y: System, x: System, tiles: Array) -> tuple[Array, Array]:
    return autocovariance(y, tiles.shape[1]), autocovariance(x, tiles.shape[2])


def _diagonalise(along_y: Array, along_x: Array, ratio: Array, tiles: Array) -> tuple[Any, Any, Array, Array]:
    def eigen(covariances: Array) -> tuple[Array, Array]:
        lags = jnp.arange(len(covariances))
        values, vectors = jnp.linalg.eigh(covariances[jnp.abs(lags[:, None] - lags)], symmetrize_input=False)
        return jnp.maximum(values, 0), vectors

    y, x = eigen(along_y), eigen(along_x)
    return y, x, jnp.outer(y[0], x[0]) + ratio, _contract("ia,tij,jb->tab", y[1], tiles, x[1])


@jax.custom_jvp
def _terms(along_y: Array, along_x: Array, ratio: Array, tiles: Array) -> tuple[Array, Array]:
    _, _, variances, rotated = _diagonalise(along_y, along_x, ratio, tiles)
    return len(tiles) * jnp.log(variances).sum(), (rotated**2 / variances).sum()


def _terms_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """In closed form: the derivative of `eigh` itself is infinite where two eigenvalues meet."""
    y, x, variances, rotated = _diagonalise(*primals)
    solved, count = rotated / variances, len(rotated)
    changes = [jnp.zeros((), rotated.dtype)] * 2

    def add(tangent: Array, of_determinant: Array | int, of_quadratic: Array) -> None:
        changes[0] += (tangent * of_determinant).sum()
        changes[1] += (tangent * of_quadratic).sum()

    moving = [not isinstance(tangent, jax.custom_derivatives.SymbolicZero) for tangent in tangents]
    for index, (own, other, inverse, lines) in enumerate(
        [(y, x, 1 / variances, solved), (x, y, 1 / variances.T, solved.mT)]
    ):
        if moving[index]:
            traces = count * (inverse * other[0]).sum(1)
            spread = _contract("ia,tab->itb", own[1], lines * other[0] ** 0.5).reshape(len(own[1]), -1)
            add(tangents[index], _lag_products(own[1] * traces**0.5), -_lag_products(spread))
    if moving[2]:
        add(tangents[2], count * (1 / variances).sum(), -(solved**2).sum())
    if moving[3]:
        add(tangents[3], 0, 2 * _contract("ia,tab,jb->tij", y[1], solved, x[1]))
    return (count * jnp.log(variances).sum(), (rotated * solved).sum()), (changes[0], changes[1])


_terms.defjvp(_terms_jvp, symbolic_zeros=True)


def _lag_products(factor: Array) -> Array:
    """The sums of `factor @ factor.T` over the entries at each distance from the diagonal."""
    lags = jnp.arange(len(factor))
    products = _contract("ia,ja->ij", factor, factor)
    return jnp.zeros(len(factor), factor.dtype).at[jnp.abs(lags[:, None] - lags)].add(products)
