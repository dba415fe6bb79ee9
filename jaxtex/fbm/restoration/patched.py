"""Images with their holes filled. Those of a file are put together window by window, as they are read."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxtex.data.images import working_dtype
from jaxtex.fbm.restoration.filling import Patches
from jaxtex.fbm.restoration.places import STRIP_PIXELS


def patched(images: xr.Variable, patches: list[Patches], name: str) -> Any:
    """`restored`, `restored_sd` or `observed`, as an array that xarray reads when it is indexed."""
    return indexing.LazilyIndexedArray(_Patched(images, patches, name))


class _Patched(BackendArray):
    def __init__(self, images: xr.Variable, patches: list[Patches], name: str) -> None:
        self.images, self.patches, self.name = images, patches, name
        self.shape, self.dtype = images.shape, working_dtype(images.dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._basic)

    def _basic(self, key: tuple[int | slice, ...]) -> np.ndarray:
        picks = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        *batch, rows, columns = (range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks)
        values = np.zeros([len(along) for along in (*batch, rows, columns)], self.dtype)
        height = max(1, STRIP_PIXELS // (rows.step * self.shape[-1]))
        for index in np.ndindex(values.shape[:-2]) if values.size else ():
            image = tuple(along[at] for along, at in zip(batch, index, strict=True))
            for top in range(0, len(rows), height):
                self._write(values[index][top : top + height], image, rows[top : top + height], columns)
        return values[tuple(0 if isinstance(pick, int) else slice(None) for pick in picks)]

    def _write(self, strip: np.ndarray, image: tuple[int, ...], rows: range, columns: range) -> None:
        window = slice(rows.start, rows.stop, rows.step), slice(columns.start, columns.stop, columns.step)
        pixels = self.images[(*image, *window)].values
        if self.name != "restored_sd":
            strip[:] = pixels
        if self.name != "observed":
            holes, fill, _ = self.patches[np.ravel_multi_index(image, self.shape[:-2]) if image else 0]
            numbers, y, x = holes.within(window)
            kept = (y % rows.step == 0) & (x % columns.step == 0)
            strip[~np.isfinite(pixels)] = np.nan
            filled = fill.mean if self.name == "restored" else fill.sd
            strip[y[kept] // rows.step, x[kept] // columns.step] = filled[numbers[kept]]
