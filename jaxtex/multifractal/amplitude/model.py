"""The model of "auto": the log-amplitude is a log-correlated field plus the noise of a Gaussian texture.

    E[power in band b] = −c2 F_b + n G_b        n = c20 + c2 Λ

F and G are exact for the shape of the field, and follow its mask. Λ makes c20 + c2 ln 2^j the field's variance.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import fft

from jaxtex.multifractal.amplitude.amplitudes import gaussian_covariance
from jaxtex.multifractal.fields.bands import Bands, band_powers, bands_for, expected_spectrum
from jaxtex.wavelets import FilterBank

_HIGHEST_FREQUENCY = math.pi / math.sqrt(2)
# These were chosen by simulation: see docs/multifractal-method.md.
_CORE = 0.56  # cells: the covariance is −c2 ln(1 / √(r² + core²)) / gain
_GAIN = 1.06
INDEPENDENT_SHARE = 0.6  # of the coefficients, since the field is not Gaussian
_MODEL_ERROR, _MODEL_ERROR_CELLS, _LEAST_MODEL_ERROR = 0.197, 29**2, 0.1  # relative, for a field of so many cells
_FINEST_SCALE_ERROR = 1.2  # times as much at scale 1, where the pixel grid shapes the coefficients

_PROBE_CELLS = 2**18
_FEWEST_PROBES, _MOST_PROBES = 2, 16


class BandModel(NamedTuple):
    """What the likelihood of "auto" knows of an image besides its band powers."""

    signal: Float[Array, "*batch band"]  # F
    noise: Float[Array, "*batch band"]  # G
    weights: Float[Array, "*batch band"]  # ν
    log_range: Float[Array, "*batch"]  # Λ
    model_error: Float[Array, "*batch"]  # the relative error of c2 that no amount of sampling shows

    def basis(self) -> Float[Array, "*batch 2 band"]:
        """The coefficients of c2 and c20."""
        return jnp.stack([self.log_range[..., None] * self.noise - self.signal, self.noise], -2)

    def edges(self) -> Float[Array, "*batch 2 2"]:
        """The admissible (c2, c20) are the positive combinations of these rows: n ≥ 0, and every power is positive."""
        ones = jnp.ones_like(self.log_range)
        rows = [[ones, self.largest_ratio() - self.log_range], [-ones, self.log_range]]
        return jnp.stack([jnp.stack(row, -1) for row in rows], -2)

    def edge_densities(self) -> Float[Array, "*batch 2 band"]:
        return jnp.stack([jnp.maximum(self.largest_ratio()[..., None] * self.noise - self.signal, 0), self.signal], -2)

    def largest_ratio(self) -> Float[Array, "*batch"]:
        return (self.signal / self.noise).max(-1)


def amplitude_bands(shape: tuple[int, ...]) -> Bands:
    return bands_for(shape[-2:], _HIGHEST_FREQUENCY)


def band_model(logs: Float[Array, "*batch y x"], bank: FilterBank, scale: int, *, masked: bool) -> BandModel:
    """The model of log-amplitudes that are NaN where they are left out."""
    shape, dtype = (logs.shape[-2], logs.shape[-1]), logs.dtype
    bands, spectra = amplitude_bands(shape), _spectra(shape, bank)
    valid = ~jnp.isnan(logs)
    share = valid.mean((-2, -1), dtype=dtype)
    whole = np.array([bands.average(spectrum) for spectrum in spectra], dtype)
    expected = jnp.broadcast_to(whole, (*share.shape, *whole.shape))
    if masked:
        # The first mask hides nothing. In the ratio to it, most of the probes' own randomness cancels.
        kept = jnp.concatenate([jnp.ones((1, *shape), bool), valid.reshape(-1, *shape)])[:, None]
        probes = _probes(shape, bank).astype(dtype)
        totals = jax.lax.map(lambda probe: band_powers(jnp.where(kept, probe, jnp.nan), bands), probes).sum(0)
        expected *= (totals[1:] / totals[0]).reshape(expected.shape)
    signal, noise = jnp.moveaxis(expected, -2, 0)
    # A larger field rests on longer distances, where textures agree better with the model.
    model_error = _MODEL_ERROR * (share * math.prod(shape) / _MODEL_ERROR_CELLS) ** -0.125
    model_error *= _FINEST_SCALE_ERROR if scale == 1 else 1
    return BandModel(
        signal,
        noise,
        bands.weights(INDEPENDENT_SHARE * share),
        jnp.full_like(share, scale * math.log(2) + spectra[0].mean()),
        jnp.maximum(model_error, _LEAST_MODEL_ERROR),
    )


@lru_cache(maxsize=16)
def _spectra(shape: tuple[int, int], bank: FilterBank) -> np.ndarray:
    covariances = _covariances(np.arange(shape[0]), np.arange(shape[1]), bank)
    spectra = np.maximum([expected_spectrum(covariance, shape, shape) for covariance in covariances], 0)
    spectra[:, 0, 0] = 0
    return spectra


def _probes(shape: tuple[int, int], bank: FilterBank) -> np.ndarray:
    """Stationary fields with the covariances behind F and G, over (probe, 2, y, x). They show what a mask does."""
    count = np.clip(_PROBE_CELLS // math.prod(shape), _FEWEST_PROBES, _MOST_PROBES)
    torus = 2 * shape[0], 2 * shape[1]
    rows, columns = [np.minimum(np.arange(side), side - np.arange(side)) for side in torus]
    amplitudes = np.sqrt(np.maximum(fft.rfft2(_covariances(rows, columns, bank)).real, 0))
    rng, probes = np.random.default_rng(0), []
    for _ in range(count):
        phases = np.exp(1j * np.angle(fft.rfft2(rng.normal(size=torus))))
        probes.append(fft.irfft2(amplitudes * phases, torus)[:, : shape[0], : shape[1]])
    return np.stack(probes)


def _covariances(rows: np.ndarray, columns: np.ndarray, bank: FilterBank) -> np.ndarray:
    noise = np.pad(gaussian_covariance(bank), (0, 1))
    signal = -np.log(rows[:, None] ** 2 + columns**2 + _CORE**2) / (2 * _GAIN)
    return np.stack([signal, noise.take(rows, 0, mode="clip").take(columns, 1, mode="clip")])
