"""Periodic orthonormal wavelet transforms in the tensor-product basis ψ(y) ψ(x), where each axis has its own scale."""

import math
from collections.abc import Callable
from functools import lru_cache

import jax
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


# Connection matrices: derivatives and fractional Laplacians that act on wavelet coefficients, with no FFT


_TERMS_PER_E_FOLD = 1.4  # of |k|²; keeps the relative error of the expansion under 1e-5


def derivative_symbol(length: int) -> np.ndarray:
    """ik in the FFT's order. The Nyquist wave has no real derivative; the gain π keeps DᵀD equal to −∂²."""
    symbol = 2j * np.pi * np.fft.fftfreq(length)
    if length % 2 == 0:
        symbol[length // 2] = np.pi
    return symbol


def connection_matrix(bank: FilterBank, length: int, symbol: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """⟨ψ_i, T ψ_j⟩ for the convolution T whose gain is `symbol` of the derivative's."""
    basis = transform_matrix(bank, length)
    return basis @ np.fft.ifft(symbol(derivative_symbol(length)) * np.fft.fft(basis)).real.T


def laplacian_power(
    coefficients: Float[Array, "*batch y x"], power: float, bank: FilterBank
) -> Float[Array, "*batch y x"]:
    """(−Δ)^power on the output of `periodic_transform`, for a power > 0 that is a Python number.

    With m = ⌈power⌉, (−Δ)^power = (−Δ)^m (−Δ)^−(m − power). The first factor is exact. The second is a sum of heat
    kernels, each of which is a product of one matrix for each axis.
    """
    shape = coefficients.shape[-2:]
    whole = math.ceil(power)
    if whole != power:
        weights, down, along = _heat_kernels(bank, shape, whole - power)

        def add(total: Array, term: tuple[Array, ...]) -> tuple[Array, None]:
            return total + term[0] * along_both_axes(term[1], coefficients, term[2]), None

        terms = tuple(jnp.asarray(values, coefficients.dtype) for values in (weights, down, along))
        smoothed, _ = jax.lax.scan(add, jnp.zeros_like(coefficients), terms)
    else:
        smoothed = coefficients
    down, along = (connection_matrix(bank, length, lambda ik: abs(ik) ** 2).astype(smoothed.dtype) for length in shape)
    for _ in range(whole):
        smoothed = jnp.matmul(down, smoothed, precision="highest") + jnp.matmul(smoothed, along, precision="highest")
    return smoothed


def exponential_sum(exponent: float, lowest: float, highest: float) -> tuple[np.ndarray, np.ndarray]:
    """Weights w > 0 and times t with Σ w exp(−t x) ≈ x^−exponent for x between `lowest` and `highest`."""
    from scipy.optimize import nnls

    first, last = 0.3 / highest, 6 / lowest
    times = np.append(0, np.geomspace(first, last, 2 + math.ceil(_TERMS_PER_E_FOLD * math.log(last / first))))
    points = np.geomspace(lowest, highest, 20 * len(times))[:, None]
    design = np.exp(-times * points) * points**exponent
    sizes = design.max(0)
    weights = nnls(design / sizes, np.ones(len(points)), maxiter=100 * len(times))[0] / sizes
    return weights[weights > 0], times[weights > 0]


@lru_cache(maxsize=4)
def _heat_kernels(bank: FilterBank, shape: tuple[int, int], exponent: float) -> tuple[np.ndarray, ...]:
    weights, times = exponential_sum(exponent, (2 * np.pi / max(shape)) ** 2, 2 * np.pi**2)

    def kernel(length: int, time: float) -> np.ndarray:
        return connection_matrix(bank, length, lambda ik: np.exp(-time * abs(ik) ** 2))

    return weights, *(np.stack([kernel(length, time) for time in times]) for length in shape)
