"""From wavelet coefficients to fields and flows, and back."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.data import arguments
from jaxtex.fbm.prior.penalties import as_fields
from jaxtex.fbm.prior.power_law import Grid, radial_power
from jaxtex.wavelets import filter_bank
from jaxtex.wavelets.connection import connection_matrix, derivative_symbol
from jaxtex.wavelets.periodic import inverse_periodic_transform, periodic_transform

_FORMS = ("spectral", "spatial")


def synthesise(
    coefficients: ArrayLike, hurst: ArrayLike, *, form: str, vector: bool = False, wavelet: str = "coif5"
) -> Array:
    """The periodic field `(..., y, x)`, or flow `(..., 2, y, x)`, that has these coefficients in the wavelet basis χ.

        "spectral"    field = (−Δ)^(−(H+1)/2) Σ ε χ        flow = curl (−Δ)^(−(H+2)/2) Σ ε χ
        "spatial"     field = Σ d χ                        flow = curl Σ d χ

    "spectral" is Algorithm 2 of Héas et al. (2011), and turns white noise into fBm. Its adjoint, which `jax.grad`
    applies, is their Algorithm 1. "spatial" uses no FFT and ignores `hurst`.

    >>> import jax
    >>> from jaxtex import fbm
    >>> white = jax.random.normal(jax.random.key(0), (32, 64))
    >>> fbm.synthesise(white, 1 / 3, form="spectral", vector=True).shape
    (2, 32, 64)
    """
    arguments.one_of("form", form, _FORMS)
    coefficients, bank = as_fields(coefficients), filter_bank(wavelet)
    if form == "spatial":
        if vector:
            down, along = (
                connection_matrix(bank, side, np.asarray).astype(coefficients.dtype) for side in coefficients.shape[-2:]
            )
            u = jnp.matmul(down, coefficients, precision="highest")
            coefficients = jnp.stack([u, -jnp.matmul(coefficients, along.T, precision="highest")], -3)
        return inverse_periodic_transform(coefficients, bank)
    white = inverse_periodic_transform(coefficients, bank)
    grid = Grid(white.shape[-2:], white.dtype)
    if vector:
        return grid.filter(white[..., None, :, :], _curl(grid) * _gain(grid, -jnp.asarray(hurst) - 2))
    return grid.filter(white, _gain(grid, -jnp.asarray(hurst) - 1))


def analyse(field: ArrayLike, hurst: ArrayLike, *, form: str, vector: bool = False, wavelet: str = "coif5") -> Array:
    """The coefficients `(..., y, x)` from which `synthesise` makes `field`. A flow loses its mean and its divergence.

    >>> from jaxtex import fbm
    >>> white = fbm.analyse(fbm.simulate((128, 128), 0.5, amplitude=1), 0.5, form="spectral")
    >>> round(float(white.std()), 1)
    1.0
    """
    arguments.one_of("form", form, _FORMS)
    field = as_fields(field, flows=vector)
    grid = Grid(field.shape[-2:], field.dtype)
    if vector:
        exponent = hurst if form == "spectral" else -2
        field = grid.filter(field, _curl(grid).conj() * _gain(grid, exponent)).sum(-3)
    elif form == "spectral":
        field = grid.filter(field, _gain(grid, jnp.asarray(hurst) + 1))
    return periodic_transform(field, filter_bank(wavelet))


def _gain(grid: Grid, exponent: ArrayLike) -> Array:
    """|k|^exponent. The mean passes unchanged."""
    return radial_power(*grid.frequencies(), exponent).at[0, 0].set(1)


def _curl(grid: Grid) -> Array:
    """The gains from a stream function ψ to u = ∂ψ/∂y and v = −∂ψ/∂x."""
    height, width = grid.shape
    down, along = (jnp.asarray(derivative_symbol(side), jnp.result_type(grid.dtype, 1j)) for side in (height, width))
    return jnp.stack(jnp.broadcast_arrays(down[:, None], -along[: width // 2 + 1]))
