"""Periodic orthonormal wavelet transforms in the tensor-product basis ψ(y) ψ(x), where each axis has its own scale."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.errors import InputError
from jaxtex.wavelets.filters import FilterBank


def periodic_transform(image: Float[Array, "*batch y x"], bank: FilterBank) -> Float[Array, "*batch y x"]:
    """The coefficients W_y · image · W_xᵀ. Along each axis they run from the coarsest to the finest."""
    down, along = (transform_matrix(bank, length) for length in image.shape[-2:])
    return along_both_axes(down, image, along)


def inverse_periodic_transform(
    coefficients: Float[Array, "*batch y x"], bank: FilterBank
) -> Float[Array, "*batch y x"]:
    """The inverse of `periodic_transform`, which is also its adjoint."""
    down, along = (transform_matrix(bank, length).T for length in coefficients.shape[-2:])
    return along_both_axes(down, coefficients, along)


def along_both_axes(down: np.ndarray | Array, values: Array, along: np.ndarray | Array) -> Array:
    """down · values · alongᵀ. Leading axes broadcast."""
    half = jnp.matmul(down.astype(values.dtype), values, precision="highest")
    return jnp.matmul(half, along.astype(values.dtype).mT, precision="highest")


def coarsest_length(length: int) -> int:
    """An axis is halved for as long as it is even. This many scaling coefficients remain."""
    return length // (length & -length)


def central_frequencies(length: int) -> np.ndarray:
    """The middle of each wavelet's octave in radians a pixel, and 0 for the scaling functions."""
    coarsest = coarsest_length(length)
    octaves = np.floor(np.log2(np.arange(coarsest, length) / coarsest))
    return np.concatenate([np.zeros(coarsest), 2 ** (octaves + 0.5) * np.pi * coarsest / length])


@lru_cache(maxsize=8)
def transform_matrix(bank: FilterBank, length: int) -> np.ndarray:
    """W, whose rows are the basis functions. It is dense, as are the connection matrices that it serves."""
    matrix, count = np.eye(length), length
    while count % 2 == 0:
        step, outputs = np.zeros((2, count // 2, count)), np.arange(count // 2)
        for tap, weights in enumerate(zip(bank.low, np.negative(bank.high), strict=True)):  # PyWavelets' sign
            step[:, outputs, (2 * outputs + tap + 1 - len(bank.low) // 2) % count] += np.array(weights)[:, None]
        matrix[:count] = step.reshape(count, count) @ matrix[:count]
        count //= 2
    if not np.allclose(matrix @ matrix.T, np.eye(length), atol=1e-8):
        raise InputError("This wavelet is only nearly orthogonal. Use haar, dbN, symN or coifN.")
    return matrix
