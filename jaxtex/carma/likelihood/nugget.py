"""The exact likelihood with white noise added. Σ_y ⊗ Σ_x + τ² I is not separable, but shares its eigenvectors."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtex.carma.likelihood.kalman import Terms
from jaxtex.carma.likelihood.state_space import System, autocovariance


def nugget_terms(y: System, x: System, ratio: Array, tiles: Float[Array, "tile y x"]) -> Terms:
    """`ratio` is τ²/σ². The tiles count as independent images. The cost is cubic in their side."""
    log_determinant, quadratic = _terms(*_covariances(y, x, tiles), ratio, tiles)
    return Terms(log_determinant, quadratic, tiles.size)


def whiten_with_nugget(y: System, x: System, ratio: Array, tiles: Array) -> tuple[Array, Array]:
    """As `kalman.whiten`, but with the symmetric square root of the covariance."""
    (_, rows), (_, columns), variances, rotated = _diagonalise(*_covariances(y, x, tiles), ratio, tiles)
    return _contract("ia,tab,jb->tij", rows, rotated * variances**-0.5, columns), len(tiles) * jnp.log(variances)


def _contract(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def _covariances(y: System, x: System, tiles: Array) -> tuple[Array, Array]:
    return autocovariance(y, tiles.shape[1]), autocovariance(x, tiles.shape[2])


def _diagonalise(along_y: Array, along_x: Array, ratio: Array, tiles: Array) -> tuple[Any, Any, Array, Array]:
    def eigen(covariances: Array) -> tuple[Array, Array]:
        lags = jnp.arange(len(covariances))
        values, vectors = jnp.linalg.eigh(covariances[jnp.abs(lags[:, None] - lags)], symmetrize_input=False)
        return jnp.maximum(values, 0), vectors

    y, x = eigen(along_y), eigen(along_x)
    return y, x, jnp.outer(y[0], x[0]) + ratio, _contract("ia,tij,jb->tab", y[1], tiles, x[1])


@jax.custom_jvp
def _terms(along_y: Array, along_x: Array, ratio: Array, tiles: Array) -> tuple[Array, Array]:
    _, _, variances, rotated = _diagonalise(along_y, along_x, ratio, tiles)
    return len(tiles) * jnp.log(variances).sum(), (rotated**2 / variances).sum()


def _terms_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """In closed form: the derivative of `eigh` itself is infinite where two eigenvalues meet."""
    y, x, variances, rotated = _diagonalise(*primals)
    solved, count = rotated / variances, len(rotated)
    changes = [jnp.zeros((), rotated.dtype)] * 2

    def add(tangent: Array, of_determinant: Array | int, of_quadratic: Array) -> None:
        changes[0] += (tangent * of_determinant).sum()
        changes[1] += (tangent * of_quadratic).sum()

    moving = [not isinstance(tangent, jax.custom_derivatives.SymbolicZero) for tangent in tangents]
    for index, (own, other, inverse, lines) in enumerate(
        [(y, x, 1 / variances, solved), (x, y, 1 / variances.T, solved.mT)]
    ):
        if moving[index]:
            traces = count * (inverse * other[0]).sum(1)
            spread = _contract("ia,tab->itb", own[1], lines * other[0] ** 0.5).reshape(len(own[1]), -1)
            add(tangents[index], _lag_products(own[1] * traces**0.5), -_lag_products(spread))
    if moving[2]:
        add(tangents[2], count * (1 / variances).sum(), -(solved**2).sum())
    if moving[3]:
        add(tangents[3], 0, 2 * _contract("ia,tab,jb->tij", y[1], solved, x[1]))
    return (count * jnp.log(variances).sum(), (rotated * solved).sum()), (changes[0], changes[1])


_terms.defjvp(_terms_jvp, symbolic_zeros=True)


def _lag_products(factor: Array) -> Array:
    """The sums of `factor @ factor.T` over the entries at each distance from the diagonal."""
    lags = jnp.arange(len(factor))
    products = _contract("ia,ja->ij", factor, factor)
    return jnp.zeros(len(factor), factor.dtype).at[jnp.abs(lags[:, None] - lags)].add(products)
