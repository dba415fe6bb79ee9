"""Sums and cosine transforms over the patches of a field. Patches in one row share the work along its columns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.multifractal.fields.bands import cosine_matrix, first_cosines


class Patches(NamedTuple):
    rows: np.ndarray  # where each begins
    columns: np.ndarray
    shape: tuple[int, int]

    def sums(self, field: Float[Array, "window y x"]) -> Float[Array, "window row column"]:
        if self._is_all_of(field):
            return field.sum((1, 2), keepdims=True)
        down, along = (members.astype(field.dtype) for members in self._members(field.shape[1:]))
        return jnp.matmul(jnp.matmul(down, field, precision="highest"), along.T, precision="highest")

    def spread(self, values: Float[Array, "window row column"], shape: tuple[int, ...]) -> Float[Array, "window _ _"]:
        """For each cell, the mean over the patches that hold it."""
        if len(self.rows) * len(self.columns) == 1:
            return values
        down, along = ((members / members.sum(0).clip(1)).astype(values.dtype) for members in self._members(shape))
        return jnp.matmul(jnp.matmul(down.T, values, precision="highest"), along, precision="highest")

    def in_blocks(self, shape: tuple[int, ...]) -> "Patches":
        """The same patches in a field of blocks, of which block j holds cells 2j to 2j + 2."""
        height, width = ((side - 1) // 2 for side in self.shape)
        return Patches(
            (self.rows // 2).clip(0, shape[0] - height), (self.columns // 2).clip(0, shape[1] - width), (height, width)
        )

    def cosines(
        self, field: Float[Array, "window y x"], kept: tuple[int, ...]
    ) -> Float[Array, "column across down rest"]:
        """The first `kept` coefficients. The last axis runs over windows and rows, so that sums need no transposing."""
        if self._is_all_of(field):
            down = first_cosines(first_cosines(field, kept[1]).swapaxes(1, 2), kept[0])
            return jnp.moveaxis(down, 0, -1)[None]

        def down_strips(values: Array, starts: np.ndarray, side: int, count: int) -> Array:
            strips = values[..., (starts[:, None] + np.arange(side)).astype(np.int32), :]
            matrix = jnp.broadcast_to(
                cosine_matrix(side, count).T.astype(field.dtype), (*strips.shape[:-2], count, side)
            )
            return jnp.matmul(matrix, strips, precision="highest")

        by_column = (
            down_strips(field, self.rows, self.shape[0], kept[0]).transpose(3, 2, 0, 1).reshape(field.shape[2], -1)
        )
        return down_strips(by_column, self.columns, self.shape[1], kept[1]).reshape(
            len(self.columns), kept[1], kept[0], -1
        )

    def _is_all_of(self, field: Array) -> bool:
        return len(self.rows) * len(self.columns) == 1 and field.shape[1:] == self.shape

    def _members(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        offsets = (
            np.arange(length) - starts[:, None] for length, starts in zip(shape, (self.rows, self.columns), strict=True)
        )
        return [(offset >= 0) & (offset < side) for offset, side in zip(offsets, self.shape, strict=True)]
