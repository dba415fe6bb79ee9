"""The fBm prior: the power law |k|^−(2H+2), its penalties, and its wavelet bases. k is in radians a pixel."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from jaxtex.data import arguments
from jaxtex.errors import InputError
from jaxtex.wavelets import filter_bank
from jaxtex.wavelets.cosines import cosine_transform, inverse_cosine_transform
from jaxtex.wavelets.periodic import (
    central_frequencies,
    coarsest_length,
    connection_matrix,
    derivative_symbol,
    inverse_periodic_transform,
    laplacian_power,
    periodic_transform,
    transform_matrix,
)

_ALIAS_REACH = 2  # copies of the spectrum that are summed in each direction; an integral stands for the rest


@dataclass(frozen=True)
class Grid:
    """The Fourier basis of a periodic image, or the cosine basis of one that is mirrored at its borders."""

    shape: tuple[int, ...]
    dtype: DTypeLike
    periodic: bool = True

    def frequencies(self) -> tuple[Array, Array]:
        """Along y as a column, and along x as a row."""
        height, width = self.shape
        if self.periodic:
            down, along = 2 * np.fft.fftfreq(height), 2 * np.fft.rfftfreq(width)
        else:
            down, along = np.arange(height) / height, np.arange(width) / width
        # The barrier stops XLA from folding whole spectra into constants, which is slow and fills the memory.
        return jax.lax.optimization_barrier(
            (jnp.asarray(np.pi * down[:, None], self.dtype), jnp.asarray(np.pi * along, self.dtype))
        )

    def forward(self, field: Array) -> Array:
        if self.periodic:
            return jnp.fft.rfft2(field, norm="ortho")
        return cosine_transform(cosine_transform(field).mT).mT

    def inverse(self, spectrum: Array) -> Array:
        if self.periodic:
            return jnp.fft.irfft2(spectrum, self.shape, norm="ortho")
        return inverse_cosine_transform(inverse_cosine_transform(spectrum.mT).mT)

    def filter(self, field: Array, gain: Array) -> Array:
        return self.inverse(gain * self.forward(field))

    def pixel_variance(self, spectrum: Array) -> Array:
        """The variance of each pixel, when the coefficients are independent and have the variances `spectrum`."""
        if self.periodic:
            return jnp.full(self.shape, self.inverse(spectrum)[0, 0] / math.prod(self.shape) ** 0.5)
        for _ in range(2):  # 2 cos² a = 1 + cos 2a, along each axis in turn
            side = spectrum.shape[1]
            shift = jnp.exp(-1j * np.pi / side * jnp.arange(side, dtype=self.dtype)).at[0].set(0)
            spectrum = (spectrum.mean(1, keepdims=True) + jnp.fft.fft(spectrum * shift).real / side).T
        return spectrum

    def transfer(self, psf: Array) -> Array:
        """The gain of a periodic convolution with `psf`, whose centre is at index `size // 2`."""
        down, along = (
            jnp.exp(-1j * frequency.reshape(-1, 1) * (jnp.arange(size) - size // 2))
            for frequency, size in zip(self.frequencies(), psf.shape, strict=True)
        )
        return jnp.einsum("yi,ij,xj->yx", down, (psf / psf.sum()).astype(self.dtype), along, precision="highest")


def as_float(values: ArrayLike) -> Array:
    array = jnp.asarray(values)
    return array.astype(jnp.result_type(array, 1.0))


def radial_power(down: Array, along: Array, exponent: ArrayLike) -> Array:
    """|k|^exponent, and 0 at k = 0, with a finite gradient."""
    squared = down**2 + along**2
    logarithm = jnp.log(jnp.where(squared > 0, squared, 1))
    return jnp.where(squared > 0, jnp.exp(jnp.asarray(exponent, squared.dtype) / 2 * logarithm), 0)


def density(grid: Grid, hurst: ArrayLike, aliased: bool = False) -> Array:
    """The spectral density at unit amplitude, and 0 at k = 0."""
    down, along = grid.frequencies()
    hurst = jnp.asarray(hurst, grid.dtype)
    law = radial_power(down, along, -2 * hurst - 2)
    return (law + aliases_times_hurst(down, along, hurst) / hurst).at[0, 0].set(0) if aliased else law


def aliases_times_hurst(down: Array, along: Array, hurst: Any, stretch: Any = (1.0, 1.0)) -> Array:
    """H Σ |k + 2πm|^−(2H+2) over m ≠ 0: what point samples fold back. The sum has a pole at H = 0; this has none.

    The samples are 1 / `stretch` apart along y and x.
    """
    reach, periods = range(-_ALIAS_REACH, _ALIAS_REACH + 1), 2 * math.pi * jnp.asarray(stretch, down.dtype)
    shifts = np.array([shift for shift in itertools.product(reach, reach) if any(shift)], down.dtype) * periods

    def add(total: Array, shift: Array) -> tuple[Array, None]:
        return total + radial_power(down + shift[0], along + shift[1], -2 * hurst - 2), None

    near, _ = jax.lax.scan(add, jnp.zeros_like(down + along + hurst), shifts)
    # The integral outside the rectangle of summed copies, in polar coordinates.
    angles = ((np.arange(32) + 0.5) * math.pi / 64).astype(down.dtype)
    nearness = jnp.maximum(np.sin(angles) / periods[0], np.cos(angles) / periods[1]) * 2 / len(reach)
    far = jnp.mean(nearness ** (2 * jnp.asarray(hurst)[..., None]), -1) * math.pi / periods.prod()
    return hurst * near + far


# The penalty in three forms: on a field, on fractional Laplacian wavelets and on ordinary wavelets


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
    field = _as_fields(field)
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
    terms = _as_fields(values, flows=vector and form == "fourier")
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


def _as_fields(values: ArrayLike, *, flows: bool = False) -> Array:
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


# From wavelet coefficients to fields and flows, and back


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
    arguments.one_of("form", form, _FORMS[1:])
    coefficients, bank = _as_fields(coefficients), filter_bank(wavelet)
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
    arguments.one_of("form", form, _FORMS[1:])
    field = _as_fields(field, flows=vector)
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
