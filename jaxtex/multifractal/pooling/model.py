"""The joint model of a map of c2, in t = ln(δ − c2), where the error of a patch hardly depends on its value.

t is constant on tiles of the patch's size, and a patch measures the mean t of the tiles that it covers:

    δ − (the patch's own mode) ~ Gamma(shape k, mean e^t)        −ln prior = Σ κ √(1 + w d² / κ)

The sum runs over the differences d between neighbouring tiles, bands and dates, with a strength w for each axis. It is
quadratic in a small difference and linear in a large one, so an edge costs far less than under a Gaussian prior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from jaxtex.inference import Minimum, minimise

OFFSET = 0.02  # δ
_KNEE = 0.5  # κ
_MOST_STEPS = 3000


_Values = Any  # NumPy arrays outside `jit`, and JAX arrays inside


class Pool(NamedTuple):
    excess: _Values  # (..., y, x): δ − the mode of each patch
    weights: _Values  # (..., y, x): k, shared out among overlapping patches, and 0 for an unusable one
    places: tuple[_Values, _Values]  # of the patches along y and x, in tiles
    start: _Values  # (..., tile_y, tile_x): a guess at t
    strengths: _Values  # (axis,): w
    power: _Values  # of the whole posterior: under 1 when bands or dates repeat each other's errors
    gain_shape: _Values  # of the inverse gamma factor, common to the map, that stands for the model's error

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
    gain = numpyro.sample("gain", InverseGamma(pool.gain_shape, pool.gain_shape - 1))
    numpyro.deterministic("c2", gain * (OFFSET - jnp.exp(pool.at_patches(tiles))))
