"""Read a mask, however it was drawn, and find the mask of each pair of a run."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data.images import LAYERS
from jaxtex.errors import InputError
from jaxtex.io.frames import Frame, TwoFrames, expanded, list_frames
from jaxtex.io.paths import PLACEHOLDER, PathArgument, first_bytes, named_after, reading
from jaxtex.io.reading import read_in_silence
from jaxtex.io.regions import read_outlines, stored_like
from jaxtex.io.sources import TIFF_SIGNATURE

_TIFF_ALPHA = {1, 2}  # kinds of extra sample


def read_mask(path: PathArgument) -> xr.DataArray:
    """True where pixels are to be ignored, with the file's coordinates. The pages of a stack stay a dimension.

    On a transparent layer that is whatever was painted, in any colour. Otherwise it is every value but 0. Pixels that
    the file calls missing are ignored too, unless it holds no 0: then they are its background, as with nodata 0.
    """
    image = read_in_silence(Path(path))
    if "band" in image.dims:  # the colours of a raster
        image = image.isel(band=0, drop=True).copy(data=abs(image.astype(float)).max("band").values)
    return _as_mask(image, bool(image.isnull().any()) and _has_transparency(Path(path)))


def read_mask_for(path: Path, image: xr.DataArray) -> xr.DataArray:
    """A mask as `read_mask` gives it, or all that lies within the outlines of a file."""
    if (labels := read_outlines(path, image)) is None:
        return stored_like(image, read_mask(path), path)
    return (labels != 0).any(labels.attrs[LAYERS]) if LAYERS in labels.attrs else labels != 0


def _as_mask(image: xr.DataArray, transparent: bool) -> xr.DataArray:
    """`transparent` says that the missing pixels of `image` are those that were left unpainted."""
    missing, zero = np.isnan(image.values), image.values == 0
    # A picture that is mostly opaque black is no layer of paint, even if a corner of it is transparent.
    is_layer = transparent and missing.any() and (zero.mean() <= 0.5 or (zero | missing).all())
    mask = image.copy(data=~missing if is_layer or not zero.any() else ~zero)
    mask.attrs.pop("units", None)
    return mask


def _has_transparency(path: Path) -> bool:
    start = b"" if path.is_dir() else first_bytes(path)
    with reading(path):
        if re.match(TIFF_SIGNATURE, start):
            import tifffile

            with tifffile.TiffFile(path) as file:
                return bool(_TIFF_ALPHA & set(file.pages.first.extrasamples))
        if re.match(rb"\x89PNG|GIF8|RIFF.{4}WEBP|BM", start, re.DOTALL):
            from PIL import Image

            with Image.open(path) as picture:
                return picture.has_transparency_data
    return False


class MaskReader(NamedTuple):
    paths: Sequence[Path]
    read: Callable[[], np.ndarray]


def masks_for(
    path: Path, pairs: Sequence[TwoFrames], every: Sequence[TwoFrames], frames: Sequence[Frame]
) -> list[MaskReader]:
    """A reader for each of `pairs`, which were picked from `every` pair of the `frames`.

    Where each frame has a mask, a pair ignores what either covers.
    """
    if PLACEHOLDER in str(path):
        named = [[named_after(path, frame.path, frame.page) for frame in pair] for pair in pairs]
        return [_union([_whole(first), *([_whole(second)] if second.exists() else [])]) for first, second in named]
    files = expanded(path)
    masks = [_whole(file) for file in files] if len(files) > 1 else _pages(files[0])
    if len(masks) == 1:
        masks[0].read()  # a bad file would otherwise fail once for every pair
        return [_union(masks)] * len(pairs)
    if len(masks) == len(frames):
        of_frame = {(frame.path, frame.page): mask for frame, mask in zip(frames, masks, strict=True)}
        return [_union([of_frame.get((frame.path, frame.page), masks[0]) for frame in pair]) for pair in pairs]
    for counted in (pairs, every):
        if len(masks) == len(counted):
            of_pair = {pair[0].name: mask for pair, mask in zip(counted, masks, strict=True)}
            return [_union([of_pair[pair[0].name]]) for pair in pairs]
    raise InputError(
        f"{path}: these are {len(masks)} masks. Give one, or one for each of the {len(pairs)} pairs, "
        f"or one for each of the {len(frames)} frames."
    )


def _whole(path: Path) -> Frame:
    return Frame(path, None, partial(read_mask, path))


def _pages(path: Path) -> list[Frame]:
    pages = list_frames([path], None, None)
    if len(pages) == 1 or "band" in pages[0].read().coords:  # colours
        return [_whole(path)]
    transparent = _has_transparency(path)
    return [page._replace(read=partial(_read_page, page, transparent)) for page in pages]


def _read_page(page: Frame, transparent: bool) -> xr.DataArray:
    return _as_mask(page.read(), transparent)


def _union(masks: Sequence[Frame]) -> MaskReader:
    return MaskReader([mask.path for mask in masks], partial(_read_all, masks))


def _read_all(masks: Sequence[Frame]) -> np.ndarray:
    images = [mask.read().squeeze().values for mask in masks]
    if images[0].shape != images[-1].shape:
        raise InputError(
            f"{masks[-1].name}: its size differs from that of {masks[0].name}. Draw every mask on a whole frame."
        )
    return np.any(images, axis=0)
