"""The exact likelihood of an order up to (2, 1) in closed form, by two routes that check each other.

An axis has the continuous spectrum (level + slope ω²) / |(iω)² + u iω + v|², and its pixels are a discrete ARMA process
with the spectrum B / A. With γ their covariance and α the filter (1, α₁, α₂) that removes the poles, φ = α * γ vanishes
beyond lag 2, and at lag 2 without an aperture. Slow poles make γ huge and nearly constant, so every formula is arranged
to use its differences.

Mirrored borders would make the inverse covariance of an axis diagonal in the cosine basis, namely A / B. The true
borders change two samples at each end, which adds a term of rank two among the even cosines, and one among the odd. So
many models cost a few matrix products, and all pairs of one for y and one for x little more. A recursion over the
pixels gives the residuals.

An image may be padded with zeros beyond its `extent`, which is traced, so that one program serves many sizes. Every
formula in the model is analytic, and holds for complex parameters too.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# The inverse Laplace transform at t = 1, by the midpoint rule on a parabola around every pole below the Nyquist
# frequency. Unlike sums of exponentials, it has no special case for slow, repeated or complex poles.
_APEX, _SPACING, _COUNT = 6.0, 0.095, 24  # for an error near that of rounding
_ROOTS = 1 + 1j * _SPACING * (np.arange(_COUNT) + 0.5)
_NODES = _APEX * _ROOTS**2
_WEIGHTS = 2 / np.pi * _SPACING * _APEX * _ROOTS * np.exp(_NODES) / _NODES ** np.arange(4)[:, None]
_LONGEST_PRODUCT = 256  # pixels; a longer line is transformed faster by FFT
_LINES_AT_ONCE = 64


class Sampled(NamedTuple):
    gain: Any  # 1 + α₁ + α₂
    decay: Any  # α₂
    loss: Any  # 1 − α₂
    variance: Any  # γ(0)
    fall: Any  # γ(0) − γ(1)
    first: Any  # φ(1)
    second: Any  # φ(2)
    power: Any  # the spectrum of α * pixels at frequency 0

    @property
    def polynomials(self) -> tuple[tuple[Any, Any, Any], tuple[Any, Any, Any]]:
        """The spectrum of the pixels is B / A. These are A and B, in rising powers of 2 − 2 cos ω."""
        gain, decay, loss, _, _, first, second, power = self
        return (
            (gain * gain, loss * loss - gain * (1 + decay), decay),
            (power, -first - (gain + loss + 2) * second, second),
        )


def sample_axis(u: Any, v: Any, level: Any, slope: Any, aperture: bool) -> Sampled:
    numbers = u.__array_namespace__()
    real = (_NODES**2).real + u[..., None] * _NODES.real + v[..., None]
    imaginary = (_NODES**2).imag + u[..., None] * _NODES.imag
    weights = _WEIGHTS[: 4 if aperture else 2]
    parts = numbers.stack([real, imaginary], -2) / (real * real + imaginary * imaginary)[..., None, :]
    # The impulse response at one pixel, and its repeated integrals.
    responses = parts.reshape(*u.shape, -1) @ np.hstack([weights.real, weights.imag]).T
    h = [responses[..., index] for index in range(len(weights))]
    decay, loss = numbers.exp(-u), -numbers.expm1(-u)
    gain_over_v = h[0] * (h[0] + u * h[1]) + v * h[1] * h[1]
    gain, v_variance = v * gain_over_v, (level + slope * v) / (2 * u)
    if not aperture:
        fall, scaled = v_variance * h[1] + slope / 2 * h[0], gain_over_v * v_variance
        power = scaled * (gain + 2 * loss) - 2 * gain * fall
        return Sampled(gain, decay, loss, v_variance / v, fall, scaled - (1 + decay) * fall, 0 * u, power)

    # A function of the drift matrix D is a pair (a, b) that stands for a + b D.
    def times(left: Any, right: Any) -> tuple[Any, Any]:
        square = left[1] * right[1]
        return left[0] * right[0] - v * square, left[0] * right[1] + left[1] * right[0] - u * square

    def drop(pair: Any) -> Any:
        """Minus the derivative of the continuous covariance, weighted over the lags as `pair` says."""
        return slope / 2 * pair[0] + (v_variance - slope / 2 * u) * pair[1]

    once, twice, thrice = ((h[k] + u * h[k + 1], h[k + 1]) for k in range(3))
    lost = 2 * drop(thrice)  # by averaging
    fall = drop(times(twice, (once[0] + 1, once[1]))) - lost
    scaled = gain_over_v * v_variance - gain * lost
    second = scaled - (gain - decay) * fall - drop(times(once, times(once, once)))
    variance, first = v_variance / v - lost, scaled - (1 + decay) * fall
    return Sampled(gain, decay, loss, variance, fall, first, second, gain_over_v * gain_over_v * level)


def horner(coefficients: Any, at: Any) -> Any:
    """A polynomial for each model, at frequencies that take one more axis."""
    constant, linear, square = (value[..., None] for value in coefficients)
    return constant + at * (linear + at * square)


class Frequencies(NamedTuple):
    """Of both axes. The shorter one, and the odd cosines of an odd length, are filled up with zeros."""

    squared: Float[Array, "2 parity 1 half"]  # 2 − 2 cos ω
    border: Float[Array, "2 parity 1 half"]  # what each cosine has at the two end pixels, together


class Cosines(NamedTuple):
    """An image's transform, with the even cosines of each axis before the odd, in the forms that the products take."""

    by_rows: Float[Array, "parity half_y x"]
    by_columns: Float[Array, "parity half_x y"]
    squares: Float[Array, "y x"]


class Precision(NamedTuple):
    """Σ⁻¹ = diag(diagonal) + Σ weight · vector vector', for several models of each axis."""

    diagonal: Float[Array, "2 parity model half"]
    vectors: Float[Array, "2 parity 2 model half"]
    weights: Float[Array, "2 parity 2 model"]
    log_determinant: Float[Array, "2 model"]  # of Σ


def indices(length: int) -> np.ndarray:
    """The number of each cosine, over (parity, half)."""
    return np.arange(length + length % 2, dtype=np.int32).reshape(-1, 2).T


def frequencies(shape: tuple[int, ...], extent: Any) -> Frequencies:
    index, lengths = indices(max(shape))[:, None], jnp.reshape(jnp.asarray(extent), (2, 1, 1, 1))
    half_angle, inside = np.pi / 2 * index / lengths.astype(float), index < lengths
    border = jnp.sqrt(np.where(index, 4.0, 2.0) / lengths) * jnp.cos(half_angle)
    return Frequencies(4 * jnp.sin(half_angle) ** 2 * inside, border * inside)


def transform(image: Float[Array, "y x"], extent: Any) -> Cosines:
    """The orthonormal DCT-II of the pixels within `extent`."""
    for length in (extent[1], extent[0]):
        image = _transform_rows(image, length).T
    height, width = image.shape
    return Cosines(image.reshape(2, -1, width), image.T.reshape(2, -1, height), image * image)


def _transform_rows(image: Array, length: Any) -> Array:
    """Long rows take Bluestein's convolution, whose size need not be the length of the transform."""
    size, dtype = image.shape[1], image.dtype
    pixel, cosine = np.arange(size, dtype=np.int32), indices(size).ravel()
    norm = jnp.sqrt(np.where(cosine, 2, 1).astype(dtype) / length) * (cosine < length)

    def angle(first: np.ndarray, second: np.ndarray) -> Array:
        """π first second / 2 length, reduced in whole numbers that do not overflow."""
        high, low = np.divmod(second, np.int32(256))
        whole = (first * high % (4 * length) * 256 + first * low) % (4 * length)
        return np.pi / 2 * whole.astype(dtype) / length

    if size <= _LONGEST_PRODUCT:
        return image @ (jnp.cos(angle(2 * pixel[:, None] + 1, cosine)) * norm)
    lag = np.fft.fftfreq(2 * size, 1 / (2 * size)).round().astype(np.int32)
    before, after = jnp.exp(-1j * angle(pixel, pixel)), jnp.exp(-1j * angle(cosine, cosine + 1)) * norm
    chirp = jnp.fft.fft(jnp.exp(1j * angle(abs(lag), abs(lag))))

    def row(values: Array) -> Array:
        return (jnp.fft.ifft(jnp.fft.fft(values * before, 2 * size) * chirp)[cosine] * after).real

    return jax.lax.map(row, image, batch_size=_LINES_AT_ONCE)


def precision(models: Sampled, at: Frequencies) -> Precision:
    """`models` is over (axis, 1, model).

    With E the end pixel and its difference from the next, Σ = (A + E J E')⁻¹ (B − E K E'), where J and K are 2 × 2.
    Woodbury's identity then gives Σ⁻¹ = A / B + V M V', with V = E / B and M = (I − K E'V)⁻¹ N.
    """
    gain, decay, loss, _, _, first, second, _ = models
    a, b = models.polynomials
    moving = jnp.where(at.border > 0, horner(b, at.squared), 1)
    column = at.border / moving
    w0, w1, w2 = jnp.unstack(
        column @ (at.border * jnp.concatenate([at.squared**power for power in range(3)], 2)).mT, axis=-1
    )
    j00, j01, j11 = gain * (loss - gain), gain * decay, -decay * decay
    k00, k01, k10, k11 = gain * (first + 2 * second), -gain * second, -decay * (first + second) - second, decay * second
    n00, n10 = j00 * b[0] + k00 * a[0], j01 * b[0] + k10 * a[0]
    n01 = j00 * b[1] + j01 * b[0] + k00 * a[1] + k01 * a[0]
    n11 = j01 * b[1] + j11 * b[0] + k10 * a[1] + k11 * a[0]
    c00, c01, c10, c11 = 1 - k00 * w0 - k01 * w1, k00 * w1 + k01 * w2, k10 * w0 + k11 * w1, 1 - k10 * w1 - k11 * w2
    determinant = c00 * c11 - c01 * c10
    m00, m01, m11 = c11 * n00 + c01 * n10, c11 * n01 + c01 * n11, c10 * n01 + c00 * n11
    gap = (m00 - m11) / 2  # a Jacobi rotation makes M diagonal
    radius = jnp.sqrt(gap * gap + m01 * m01) + float(jnp.finfo(gap.dtype).tiny) ** 0.5
    turn = m01 / (gap + jnp.where(gap.real < 0, -radius, radius))
    weights = jnp.stack([m00 + turn * m01, m11 - turn * m01], 2) / (determinant * (1 + turn * turn))[:, :, None]
    vectors = jnp.stack([column * (1 + turn[..., None] * at.squared), column * (at.squared - turn[..., None])], 2)
    autoregressive = loss * loss * gain * (2 + 2 * decay - gain)  # det(A + E J E')
    factors = moving[:, 0] * moving[:, 1]
    if factors.dtype == np.float64 and factors.shape[-1] % 4 == 0:  # it has the range, and its logarithms are slow
        factors = reduce(jnp.multiply, jnp.split(factors, 4, -1))
    logs = jnp.log(factors).sum(-1) + jnp.log(determinant.prod(1) / autoregressive[:, 0])
    return Precision(jax.lax.optimization_barrier(horner(a, at.squared) / moving), vectors, weights, logs)


def quadratic_forms(both: Precision, image: Cosines, mixing: np.ndarray) -> Float[Array, "mix mix"]:
    """f' (P_y ⊗ P_x) f for every pair of a P for y and one for x. Each P is the real part of a row of `mixing` times
    the Σ⁻¹ of the models: the identity gives the models themselves, and the weights of differences their derivatives.
    """
    (mixes, count), rows, columns = mixing.shape, image.by_rows.shape[1], image.by_columns.shape[1]
    # Sums over short axes are slow on a CPU, so the weights act as matrices too.
    y_weights, x_weights = (both.weights.reshape(2, 1, 4, count) * mixing[:, None]).reshape(2, mixes, -1)
    diagonals, vectors = (mixing @ both.diagonal).real.swapaxes(1, 2), both.vectors.reshape(2, 2, 2 * count, -1)
    y_diagonal, x_diagonal = diagonals[0, ..., :rows].reshape(mixes, -1), diagonals[1, ..., :columns].reshape(mixes, -1)
    y_vectors, x_vectors = vectors[0, ..., :rows], vectors[1, ..., :columns]
    y_borders = (y_vectors @ image.by_rows).reshape(4 * count, -1)
    x_borders = (x_vectors @ image.by_columns).reshape(4 * count, -1).T

    def at_corners(weights: Array, vectors: Array) -> Array:
        corners = (vectors @ x_borders.reshape(2, rows, -1)).reshape(4 * count, -1)
        return weights @ (corners * corners)

    corners = at_corners(y_weights, y_vectors)
    if jnp.iscomplexobj(corners):  # the real part along y alone
        corners = (corners + at_corners(y_weights.conj(), y_vectors.conj())) / 2
    inside = y_diagonal @ image.squares + (y_weights @ (y_borders * y_borders)).real
    x_squares = jax.lax.optimization_barrier(x_borders.T * x_borders.T).T  # before the slow transposition
    return inside @ x_diagonal.T + ((y_diagonal @ x_squares + corners) @ x_weights.T).real


def recursions(models: Sampled) -> Float[Array, "2 line 5"]:
    """For the first four lines of each axis: α₁ and α₂, and the covariances with this line and the two before."""
    gain, decay, _, variance, fall, first, second, power = models
    linear, zero = gain - 1 - decay, 0 * gain
    neighbour = first + linear * second
    own = power - 2 * (neighbour + second)
    rows = [
        (zero, zero, variance, zero, zero),
        (zero - 1, zero, 2 * fall, -fall, zero),
        (linear, decay, own, first - second, second),
        (linear, decay, own, neighbour, second),
    ]
    return jnp.stack([value for row in rows for value in row], -1).reshape(2, 4, 5)


@jax.jit
def whiten_columns(table: Array, image: Float[Array, "y x"], length: Any) -> tuple[Float[Array, "x y"], Array]:
    """The residuals of the first `length` rows, transposed, and ln det Σ, by the method of Ansley (1979).

    Keep the first pixel, difference the second and filter the rest by α. What results has a covariance of five
    diagonals, whose Cholesky factor takes one scalar recursion.
    """

    def advance(state: Any, inputs: Any) -> tuple[Any, tuple[Array, Array]]:
        (scale, older_scale, link), (pixels, older_pixels, errors, older_errors) = state
        (linear, decay, own, near, far), row = inputs
        far = far / older_scale
        near = (near - far * link) / scale
        size = jnp.sqrt(own - near * near - far * far)
        new = (row + linear * pixels + decay * older_pixels - near * errors - far * older_errors) / size
        return ((size, scale, near), (row, pixels, new, errors)), (new, size)

    rest = (np.ones((), image.dtype),) * 3, (np.zeros(image.shape[1], image.dtype),) * 4
    lines = (np.arange(len(image)).clip(max=3)[:, None] == np.arange(4)).astype(image.dtype) @ table
    residuals, sizes = jax.lax.scan(advance, rest, (tuple(lines.T), image))[1]
    inside = jnp.arange(len(image)) < length
    return jnp.where(inside, residuals.T, 0), 2 * jnp.log(sizes).sum(where=inside)
