"""View labelled regions as items, and measure them piece by piece."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data.images import LAYERS, REGION_NAMES, Items, as_data_array, whole_images, working_dtype
from jaxtex.data.lengths import margin_in_pixels, written
from jaxtex.data.masking import on_grid
from jaxtex.data.results import describe
from jaxtex.engine.chunks import chunk_size_for, padded_shape
from jaxtex.engine.cores import on_all_cores
from jaxtex.engine.jobs import Arrays, Step, run_steps
from jaxtex.engine.labels import Piece, cell_areas, checked_labels, find_pieces, preview
from jaxtex.engine.progress import Advance, progress_bar
from jaxtex.engine.rims import rim_widths, without_rims
from jaxtex.errors import InputError

_Shape = tuple[int, int]
# Takes pixels (chunk, y, x), with NaN outside the region. Every output starts with the chunk axis.
PieceKernel = Callable[..., Mapping[str, Any]]

_STEP_PIXELS = 2**23  # held at once, and kept as one checkpoint


@dataclass(frozen=True)
class Regions:
    items: Items  # it labels the results, and holds no pixels
    source: xr.Variable  # (dimensions that the labels lack..., slices..., y, x)
    labels: np.ndarray  # (layer, slices..., y, x): regions that overlap lie in different layers
    pieces: list[Piece]
    centres: np.ndarray  # (region, 2): the mean row and column; NaN for a region with no pixel

    def cores(self, chosen: np.ndarray) -> "Regions":
        """The `chosen` regions without their rims; the rest have no piece. Boxes stay, so no new shape is compiled."""
        numbers = set(self.items.coords["region"].values[chosen].tolist())
        pieces = [piece for piece in self.pieces if piece.label in numbers]
        return replace(self, labels=without_rims(self.labels, pieces, rim_widths(pieces)), pieces=pieces)


def as_regions(images: Any, regions: Any, margin: object = None) -> Regions:
    """An item for each label but 0, and for each step along the leading dimensions that the labels lack."""
    images = as_data_array(images)
    if clash := {"region", "region_name", "pixels", "area"} & {*images.dims, *images.coords}:
        raise InputError(f"The result needs the name {clash.pop()!r}. Rename that coordinate in the input.")
    across = regions.attrs.get(LAYERS) if isinstance(regions, xr.DataArray) else None
    given = regions.transpose(across, ...) if across in getattr(regions, "dims", ()) else [regions]
    layer, *others = (on_grid(images, one, "label image") for one in given)
    values = np.stack([one.values for one in (layer, *others)]) if others else layer.values[np.newaxis]
    labels, names = checked_labels(values), layer.attrs.get(REGION_NAMES, {})
    areas = cell_areas(images)
    pieces = find_pieces(labels, areas)
    if not pieces:
        raise InputError("There is no region: every label is 0. Label each region with a whole number from 1.")
    numbers = np.unique([*(piece.label for piece in pieces), *names])
    if margin is not None:
        rows = np.array([piece.sums[2] / piece.sums[0] for piece in pieces])
        labels = without_rims(labels, pieces, margin_in_pixels(margin, images, rows))
        if not (pieces := find_pieces(labels, areas)):
            raise InputError(f"A margin of {margin} leaves no pixel of any region. Choose a thinner one.")
    sums = np.zeros((numbers.size, 4))
    np.add.at(sums, np.searchsorted(numbers, [piece.label for piece in pieces]), [piece.sums for piece in pieces])

    outer = [dim for dim in images.dims if dim not in layer.dims]
    whole = whole_images(images)
    coords: dict[Hashable, xr.Variable] = {
        **{name: coord for name, coord in whole.coords.items() if set(coord.dims) <= set(outer)},
        # The encoding travels with the result, for its picture, and is not saved.
        "region": xr.Variable("region", numbers, {"long_name": "label"}, {"preview": preview(images, layer, labels)}),
        "pixels": xr.Variable("region", sums[:, 0].astype(np.int64), describe("pixels that have the label")),
        "area": xr.Variable("region", sums[:, 1], describe("area, summed over any slices", areas.units)),
    }
    if any(names.values()):
        coords["region_name"] = xr.Variable("region", [str(names.get(number, "")) for number in numbers])
    shape = (*(images.sizes[dim] for dim in outer), numbers.size, *images.shape[-2:])
    nothing = np.broadcast_to(np.array(np.nan, working_dtype(images.dtype)), shape)
    stand_in = xr.Variable((*outer, "region", *images.dims[-2:]), nothing, images.attrs, images.encoding)
    attrs = whole.attrs | ({} if margin is None else {"margin": written("margin", margin)})
    items = replace(whole, source=stand_in, dims=(*outer, "region"), coords=coords, attrs=attrs, noun="regions")
    centres = sums[:, 2:] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)
    return Regions(items, images.variable.transpose(*outer, ...), labels, pieces, centres)


class _Chunk(NamedTuple):
    items: np.ndarray  # of each member, in C order
    pieces: np.ndarray
    pixels: np.ndarray
    size: int  # that the kernel is called with


def map_pieces(
    kernel: PieceKernel,
    regions: Regions,
    progress: bool = False,
    *,
    chunk_size: Callable[[_Shape], int] = chunk_size_for,
    with_items: bool = False,
) -> list[list[Arrays]]:
    """For each item, in C order, the kernel's outputs for each of its pieces. float64 is available.

    A piece is the part of a region in one slice. It lies in the top left corner of an array that is otherwise NaN.
    `with_items` also gives the kernel the number of each piece's item.
    """
    *outer, count = regions.items.batch_shape
    found: list[dict[int, Arrays]] = [{} for _ in range(math.prod(outer) * count)]
    owners: list[list[tuple[np.ndarray, np.ndarray]]] = []

    def steps() -> Iterator[Step]:
        for number, chunks in enumerate(_in_steps(_chunks(regions, chunk_size))):
            owners.append([chunk[:2] for chunk in chunks])
            yield Step(f"pieces_{number}", partial(list, chunks), sum(len(chunk.items) for chunk in chunks))

    noun = "regions" if regions.labels.ndim == 3 else "slices of regions"
    with progress_bar(math.prod(outer) * len(regions.pieces), noun, visible=progress) as advance:
        for number, outputs in enumerate(run_steps(partial(_measure, kernel, with_items), steps(), advance)):
            for key, values in outputs.items():
                chunk, name = key.split(" ", 1)
                for item, piece, value in zip(*owners[number][int(chunk)], values, strict=True):
                    found[item].setdefault(piece, {})[name] = value
    return [[outputs[piece] for piece in sorted(outputs)] for outputs in found]


def _chunks(regions: Regions, chunk_size: Callable[[_Shape], int]) -> Iterator[_Chunk]:
    """Each image is read once, and a chunk leaves as soon as it is full."""
    shapes = [padded_shape(piece.shape) for piece in regions.pieces]
    sizes = {shape: chunk_size(shape) for shape in set(shapes)}
    numbers = regions.items.coords["region"].values
    waiting: dict[_Shape, tuple[list[tuple[int, int]], np.ndarray]] = {}

    def chunk(shape: _Shape) -> _Chunk:
        members, pixels = waiting.pop(shape)
        items, pieces = np.transpose(members)
        return _Chunk(items, pieces, pixels[: len(members)], sizes[shape])

    for plane, index in enumerate(np.ndindex(regions.items.batch_shape[:-1])):
        for slice_index, group in itertools.groupby(enumerate(regions.pieces), lambda pair: pair[1].slice_index[1:]):
            image = regions.source[(*index, *slice_index)].values
            for number, piece in group:
                if (shape := shapes[number]) not in waiting:
                    waiting[shape] = [], np.full((sizes[shape], *shape), np.nan, regions.items.dtype)
                members, pixels = waiting[shape]
                corner = pixels[len(members), : piece.shape[0], : piece.shape[1]]
                np.copyto(corner, image[piece.box], where=piece.inside(regions.labels))
                members.append((plane * numbers.size + int(np.searchsorted(numbers, piece.label)), number))
                if len(members) == sizes[shape]:
                    yield chunk(shape)
    yield from map(chunk, list(waiting))


def _in_steps(chunks: Iterator[_Chunk]) -> Iterator[list[_Chunk]]:
    step: list[_Chunk] = []
    for chunk in chunks:
        step.append(chunk)
        if sum(member.pixels.size for member in step) >= _STEP_PIXELS:
            yield step
            step = []
    if step:
        yield step


def _measure(kernel: PieceKernel, with_items: bool, chunks: list[_Chunk], advance: Advance | None) -> Arrays:
    def run(chunk: _Chunk) -> Arrays:
        count = len(chunk.items)
        rows = slice(None) if count == chunk.size else np.minimum(np.arange(chunk.size), count - 1)
        outputs = kernel(chunk.pixels[rows], *[chunk.items[rows]] * with_items)
        return {name: np.asarray(values)[:count] for name, values in outputs.items()}

    outputs: Arrays = {}
    with on_all_cores(run, chunks, most=len(chunks) if advance else 1) as finished:
        for number, values in enumerate(finished):
            outputs |= {f"{number} {name}": value for name, value in values.items()}
            if advance is not None:
                advance(len(chunks[number].items))
    return outputs
