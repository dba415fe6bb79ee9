"""Error bars and realisations, from solves of the problem linearised at the fit.

Each solve is given a random flow from the prior and random noise, and its error is one draw from the posterior. The
draws are scaled, place by place, so that the force which they leave over is as large as the one that the real fit left.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import ndimage

from jaxtex.engine.programs import program
from jaxtex.flow.evidence import RUNGS, Linearised, even, local_ratio, scatter
from jaxtex.flow.filters import CELL, WINDOW, blurred, interpolated, pooled, spread
from jaxtex.flow.fitting import fields_of
from jaxtex.flow.frames import Level, Match
from jaxtex.flow.prior import Prior, resized, response
from jaxtex.flow.quality import edge_bias
from jaxtex.flow.solvers import balance, pull

_DRAWS, _ITERATIONS = 16, 20  # few solves will do, since their variance is then smoothed
_PARTICLE = 2.0  # pixels over which forces are summed before they are squared, and variances are smoothed
_LONG_WAVES = 1e3  # the most that the prior's variance exceeds the noise's by; the fit follows such waves anyway
_REDDER = 1.25  # the noise of the force in long waves, over what those sums show
_PEAK_LOCKING = 0.012  # pixels by which splines, and the noise that they carry, draw the flow to some fractions


class Posterior(NamedTuple):
    level: Level
    data: Linearised
    prior: Prior
    mean: np.ndarray  # (4, y, x): u, v, the vorticity and the divergence
    variance: np.ndarray  # of those; NaN if no vector is valid
    scale: np.ndarray  # (y, x): from a draw to the flow

    @classmethod
    def around(
        cls, level: Level, matched: Match, data: Linearised, prior: Prior, length: float, valid: np.ndarray
    ) -> "Posterior":
        """`length` is the single one that stands for `prior`."""
        prior = even(data, prior) if prior.local is None else prior
        mean = np.asarray(fields_of(level.basis, matched.modes))
        if not valid.any():
            return cls(level, data, prior, mean, np.nan * mean, np.nan * mean[0])
        squares: Any = 0
        left_over: Any = 0
        for seed in range(_DRAWS):
            error, left = _draw(level, data, prior, seed)
            squares, left_over = squares + np.asarray(error) ** 2 / _DRAWS, left_over + np.asarray(left) / _DRAWS
        drawn, noise, biases = jax.device_get(_calibrated(level, matched, data, prior, length, squares, left_over))
        variance = drawn * noise
        variance[2:] /= _REDDER  # derivatives err in the short waves
        # What the solves do not show has about the same shape as what they do.
        more = 1 + (_in_gaps(mean[:2], valid) + biases).sum(0) / (variance[:2].sum(0) + 1e-20)
        return cls(level, data, prior, mean, variance * more, np.sqrt(noise * more))

    def errors_of(self, fields: np.ndarray) -> np.ndarray:
        """The root mean square error of any estimate of the four fields."""
        return np.sqrt(self.variance + np.maximum(blurred((fields - self.mean) ** 2, _PARTICLE), 0)).astype(np.float32)

    def realisations(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Of u and v, shaped `(2, count, y, x)`."""
        draws = (_draw(self.level, self.data, self.prior, seed)[0] for seed in random.integers(2**32, size=count))
        return np.stack([self.mean[:2] + self.scale * np.asarray(draw)[:2] for draw in draws], 1).astype(np.float32)


def _draw(level: Level, data: Linearised, prior: Prior, seed: Any) -> tuple[Array, Array]:
    """The error in the four fields, and the scatter of the force that is left over, if the noise has unit size."""
    modes, flow, noise = _imagined(level, data, prior, np.uint32(seed))
    found = balance(level, data.curvature, noise, flow, modes, prior, _ITERATIONS)
    return _error(level, data, noise, found.modes, modes)


@program()
def _imagined(level: Level, data: Linearised, prior: Prior, seed: Any) -> tuple[Array, Array, Array]:
    """A flow from the prior, as modes and in space, and the force of a noise."""
    half, keys = level.half_basis, jax.random.split(jax.random.key(seed))

    def to_modes(fields: Array) -> Array:
        return -1j * half.scale * jnp.fft.rfft2(fields)

    kept = response(2 ** RUNGS[:, None, None, None], half.length / 2, prior.hurst) * (half.length > 0)
    white = to_modes(jax.random.normal(keys[0], (2, *half.shape), np.float32))
    of_each_length = half.fields(jnp.sqrt(kept / (1 - kept + 1 / _LONG_WAVES)) * white)
    local = interpolated(jnp.clip(prior.local, RUNGS[0], RUNGS[-1]), 2)
    shares = jnp.maximum(1 - abs(local - RUNGS[:, None, None, None]) / (RUNGS[1] - RUNGS[0]), 0)
    modes = resized(to_modes((shares * of_each_length).sum(0)), level.shape) * level.basis.freedom(prior)
    xx, xy, yy = data.curvature
    slope = jnp.stack([jnp.sqrt(xx), jnp.copysign(jnp.sqrt(yy), xy)])
    return modes, level.basis.to_flow(modes), slope * jax.random.normal(keys[1], level.shape, np.float32)


@program()
def _error(level: Level, data: Linearised, noise: Array, found: Array, imagined: Array) -> tuple[Array, Array]:
    error = fields_of(level.basis, found - imagined)
    return error, _scatter(level, noise - pull(data.curvature, error[:2]))


def _scatter(level: Level, force: Array) -> Array:
    return scatter(level.half_basis, resized(level.basis.to_modes(force), level.half_basis.shape), _PARTICLE).sum(0)


@program()
def _calibrated(
    level: Level, matched: Match, data: Linearised, prior: Prior, length: Any, squares: Array, left_over: Array
) -> tuple[Array, Array, Array]:
    """The smoothed variance of the draws, the variance of the real noise, and the squares of the known biases."""
    width = jnp.maximum(WINDOW / 2, 2 * length)
    noise = _REDDER * interpolated(jnp.maximum(local_ratio(_scatter(level, data.force), left_over, width), 0))
    locking = _PEAK_LOCKING * interpolated(1 / data.share) * blurred(jnp.sin(np.pi * matched.flow), length)
    biases = edge_bias(matched, 2 ** prior.local[0]) ** 2 + locking**2
    return jnp.maximum(blurred(squares, _PARTICLE), 0), noise, biases


def _in_gaps(flow: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The solves stop long before they reach into a gap. There the flow may change as fast as elsewhere, or nearby."""
    squares = np.mean(np.stack(np.gradient(flow, axis=(1, 2))) ** 2, (0, 1))
    steepness = np.maximum(squares[valid].mean(), interpolated(spread(pooled(squares), WINDOW / 2)) / CELL**2)
    strayed = (flow - flow[:, valid].mean(1)[:, None, None]) ** 2
    return np.minimum(steepness * ndimage.distance_transform_edt(~valid) ** 2, 2 * strayed[:, valid].mean() + strayed)
