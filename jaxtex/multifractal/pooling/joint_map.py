"""`pool=True`: from the summaries of single patches to a joint estimate of the map."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtex.data.images import Items
from jaxtex.data.status import Status
from jaxtex.inference import Outcome
from jaxtex.multifractal.amplitude.camera.choice import TYPICAL_C2
from jaxtex.multifractal.pooling.model import OFFSET, Pool, find_mode, laplace_variance
from jaxtex.multifractal.pooling.strength import choose_strengths
from jaxtex.multifractal.quadrature.mixture import summarise_mixture, with_shift

_LAPLACE_VALUES = 2**21  # that the draws for the variance may hold in all
_FEWEST_DRAWS, _MOST_DRAWS = 32, 256  # which leave an error of 12% and 4% in an sd
_SCORES = np.linspace(-4, 4, 25)  # a grid over a standard normal variable
_AT_ONCE = 2**12  # patches whose intervals are computed together


def prepare(values: dict[str, np.ndarray], items: Items) -> Pool | None:
    """The joint model, with its strengths chosen. None when no patch has an estimate."""
    usable = np.isfinite(values["c2_mode"])
    if not usable.any():
        return None
    excess = np.where(usable, np.maximum(OFFSET - values["c2_mode"], OFFSET / 10), OFFSET)
    weights = np.where(usable, ((OFFSET - TYPICAL_C2) / values["typical_error"]) ** 2, 0)
    gain_shape = 2 + np.median(values["model_error"][usable]) ** -2
    steps = np.minimum(np.divide(items.attrs["stride"], items.attrs["patch"]), 1)

    def model(excess: np.ndarray, weights: np.ndarray, steps: np.ndarray) -> Pool:
        rows, columns = (step * np.arange(count) for step, count in zip(steps, excess.shape[-2:], strict=True))
        # Together, overlapping patches weigh as much as would the separate ones that cover the same pixels.
        share = (rows[-1] + 1) * (columns[-1] + 1) / (len(rows) * len(columns))
        tiles = (*excess.shape[:-2], *(math.ceil(places[-1] - 1e-9) + 1 for places in (rows, columns)))
        start = np.full(tiles, np.log(np.average(excess, weights=weights)))
        return Pool(excess, weights * share, (rows, columns), start, np.ones(excess.ndim), np.ones(()), gain_shape)

    # Separate patches, among them the first usable one.
    first = np.unravel_index(usable.argmax(), usable.shape)[-2:]
    skips = np.ceil(1 / steps - 1e-9).astype(int)
    separate: tuple[Any, ...] = (
        ...,
        *(slice(index % skip, None, skip) for index, skip in zip(first, skips, strict=True)),
    )
    with jax.enable_x64(True):
        strengths, power = choose_strengths(model(excess[separate], weights[separate], np.ones(2)))
    return model(excess, weights, steps)._replace(strengths=strengths, power=np.asarray(power))


def settings(pool: Pool) -> dict[str, Any]:
    return {"pool_strength": np.asarray(pool.strengths).tolist(), "pool_power": float(pool.power)}


def estimate(pool: Pool, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The variables of `values` that pooling changes."""
    usable = np.isfinite(values["c2"])
    with jax.enable_x64(True):
        minimum = find_mode(pool)
        draws = int(np.clip(_LAPLACE_VALUES // pool.excess.size, _FEWEST_DRAWS, _MOST_DRAWS))
        mode, variance = pool.at_patches(minimum.position), laplace_variance(pool, minimum.position, draws)
        summary = jax.device_get(_summarise(mode, variance, pool.gain_shape))
    pooled = {name: np.where(usable, value, np.nan) for name, value in with_shift(summary, values["artefact"]).items()}
    unfinished = usable & (int(minimum.outcome) != Outcome.CONVERGED)
    status = values["status"] | np.where(unfinished, Status.FIT_UNFINISHED.value, 0).astype(np.int32)
    return {**pooled, "c20": intercept(pooled["c2"], values), "status": status}


def intercept(c2: np.ndarray, values: dict[str, np.ndarray]) -> np.ndarray:
    """c20 for a pooled c2. Each patch keeps its own level of noise."""
    return values["c20"] + (values["c2"] - c2) * values["log_range"]


@jax.jit
def _summarise(mode: jax.Array, variance: jax.Array, gain_shape: jax.Array) -> dict[str, jax.Array]:
    def one(patch: tuple[jax.Array, jax.Array]) -> dict[str, jax.Array]:
        means = OFFSET - jnp.exp(patch[0] + jnp.sqrt(patch[1]) * _SCORES)
        return summarise_mixture(jax.nn.softmax(-(_SCORES**2) / 2)[None], means[None], gain_shape, jnp.float32)

    summary = jax.lax.map(one, (mode.ravel(), variance.ravel()), batch_size=min(_AT_ONCE, mode.size))
    summary = {name: value.reshape(mode.shape).astype(mode.dtype) for name, value in summary.items()}
    return {**summary, "c2_mode": OFFSET - jnp.exp(mode)}
