"""Matrix products that are exact, fast and compile on every device."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def times_matrix(values: Float[Array, "*batch n"], matrix: Any) -> Float[Array, "*batch m"]:
    """`values @ matrix`, in the full precision of `values`.

    XLA's GPU compiler fails on some shapes if a transposition and a reshape are fused into a product.
    """
    rows = lax.optimization_barrier(values.reshape(math.prod(values.shape[:-1]), values.shape[-1]))
    product = jnp.matmul(rows, matrix.astype(values.dtype), precision="highest")
    return product.reshape(*values.shape[:-1], matrix.shape[1])


def contracted(subscripts: str, *arrays: Any) -> Array:
    """`einsum`. By default, a GPU would drop half of the digits."""
    return jnp.einsum(subscripts, *arrays, precision="highest")


def first_axis_sum(values: Array) -> Array:
    """On a CPU, a matrix product is several times faster than `sum`. A fused reshape would undo that."""
    rows = lax.optimization_barrier(values).reshape(len(values), math.prod(values.shape[1:]))
    return jnp.matmul(jnp.ones(len(values), values.dtype), rows, precision="highest").reshape(values.shape[1:])
