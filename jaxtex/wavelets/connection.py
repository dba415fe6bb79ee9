"""Connection matrices: derivatives and fractional Laplacians that act on wavelet coefficients, with no FFT."""

import math
from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.wavelets.filters import FilterBank
from jaxtex.wavelets.periodic import along_both_axes, transform_matrix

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
