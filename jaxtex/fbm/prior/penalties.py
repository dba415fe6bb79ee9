"""The fBm prior in three forms: on a field, on fractional Laplacian wavelets and on ordinary wavelets."""

import math

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxtex.data import arguments
from jaxtex.errors import InputError
from jaxtex.fbm.prior.power_law import Grid, as_float, radial_power
from jaxtex.wavelets import filter_bank
from jaxtex.wavelets.connection import laplacian_power
from jaxtex.wavelets.periodic import central_frequencies, coarsest_length, transform_matrix

_FORMS = ("fourier", "spectral", "spatial")


def fractional_laplacian(field: ArrayLike, power: ArrayLike, *, periodic: bool = True) -> Array:
    """(−Δ)^power over the last two axes: the gain |k|^(2 power), with k in radians a pixel. The mean becomes 0.

    `power` may be negative. With `periodic=False` the field is mirrored at its borders.

    >>> import numpy as np
    >>> from jaxtex import fbm
    >>> white = fbm.fractional_laplacian(fbm.simulate((128, 128), 0.5, amplitude=1), (0.5 + 1) / 2)
    >>> round(float(np.std(white)), 1)
    1.0
    """
    field = as_fields(field)
    grid = Grid(field.shape[-2:], field.dtype, periodic)
    return grid.filter(field, radial_power(*grid.frequencies(), 2 * jnp.asarray(power)))


def penalty(
    values: ArrayLike,
    hurst: ArrayLike,
    *,
    form: str = "fourier",
    vector: bool = False,
    band: tuple[float, float] | None = None,
    wavelet: str = "coif5",
) -> Array:
    """Minus the log-density of periodic fBm of unit amplitude: ½ Σ_k |k|^(2H+2) |û(k)|² (Héas et al. 2011, 3.8).

    Args:
        values: For the form "fourier", fields `(..., y, x)` or flows `(..., 2, y, x)`. For the others, what `analyse`
            makes of them.
        hurst: H. The form "spatial" needs a Python number; the others can be differentiated with respect to it.
        form: "fourier"; "spectral", ½ Σ ε² on fractional Laplacian wavelet coefficients; or "spatial", on ordinary
            wavelet coefficients, by connection matrices and with no FFT.
        vector: The values describe a divergence-free flow.
        band: The shortest and longest wavelength to penalise, in pixels, as in (3.3). "fourier" cuts sharply; the
            wavelet forms keep the wavelets whose central wavelength lies in the band.
        wavelet: An orthogonal wavelet of PyWavelets.

    Returns:
        One value for each field. The mean of a field is free.

    >>> from jaxtex import fbm
    >>> flow = fbm.simulate((32, 32), 1 / 3, vector=True)
    >>> coefficients = fbm.analyse(flow, 1 / 3, form="spatial", vector=True)
    >>> spatial = fbm.penalty(coefficients, 1 / 3, form="spatial", vector=True)
    >>> round(float(spatial / fbm.penalty(flow, 1 / 3, vector=True)), 3)
    1.0
    """
    arguments.one_of("form", form, _FORMS)
    terms = as_fields(values, flows=vector and form == "fourier")
    shape = terms.shape[-2:]
    if form == "fourier":
        grid = Grid(shape, terms.dtype)
        down, along = grid.frequencies()
        gain = radial_power(down, along, jnp.asarray(hurst) + 1) * _in_band(down, along, band)
        return (grid.filter(terms, gain) ** 2).sum((-3, -2, -1) if vector else (-2, -1)) / 2
    bank = filter_bank(wavelet)
    constant = np.outer(*(transform_matrix(bank, side).sum(1) / side**0.5 for side in shape)).astype(terms.dtype)
    terms = terms - constant * (constant * terms).sum((-2, -1), keepdims=True)
    if form == "spatial":
        # A flow's coefficients are those of its stream function, which is one order smoother.
        power = arguments.finite_number("For the form 'spatial', hurst", hurst) + (2 if vector else 1)
        if power <= 0:
            raise InputError(f"For the form 'spatial', hurst must be over {-2 if vector else -1}, not {hurst}.")
        if band is None:
            return (terms * laplacian_power(terms, power, bank)).sum((-2, -1)) / 2
        terms = laplacian_power(terms, power / 2, bank)
    return (terms**2 * _wavelets_in_band(shape, band)).sum((-2, -1)) / 2


def as_fields(values: ArrayLike, *, flows: bool = False) -> Array:
    fields = as_float(values)
    if fields.ndim < 2 or jnp.iscomplexobj(fields) or (flows and fields.shape[-3:-2] != (2,)):
        expected = "flows (..., 2, y, x)" if flows else "values (..., y, x)"
        raise InputError(f"Expected real {expected}; got {fields.dtype} of shape {fields.shape}.")
    return fields


def _in_band(down: Array, along: Array, band: tuple[float, float] | None) -> Array | bool:
    if band is None:
        return True
    if np.shape(band) != (2,) or not 0 <= band[0] < band[1]:
        raise InputError(f"band must be the shortest and the longest wavelength in pixels, as in (4, 32); got {band}.")
    cycles = jnp.hypot(down, along) / (2 * math.pi)
    slack = 1 + 1e-6  # a wave on the edge is inside, whatever the rounding
    return (cycles * band[0] <= slack) & (cycles * slack >= 1 / band[1])


def _wavelets_in_band(shape: tuple[int, ...], band: tuple[float, float] | None) -> Array | bool:
    down, along = (jnp.asarray(central_frequencies(side)) for side in shape)
    inside = _in_band(down[:, None], along, band)
    for side in shape:
        reach = 2 * side // coarsest_length(side)
        if band is not None and coarsest_length(side) > 1 and band[1] > reach:
            raise InputError(
                f"Wavelets on a side of {side} pixels tell wavelengths apart up to {reach} only, but the band reaches "
                f"{band[1]:g}. Use a side that can be halved more often, or the form 'fourier'."
            )
    return inside
