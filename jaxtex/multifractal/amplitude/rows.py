"""Steps that do not see the pixels run on a least number of rows, so that all shapes of image share their code."""

from typing import Any

import jax
import jax.numpy as jnp

LEAST_ROWS = 64


def filled_up(tree: Any) -> Any:
    """Repeat the last row of every leaf."""

    def fill(values: Any) -> Any:
        return jnp.pad(values, [(0, max(LEAST_ROWS - len(values), 0))] + [(0, 0)] * (values.ndim - 1), "edge")

    return jax.tree.map(fill, tree)


def first_rows(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda values: values[:count], tree)
