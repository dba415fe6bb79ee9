"""What the moments say of c2, through an instrument that nobody named.

Two small networks, fitted by `make calibrate` to cascades seen through random instruments, give the likelihood

    power ~ Gamma(shape, mean = offset − c2)

`power` is that of the slow field of contrast, with the instrument's gain taken out, and `offset` is what the
instrument and chance add to it. `shape` holds every error: of sampling, of the instrument and of the kind of cascade.
They were fitted as a likelihood, with the prior of the simulations divided out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtex.inference.networks import Weights, load, perceptron
from jaxtex.multifractal.amplitudes import CHANNELS_BY_LEVEL, WAVELENGTHS, Moments, pairs

FEWEST_CELLS = 25  # that give an estimate
# The networks' errors hold on average over the simulations. These make them hold for each kind, and for other kinds.
_WIDENING = 1.35
_LEAST_ERROR = 0.001
_MOST_CELLS = 2**14  # that were simulated; with more, the error is that of the model alone
_FEW = 3.0  # steps or cells; a feature that rests on fewer fades out
_SOFT_EDGE = 1.1  # of a band
_HIGHEST_SCORE = 1.8  # errors that a mode may lie above 0. No cascade has c2 > 0, so nothing else holds it there


class Reading(NamedTuple):
    mode: Array  # of the likelihood of c2
    error: Array  # from its curvature there
    offset: Array
    c1: Array
    c1_sd: Array
    noise: Array  # of the scene, over the amplitude of its differences
    blur: Array  # of the scene, in pixels

    @property
    def power(self) -> Array:
        return self.offset - self.mode

    @property
    def shape(self) -> Array:
        return 1 + (self.power / self.error) ** 2

    def widened(self) -> "Reading":
        return self._replace(error=jnp.hypot(_WIDENING * self.error, _LEAST_ERROR))


def learnt() -> Weights:
    return load("jaxtex.multifractal", "instrument.npz")


def mean_logs(moments: Moments, used: Array) -> tuple[Array, Array]:
    """The mean log-amplitude of each channel, and how far it counts."""
    cells = moments.cells * used
    return moments.logs / jnp.maximum(moments.cells, 1), cells / (cells + _FEW)


def features(moments: Moments, used: Bool[Array, "... channel"]) -> Float[Array, "... feature"]:
    """Numbers of order 1 that no unit of the pixels changes. Channels that are not `used` give 0."""
    logs, trust = mean_logs(moments, used)
    cells = jnp.maximum(moments.cells, 1)
    typical = (trust * logs).sum(-1, keepdims=True) / jnp.maximum(trust.sum(-1, keepdims=True), 1e-6)
    size, spread, skew = (moments.spreads[..., power, :8] / cells[..., :8] for power in range(3))
    flatness, skewness = (moments.shapes[..., kind, None] / cells[..., :1] for kind in range(2))
    spread += 1e-3
    root = jax.lax.rsqrt(spread)
    found = [
        trust * (logs - typical),
        trust * jnp.log(jnp.minimum(cells, _MOST_CELLS)) / 4,
        *(trust[..., :8] * value for value in (jnp.log(spread) + 2, size * root - 0.8, skew * root**3)),
        trust[..., :1] * (flatness - 2.5),
        trust[..., :1] * jnp.sqrt(skewness**2 + 1e-4),
    ]
    for count, steps, products, sizes in zip(CHANNELS_BY_LEVEL, *moments[:3], strict=True):
        first, second = np.transpose(pairs(count)).astype(np.int32)
        steps = jnp.maximum(steps, 1e-6)
        trust = used[..., :count] * steps / (steps + _FEW)
        variances = products[..., np.flatnonzero(first == second).astype(np.int32)] / steps + 1e-3
        scale = jax.lax.rsqrt(variances)
        apart = np.flatnonzero(first != second).astype(np.int32)
        first, second = first[apart], second[apart]
        correlation = products[..., apart] / jnp.minimum(steps[..., first], steps[..., second])
        correlation *= scale[..., first] * scale[..., second]
        found += [
            trust * (jnp.log(variances) + 2.3),
            trust * (sizes / steps * scale - 0.8),
            jnp.minimum(trust[..., first], trust[..., second]) * correlation * (1 + correlation**2),
            jnp.minimum(steps[..., 1::4] / cells[..., 1:count:4], 2) * trust[..., 1::4],
        ]
    return jnp.concatenate(found, -1)


class Code(NamedTuple):
    """What the first network makes of an item's moments, or of a scene's."""

    summary: Array
    logs: Array
    trust: Array


def channels_in(band: Any) -> Any:
    """True for those between the two wavelengths along the last axis of `band`."""
    return (band[..., :1] <= _SOFT_EDGE * WAVELENGTHS) & (_SOFT_EDGE * band[..., 1:] >= WAVELENGTHS)


def encode(weights: Weights, moments: Moments, used: Array) -> Code:
    return Code(perceptron(weights, "encoder", features(moments, used)), *mean_logs(moments, used))


def read(weights: Weights, item: Code, scene: Code, alone: Any) -> Reading:
    """Where an item is `alone`, it is its own scene."""
    instrument = perceptron(weights, "instrument", scene.summary)
    contrast = jnp.minimum(item.trust, scene.trust) * jnp.tanh((item.logs - scene.logs) / 3) * 3
    given = [item.summary, instrument[..., 2:], contrast, jnp.asarray(alone, contrast.dtype)[..., None]]
    given = [jnp.broadcast_to(values, (*contrast.shape[:-1], values.shape[-1])) for values in given]
    size, room, spread, c1, c1_spread = jnp.moveaxis(
        perceptron(weights, "likelihood", jnp.concatenate(given, -1)), -1, 0
    )
    error = 0.01 * jnp.exp(jnp.clip(spread, -4, 5))
    mode = -0.02 * jnp.sinh(jnp.clip(2 * size + 1, -4, 6))
    mode -= error * jax.nn.softplus(4 * (mode / error - _HIGHEST_SCORE)) / 4
    offset = jnp.maximum(mode, 0) + jnp.exp(2 * jnp.tanh(room) - 3)
    c1_sd = 0.1 * jnp.exp(jnp.clip(c1_spread, -4, 3))
    return Reading(mode, error, offset, c1 + 0.6, c1_sd, instrument[..., 0], instrument[..., 1])


def novelty(weights: Weights, item: Code) -> Array:
    """Mahalanobis's squared distance from the simulations, over that which one in a thousand of them exceeds."""
    return (perceptron(weights, "novelty", item.summary) ** 2).sum(-1)
