"""`pool=True`: a joint model of a map, in t = ln(δ − c2), where the error of a patch hardly depends on its value.

t is constant on tiles of the patch's size, and a patch measures the mean t of the tiles that it covers:

    δ − (the patch's own mode) ~ Gamma(shape k, mean e^t)        −ln prior = Σ κ √(1 + w d² / κ)

The sum runs over the differences d between neighbouring tiles, bands and dates, with a strength w for each axis. It is
quadratic in a small difference and linear in a large one, so an edge costs far less than under a Gaussian prior.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from jaxtex.data.images import Items
from jaxtex.data.status import Status
from jaxtex.inference import Minimum, Outcome, minimise
from jaxtex.multifractal.quadrature import summarise_mixture

OFFSET = 0.02  # δ
_KNEE = 0.5  # κ
_MOST_STEPS = 3000
_SCATTER = 0.6  # of the modes of random walks, over their errors. The rest of an error is common to the map
_GAIN_SHAPE = 2 + 0.2**-2  # of an inverse gamma factor, common to the map: small patches err by so much
_LAPLACE_VALUES = 2**21  # that the draws for the variance may hold in all
_FEWEST_DRAWS, _MOST_DRAWS = 32, 256  # which leave an error of 12% and 4% in an sd
_SCORES = np.linspace(-4, 4, 25)  # a grid over a standard normal variable
_AT_ONCE = 2**12  # patches whose intervals are computed together
_CANDIDATES = 4.0 ** np.arange(-4, 5)  # in units of a patch's weight
_DISPERSION = 1.3  # the weights fit a random walk; other textures scatter more
_NUDGE = 0.3  # standard errors
_ENOUGH_NUDGED, _MOST_NUDGES = 2000, 6  # patches in all; a large map needs only one nudge
_TIE = 1.0  # in the risk; the stronger prior wins it
_FEWEST_DIFFERENCES = 12  # that show whether two layers share their errors

_Values = Any  # NumPy arrays outside `jit`, and JAX arrays inside


class Pool(NamedTuple):
    excess: _Values  # (..., y, x): δ − the mode of each patch
    weights: _Values  # (..., y, x): k, shared out among overlapping patches, and 0 for an unusable one
    places: tuple[_Values, _Values]  # of the patches along y and x, in tiles
    start: _Values  # (..., tile_y, tile_x): a guess at t
    strengths: _Values  # (axis,): w
    power: _Values  # of the whole posterior: under 1 when bands or dates repeat each other's errors

    def at_patches(self, tiles: Array) -> Array:
        for axis, places in zip((-2, -1), self.places, strict=True):
            before, share = places.astype(jnp.int32), (places % 1).reshape((-1, 1)[:-axis])
            lower, upper = (jnp.take(tiles, index, axis, mode="clip") for index in (before, before + 1))
            tiles = lower + share * (upper - lower)
        return tiles

    def misfit(self, tiles: Array) -> Array:
        """Of each patch: its negative log-likelihood for k = 1, less the least that this can be."""
        log_ratio = jnp.log(self.excess) - self.at_patches(tiles)
        return jnp.expm1(log_ratio) - log_ratio

    def energy(self, tiles: Array) -> Array:
        """The negative log-posterior."""
        prior = sum(_KNEE * (stretch - 1).sum() for stretch in self.stretches(tiles))
        return self.power * ((self.weights * self.misfit(tiles)).sum() + prior)

    def stretches(self, tiles: Array) -> list[Array]:
        return [jnp.sqrt(1 + w / _KNEE * jnp.diff(tiles, axis=axis) ** 2) for axis, w in enumerate(self.strengths)]


@jax.jit
def find_mode(pool: Pool) -> Minimum:
    tolerance = 1e-3 * pool.power * jnp.sqrt(pool.weights.max())
    return minimise(pool.energy, pool.start, max_steps=_MOST_STEPS, gradient_tolerance=tolerance)


@jax.jit
def laplace_variance(pool: Pool, mode: Array, draws: int) -> Float[Array, "*batch y x"]:
    """The variance of t at each patch, from draws of a Gaussian around the mode. Each solves JᵀJ x = Jᵀz."""
    roots = [jnp.sqrt(w / stretch**3) for w, stretch in zip(pool.strengths, pool.stretches(mode), strict=True)]

    def whiten(tiles: Array) -> list[Array]:
        differences = (root * jnp.diff(tiles, axis=axis) for axis, root in enumerate(roots))
        return [jnp.sqrt(pool.weights) * pool.at_patches(tiles), *differences]

    like, transpose = jax.vjp(whiten, mode)

    def add(draw: int, total: Array) -> Array:
        keys = jax.random.split(jax.random.key(draw), len(like))
        (force,) = transpose([jax.random.normal(key, x.shape, x.dtype) for key, x in zip(keys, like, strict=True)])
        shift, _ = cg(lambda tiles: transpose(whiten(tiles))[0], force, tol=1e-3, maxiter=_MOST_STEPS)
        return total + pool.at_patches(shift) ** 2

    return jax.lax.fori_loop(0, draws, add, jnp.zeros_like(pool.excess)) / (draws * pool.power)


def numpyro_pool(pool: Pool) -> None:
    """The same posterior for NUTS, as offsets from `pool.start` in units of a tile's conditional spread."""
    import numpyro
    from numpyro.distributions import ImproperUniform, InverseGamma, constraints

    steps = numpyro.sample("steps", ImproperUniform(constraints.real, (), pool.start.shape))
    tiles = pool.start + steps * jax.lax.rsqrt(pool.power * (pool.weights.max() + 2 * pool.strengths.sum()))
    numpyro.factor("pooled", -pool.energy(tiles))
    gain = numpyro.sample("gain", InverseGamma(_GAIN_SHAPE, _GAIN_SHAPE - 1))
    numpyro.deterministic("c2", gain * (OFFSET - jnp.exp(pool.at_patches(tiles))))


# From the summaries of single patches to a joint estimate


def prepare(values: dict[str, np.ndarray], items: Items) -> Pool | None:
    """The joint model, with its strengths chosen. None when no patch has an estimate."""
    usable = np.isfinite(values["c2_mode"])
    if not usable.any():
        return None
    excess = np.where(usable, np.maximum(OFFSET - values["c2_mode"], OFFSET / 10), OFFSET)
    steps = np.minimum(np.divide(items.attrs["stride"], items.attrs["patch"]), 1)

    def model(excess: np.ndarray, weights: np.ndarray, steps: np.ndarray) -> Pool:
        rows, columns = (step * np.arange(count) for step, count in zip(steps, excess.shape[-2:], strict=True))
        # Together, overlapping patches weigh as much as would the separate ones that cover the same pixels.
        share = (rows[-1] + 1) * (columns[-1] + 1) / (len(rows) * len(columns))
        tiles = (*excess.shape[:-2], *(math.ceil(places[-1] - 1e-9) + 1 for places in (rows, columns)))
        start = np.full(tiles, np.log(np.average(excess, weights=weights)))
        return Pool(excess, weights * share, (rows, columns), start, np.ones(excess.ndim), np.ones(()))

    # Separate patches, among them the first usable one.
    first = np.unravel_index(usable.argmax(), usable.shape)[-2:]
    skips = np.ceil(1 / steps - 1e-9).astype(int)
    separate: tuple[Any, ...] = (
        ...,
        *(slice(index % skip, None, skip) for index, skip in zip(first, skips, strict=True)),
    )
    shapes = values["shape"] * (excess / (values["offset"] - values["c2_mode"]) / _SCATTER) ** 2
    # Weights that followed each patch's own value would bias the map, so only the far vaguer patches count less.
    weights = np.where(usable, np.minimum(np.nanmedian(shapes[separate]), 3 * shapes), 0)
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
        summary = jax.device_get(_summarise(mode, variance))
    pooled = {
        name: np.where(usable, value, np.nan) for name, value in _with_shift(summary, values["scene_error"]).items()
    }
    unfinished = usable & (int(minimum.outcome) != Outcome.CONVERGED)
    status = values["status"] | np.where(unfinished, Status.FIT_UNFINISHED.value, 0).astype(np.int32)
    return {**pooled, "c20": intercept(pooled["c2"], values), "status": status}


def _with_shift(summary: dict[str, Any], sd: Any) -> dict[str, Any]:
    """Add an independent normal error to the standard deviation, and in quadrature to each arm of the interval."""
    c2, reach = summary["c2"], 1.96 * sd
    return {
        **summary,
        "c2_sd": (summary["c2_sd"] ** 2 + sd**2) ** 0.5,
        "c2_low": c2 - ((c2 - summary["c2_low"]) ** 2 + reach**2) ** 0.5,
        "c2_high": c2 + ((summary["c2_high"] - c2) ** 2 + reach**2) ** 0.5,
    }


def intercept(c2: np.ndarray, values: dict[str, np.ndarray]) -> np.ndarray:
    """c20 for a pooled c2. Each patch keeps its own variance."""
    return values["c20"] + (values["c2"] - c2) * values["log_cell"]


@jax.jit
def _summarise(mode: jax.Array, variance: jax.Array) -> dict[str, jax.Array]:
    def one(patch: tuple[jax.Array, jax.Array]) -> dict[str, jax.Array]:
        means = OFFSET - jnp.exp(patch[0] + jnp.sqrt(patch[1]) * _SCORES)
        return summarise_mixture(jax.nn.softmax(-(_SCORES**2) / 2)[None], means[None], _GAIN_SHAPE, jnp.float32)

    summary = jax.lax.map(one, (mode.ravel(), variance.ravel()), batch_size=min(_AT_ONCE, mode.size))
    summary = {name: value.reshape(mode.shape).astype(mode.dtype) for name, value in summary.items()}
    return {**summary, "c2_mode": OFFSET - jnp.exp(mode)}


# The strengths of the prior


def choose_strengths(pool: Pool) -> tuple[np.ndarray, float]:
    """A strength for each axis, and the power of the posterior, which allows for layers that share their errors.

    They minimise Stein's estimate of risk on patches that do not overlap: the deviance, plus twice how far the fit
    follows a small random change of the data. Cross-validation would flatten a map whose patches truly differ at
    random, since no neighbour predicts them.
    """
    shape, unit = pool.excess.shape, np.median(pool.weights[pool.weights > 0])
    correlations = {axis: _error_correlation(pool, axis) for axis in range(len(shape) - 2) if shape[axis] > 1}
    count = min(_MOST_NUDGES, math.ceil(_ENOUGH_NUDGED / np.count_nonzero(pool.weights)))
    nudges = np.random.default_rng(0).normal(size=(count, *shape))
    for axis, correlation in correlations.items():
        shared, common = correlation or 0, nudges.mean(axis + 1, keepdims=True)
        nudges = math.sqrt(1 - shared) * (nudges - common) + math.sqrt(1 + (shape[axis] - 1) * shared) * common

    strengths, space = np.full(len(shape), unit * _CANDIDATES[0]), [-2, -1]
    for axes in [space, *([axis] for axis in correlations), space] if correlations else [space]:
        strengths[axes] = _best(pool._replace(strengths=strengths), axes, unit * _CANDIDATES, nudges)
    repeats = 1.0
    for axis, correlation in correlations.items():
        pooled_layers = min(shape[axis], math.sqrt(1 + 4 * strengths[axis] / unit))
        repeats *= 1 + (pooled_layers - 1) * (1 if correlation is None else correlation)  # when unknown, the worst
    return strengths, 1 / repeats


def _best(pool: Pool, axes: list[int], candidates: np.ndarray, nudges: np.ndarray) -> float:
    precision = np.sqrt(pool.weights)
    nudged = pool.excess * np.exp(_NUDGE * nudges / np.where(precision > 0, precision, 1))
    risks, best = [], candidates[0]
    for candidate in candidates:
        strengths = np.array(pool.strengths)
        strengths[axes] = candidate
        pool = pool._replace(strengths=strengths)
        pool = pool._replace(start=np.asarray(find_mode(pool).position))
        moves = np.array([find_mode(pool._replace(excess=excess)).position for excess in nudged]) - pool.start
        freedom = (moves * precision * nudges).sum() / (_NUDGE * len(nudges))
        risks.append(2 * float((pool.weights * pool.misfit(pool.start)).sum()) + 2 * _DISPERSION * freedom)
        if risks[-1] <= min(risks) + _TIE:
            best = candidate
        elif candidate > 4 * best:  # two steps past the best; stronger priors are slow to solve
            break
    return best


def _error_correlation(pool: Pool, axis: int) -> float | None:
    """Between successive layers, from the signs of the differences between neighbours, which few edges decide."""
    values = np.moveaxis(np.where(pool.weights > 0, pool.excess, np.nan), axis, 0)
    signs = [np.sign(np.diff(values, axis=direction)) for direction in (-2, -1)]
    products = np.concatenate([(sign[1:] * sign[:-1]).ravel() for sign in signs])
    products = products[np.isfinite(products)]
    return max(math.sin(math.pi / 2 * products.mean()), 0) if len(products) >= _FEWEST_DIFFERENCES else None
