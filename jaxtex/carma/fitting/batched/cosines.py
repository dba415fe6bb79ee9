"""The exact likelihood on the cosine transform of an image, with no recursion over its pixels.

Mirrored borders would make the inverse covariance of an axis diagonal in this basis: the reciprocal A / B of its
spectrum. The true borders change two samples at each end, which adds a term of rank two among the even cosines, and
one among the odd. So many models cost a few matrix products, and all pairs of one for y and one for x little more.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.carma.fitting.batched.closed_form import Sampled, horner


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
    return np.arange(2)[:, None] + 2 * np.arange((length + 1) // 2)


def frequencies(shape: tuple[int, int]) -> Frequencies:
    index, lengths = indices(max(shape))[:, None], np.reshape(shape, (2, 1, 1, 1))
    half_angle, inside = np.pi / 2 * index / lengths, index < lengths
    border = np.sqrt(np.where(index, 4, 2) / lengths) * np.cos(half_angle)
    return Frequencies(4 * np.sin(half_angle) ** 2 * inside, border * inside)


def transform(image: Float[Array, "y x"]) -> Cosines:
    """The orthonormal DCT-II, from the Fourier transform of the image padded to twice its length."""
    for _ in range(2):
        length = image.shape[1]
        index = np.arange(length + length % 2)
        turns = np.exp(-0.5j * np.pi * index / length) * np.sqrt(np.where(index, 2, 1) / length) * (index < length)
        image = (jnp.fft.rfft(image, 2 * length)[:, : len(index)] * turns).real.T
    height, width = image.shape
    image = image.reshape(height // 2, 2, -1, 2).transpose(1, 0, 3, 2).reshape(height, width)
    return Cosines(image.reshape(2, -1, width), image.T.reshape(2, -1, height), image * image)


def precision(models: Sampled, at: Frequencies) -> Precision:
    """`models` is over (axis, 1, model).

    With E the end pixel and its difference from the next, Σ = (A + E J E')⁻¹ (B − E K E'), where J and K are 2 × 2.
    Woodbury's identity then gives Σ⁻¹ = A / B + V M V', with V = E / B and M = (I − K E'V)⁻¹ N.
    """
    gain, decay, loss, _, _, first, second, _ = models
    a, b = models.polynomials
    moving = jnp.where(at.border > 0, horner(b, at.squared), 1)
    column = at.border / moving
    w0, w1, w2 = jnp.unstack(column @ (at.border * at.squared ** np.arange(3)[:, None]).mT, axis=-1)
    j00, j01, j11 = gain * (loss - gain), gain * decay, -decay * decay
    k00, k01, k10, k11 = gain * (first + 2 * second), -gain * second, -decay * (first + second) - second, decay * second
    n00, n10 = j00 * b[0] + k00 * a[0], j01 * b[0] + k10 * a[0]
    n01 = j00 * b[1] + j01 * b[0] + k00 * a[1] + k01 * a[0]
    n11 = j01 * b[1] + j11 * b[0] + k10 * a[1] + k11 * a[0]
    c00, c01, c10, c11 = 1 - k00 * w0 - k01 * w1, k00 * w1 + k01 * w2, k10 * w0 + k11 * w1, 1 - k10 * w1 - k11 * w2
    determinant = c00 * c11 - c01 * c10
    m00, m01, m11 = c11 * n00 + c01 * n10, c11 * n01 + c01 * n11, c10 * n01 + c00 * n11
    gap = (m00 - m11) / 2  # a Jacobi rotation makes M diagonal
    turn = m01 / (gap + jnp.copysign(jnp.sqrt(gap * gap + m01 * m01) + 1e-150, gap))
    weights = jnp.stack([m00 + turn * m01, m11 - turn * m01], 2) / (determinant * (1 + turn * turn))[:, :, None]
    vectors = jnp.stack([column * (1 + turn[..., None] * at.squared), column * (at.squared - turn[..., None])], 2)
    autoregressive = loss * loss * gain * (2 + 2 * decay - gain)  # det(A + E J E')
    logs = jnp.log(moving[:, 0] * moving[:, 1]).sum(-1) + jnp.log(determinant.prod(1) / autoregressive[:, 0])
    return Precision(horner(a, at.squared) / moving, vectors, weights, logs)


def quadratic_forms(both: Precision, image: Cosines) -> Float[Array, "model model"]:
    """f' (Σ_y ⊗ Σ_x)⁻¹ f for every pair of a model for y and one for x."""
    count, rows, columns = both.weights.shape[-1], image.by_rows.shape[1], image.by_columns.shape[1]
    # Sums over short axes are slow on a CPU, so the weights act as matrices too.
    y_weights, x_weights = (both.weights.reshape(2, 1, 4, count) * np.eye(count)[:, None]).reshape(2, count, -1)
    diagonals, vectors = both.diagonal.swapaxes(1, 2), both.vectors.reshape(2, 2, 2 * count, -1)
    y_diagonal, x_diagonal = diagonals[0, ..., :rows].reshape(count, -1), diagonals[1, ..., :columns].reshape(count, -1)
    y_vectors, x_vectors = vectors[0, ..., :rows], vectors[1, ..., :columns]
    y_borders = (y_vectors @ image.by_rows).reshape(4 * count, -1)
    x_borders = (x_vectors @ image.by_columns).reshape(4 * count, -1).T
    corners = (y_vectors @ x_borders.reshape(2, rows, -1)).reshape(4 * count, -1)
    inside = y_diagonal @ image.squares + y_weights @ (y_borders * y_borders)
    outside = y_diagonal @ (x_borders * x_borders) + y_weights @ (corners * corners)
    return inside @ x_diagonal.T + outside @ x_weights.T
