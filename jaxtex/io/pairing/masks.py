"""Find the mask of each pair of a run."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.io.masks import as_mask, has_transparency, read_mask
from jaxtex.io.paths import PLACEHOLDER, named_after
from jaxtex.io.sequences import Frame, TwoFrames, expanded, in_natural_order, list_frames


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
    files = in_natural_order(expanded(path))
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
    transparent = has_transparency(path)
    return [page._replace(read=partial(_read_page, page, transparent)) for page in pages]


def _read_page(page: Frame, transparent: bool) -> xr.DataArray:
    return as_mask(page.read(), transparent)


def _union(masks: Sequence[Frame]) -> MaskReader:
    return MaskReader([mask.path for mask in masks], partial(_read_all, masks))


def _read_all(masks: Sequence[Frame]) -> np.ndarray:
    images = [mask.read().squeeze().values for mask in masks]
    if images[0].shape != images[-1].shape:
        raise InputError(
            f"{masks[-1].name}: its size differs from that of {masks[0].name}. Draw every mask on a whole frame."
        )
    return np.any(images, axis=0)
