"""The pairs of a run, from arrays or from files, and what is done to each before it is measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data import arguments
from jaxtex.data.georeference import grid_mapping_name
from jaxtex.data.images import as_data_array, size_text
from jaxtex.data.results import inputs_of, pixel_dims
from jaxtex.errors import InputError
from jaxtex.flow.calibration import Calibration, Grid
from jaxtex.flow.dataset import pixel_positions
from jaxtex.flow.estimation import checked_background, checked_mask
from jaxtex.flow.runs.background import at_brightness_of

# (first, second) or (first, second, mask), or why they could not be read.
Item = tuple[Any, ...] | InputError


@dataclass(frozen=True)
class _Stacks(Sequence):
    arrays: Sequence[xr.DataArray]

    def __len__(self) -> int:
        return len(self.arrays[0])

    def __getitem__(self, index: Any) -> Any:
        parts = tuple(array[index] for array in self.arrays)
        return _Stacks(parts) if isinstance(index, slice) else tuple(part.compute() for part in parts)

    def labels(self, index: int) -> dict[str, Any]:
        along = self.arrays[0].dims[:1]
        return {str(name): one.values[index] for name, one in self.arrays[0].coords.items() if one.dims == along}


def as_pairs(first: Any, second: Any, mask: Any) -> tuple[Sequence[Any], Any]:
    """A sequence of items, and the mask that all of them share."""
    mask = None if mask is None else as_data_array(mask)
    if second is None:
        if not isinstance(first, Sequence) or isinstance(first, str) or not first or not _holds_pairs(first):
            raise InputError(
                "Give the first and the second frames, each shaped (pair, y, x), or a list of (first, second), "
                "or what jaxtex.read_pairs returns."
            )
        if mask is not None and mask.ndim > 2:
            raise InputError("With a sequence of pairs, give each its mask as a third item, or use read_pairs(mask=).")
        return first, mask
    arrays = [as_data_array(first), as_data_array(second)]
    if arrays[0].ndim != 3 or arrays[0].shape != arrays[1].shape:
        raise InputError(
            f"A run needs two stacks of one shape (pair, y, x); got {arrays[0].shape} and {arrays[1].shape}."
        )
    if mask is None or mask.ndim == 2:
        return _Stacks(arrays), mask
    if mask.shape != arrays[0].shape:
        raise InputError(
            f"The masks have the shape {mask.shape}, but the frames have {arrays[0].shape}. "
            "Give one for all pairs, or one for each."
        )
    return _Stacks([*arrays, mask]), None


def _holds_pairs(items: Any) -> bool:
    return hasattr(items, "labels") or all(isinstance(item, tuple | list) and len(item) in (2, 3) for item in items)


def read(pairs: Sequence[Any], index: int) -> Item:
    try:
        return tuple(pairs[index])
    except InputError as error:
        return error


def labels_of(pairs: Any, index: int) -> dict[str, Any]:
    return pairs.labels(index) if hasattr(pairs, "labels") else {}


def title_of(pairs: Any, index: int, number: int) -> str:
    labels = labels_of(pairs, index)
    return f"{labels['first_frame']} → {labels['second_frame']}" if "first_frame" in labels else f"pair {number}"


def origin_of(pairs: Any) -> dict[str, Any]:
    """The attributes that record how files were paired."""
    return {name: value for name in ("pairing", "frame_rate") if (value := getattr(pairs, name, None)) is not None}


def files_of(pairs: Any, *others: Any) -> list[str]:
    """All that a run reads, so that `save` never overwrites it."""
    arrays = [one for one in others if not isinstance(one, str)]
    return inputs_of([getattr(pairs, "files", getattr(pairs, "arrays", pairs)), arrays])


def unlabelled(image: xr.DataArray) -> xr.DataArray:
    """Without the labels of one frame, such as its time, which do not hold for the others."""
    mapping = grid_mapping_name(image.coords)
    return image.drop_vars([name for name, coord in image.coords.items() if coord.ndim == 0 and name != mapping])


def spread(count: int, wanted: int) -> list[int]:
    """Up to `wanted` indices, evenly over a run."""
    return sorted({(2 * part + 1) * count // (2 * wanted) for part in range(wanted)})


class Frames(NamedTuple):
    first: xr.DataArray
    second: xr.DataArray
    mask: np.ndarray | None
    background: np.ndarray | None  # (2, y, x)
    whole_shape: tuple[int, ...]  # before the crop
    grid: Grid | None = None  # of a calibration, on which all of these lie

    def pixels(self) -> np.ndarray:
        """`(2, y, x)` in float32, less the background, with NaN where missing or masked."""
        values = np.array([self.first, self.second], float) - (0 if self.background is None else self.background)
        return np.where(np.isfinite(values) & (True if self.mask is None else ~self.mask), values, np.nan).astype("f4")


@dataclass(frozen=True)
class Preparation:
    mask: Any
    crop: tuple[int, ...] | None  # left, top, width, height
    background: Any = None  # as given, of the whole frame
    calibration: Calibration | None = None
    found: np.ndarray | None = None  # as estimated, of the cropped frame

    @classmethod
    def checked(cls, mask: Any, crop: Any, background: Any, calibration: Calibration | None) -> "Preparation":
        if isinstance(background, str) and arguments.one_of("background, unless images,", background, ("auto", "none")):
            background = None
        if crop is not None and (
            np.shape(crop) != (4,) or min(arguments.whole_numbers("crop", crop, minimum=0)[2:]) < 1
        ):
            raise InputError(f"crop must be four numbers of pixels: left, top, width and height; got {crop!r}.")
        return cls(mask, None if crop is None else tuple(map(int, crop)), background, calibration)

    def __call__(self, item: tuple[Any, ...]) -> Frames:
        first, second = map(as_data_array, item[:2])
        if first.ndim != 2 or first.shape != second.shape:
            sizes = " and ".join(size_text(frame.shape) for frame in (first, second))
            raise InputError(
                f"The frames {'differ in size' if first.ndim == 2 else 'are no single images'}: {sizes}. "
                "Check that they are a pair."
            )
        window = self._window(first.shape)
        masks = [checked_mask(one, first.shape) for one in (self.mask, *item[2:]) if one is not None]
        mask, background = np.any(masks, 0) if masks else None, checked_background(self.background, first.shape)
        if self.calibration is None:
            frames = Frames(first[window], second[window], None if mask is None else mask[window], None, first.shape)
            background = None if background is None else background[(slice(None), *window)]
        else:
            grid = self.calibration.grid(first.shape, self.crop)
            frames = Frames(grid.images(first), grid.images(second), grid.mask(mask), None, first.shape, grid)
            background = None if background is None else grid.frames(background)
        if self.found is not None and self.found.shape[1:] == frames.first.shape:
            return frames._replace(background=np.stack(list(map(at_brightness_of, frames.pixels(), self.found))))
        return frames._replace(background=background)

    def with_found(self, found: np.ndarray | None) -> "Preparation":
        return replace(self, found=found)

    def placed(self, result: xr.Dataset, frames: Frames) -> xr.Dataset:
        """Count the positions of a cropped result from the corner of the whole frame, or as the calibration does."""
        if frames.grid is not None:
            return frames.grid.placed(result)
        if self.crop is None:
            return result
        starts, size = (self.crop[1], self.crop[0]), result.attrs.get("pixel_size", 1)
        axes = zip(pixel_dims(result), ("pixel_row", "pixel_column"), pixel_positions(result), starts, strict=True)
        for dim, index_name, positions, start in axes:
            name, step = (index_name, 1) if index_name in result.coords else (dim, size)
            result = result.assign_coords({name: (dim, (positions.astype(int) + start) * step, result[name].attrs)})
        return result.assign_attrs(image_shape=list(frames.whole_shape), crop=list(self.crop))

    def _window(self, shape: tuple[int, ...]) -> tuple[slice, slice]:
        left, top, width, height = self.crop or (0, 0, shape[1], shape[0])
        if left + width > shape[1] or top + height > shape[0]:
            raise InputError(
                f"The crop reaches to column {left + width} and row {top + height}, "
                f"but the frames are {shape[1]} wide and {shape[0]} high. "
                "Give left, top, width and height within them."
            )
        return slice(top, top + height), slice(left, left + width)
