"""What a verb measures: whole images, their patches or their regions, less what a mask marks."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data.images import Items, has_bands_last, size_text
from jaxtex.data.lengths import band_in_pixels
from jaxtex.data.masking import with_mask
from jaxtex.data.pixels import PixelGrid
from jaxtex.data.results import describe
from jaxtex.data.status import warn
from jaxtex.engine.patches import as_items
from jaxtex.engine.regions import Regions, as_regions
from jaxtex.errors import InputError

BAND_ENDS = {"wavelength_short": "shortest", "wavelength_long": "longest"}


class Subject(NamedTuple):
    items: Items
    regions: Regions | None
    grid: PixelGrid
    overlays: tuple[Any, ...]  # whose files the result must never replace
    images: xr.DataArray

    @classmethod
    def of(
        cls,
        images: Any,
        mask: Any,
        regions: Any = None,
        patch: object = None,
        stride: object = None,
        margin: object = None,
    ) -> "Subject":
        if regions is not None and patch is not None:
            raise InputError("regions and patch are two ways to cut an image. Give one, or use mask with patch.")
        if regions is None and margin is not None:
            raise InputError("margin needs regions: it is the rim to leave out inside each of them.")
        is_bare, images = not isinstance(images, xr.DataArray), with_mask(images, mask)
        if is_bare and has_bands_last(images.variable):  # `read_image` has looked at what came from a file
            warn(
                f"The last axis of this {size_text(images.shape)} array looks like bands, but images are (..., y, x). "
                "If so, pass np.moveaxis(cube, -1, 0), or read its file with plane=(0, 1)."
            )
        items = as_items(images, patch, stride)
        found = None if regions is None else as_regions(images, regions, margin)
        return cls(items if found is None else found.items, found, PixelGrid.of(images), (mask, regions), images)

    @property
    def measured(self) -> Items | Regions:
        return self.items if self.regions is None else self.regions

    def middle_rows(self) -> np.ndarray:
        """Of each item. It broadcasts against the batch."""
        if self.regions is not None:
            return np.nan_to_num(self.regions.centres[:, 0])
        items = self.items
        starts = np.zeros(()) if items.stride is None else np.arange(items.batch_shape[-2])[:, None] * items.stride[0]
        return starts + (items.image_shape[0] - 1) / 2

    def band(self, wavelengths: object, side: float) -> tuple[float, float] | None:
        """In pixels, where `side` counts as one."""
        return band_in_pixels(wavelengths, self.images, side, self.items.image_shape)

    def band_descriptions(self) -> dict[str, dict[str, Any]]:
        return {
            end + ending: describe(f"{word} wavelength of the band", units)
            for ending, units in (("", self.grid.units), ("_pixels", "pixel"))
            for end, word in BAND_ENDS.items()
        }
