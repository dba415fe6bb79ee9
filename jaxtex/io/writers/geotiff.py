"""Write maps and georeferenced images as GeoTIFF."""

import json
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.georeference import anchored, ground_dims, raster_placement
from jaxtex.io.gdal import local_gdal, placed_or_not
from jaxtex.io.writers.tables import plain
from jaxtex.results import grid_dims, item_label, summarise_draws

_MOST_BANDS = 65535


def write_result(result: xr.Dataset, path: Path) -> bytes:
    """A named band for each variable and each entry of its other dimensions. The rest goes into the metadata.

    Returns what belongs in an .aux.xml file beside it, which is nothing unless a GeoTIFF cannot hold the CRS.
    """
    summary = summarise_draws(result)
    dims = grid_dims(summary)
    if len(dims) != 2:
        raise InputError("A GeoTIFF holds a map, and this result is none. Save it as .nc, .csv, .json or .npz.")
    layers = {name: values for name, values in summary.items() if set(dims) <= set(values.dims)}
    others = {name: values for name, values in summary.items() if not set(dims) & set(values.dims)}
    dtype = np.result_type(np.float32, *(values.dtype for values in layers.values() if values.dtype.kind == "f"))
    return _write(summary, dims, layers, dtype, {**summary.attrs, **others}, path)


def write_image(image: xr.DataArray, path: Path) -> bytes:
    dtype = np.dtype({"bool": "uint8", "float16": "float32"}.get(image.dtype.name, image.dtype.name))
    grid = anchored(image).to_dataset(name="_pixels").assign_attrs(image.attrs)
    return _write(grid, ground_dims(grid, image.dims[-2:]), {image.name: image}, dtype, {}, path)


def _write(
    grid: xr.Dataset,
    dims: tuple[Hashable, ...],
    layers: Mapping[Hashable, xr.DataArray],
    dtype: np.dtype,
    tags: Mapping[Hashable, Any],
    path: Path,
) -> bytes:
    import rasterio

    layers = {name: values.transpose(..., *dims) for name, values in layers.items()}
    bands = [(name, values, index) for name, values in layers.items() for index in np.ndindex(values.shape[:-2])]
    if len(bands) > _MOST_BANDS:
        raise InputError(f"A GeoTIFF holds {_MOST_BANDS} bands, and this needs {len(bands)}. Save it as .nc.")
    profile = {
        "driver": "GTiff",
        "height": grid.sizes[dims[0]],
        "width": grid.sizes[dims[1]],
        "count": len(bands),
        "dtype": dtype,
        "nodata": np.nan if dtype.kind == "f" else None,
    }
    layout = {
        "photometric": "minisblack",
        "interleave": "band",
        "tiled": True,
        "compress": "deflate",
        "bigtiff": "if_safer",
    }
    # GDAL only logs a write that fails as it closes a file, so Python does the writing.
    with (
        local_gdal(),
        placed_or_not(),
        rasterio.MemoryFile(dirname=path.stem, filename="map.tif") as memory,
        rasterio.MemoryFile(dirname=path.stem, filename="map.tif.aux.xml") as sidecar,
    ):
        with memory.open(**profile, **raster_placement(grid, dims), **layout) as file:
            file.update_tags(**{str(name): _tag(value) for name, value in tags.items()})
            for number, (name, values, index) in enumerate(bands, 1):
                file.write(values.values[index].astype(dtype), number)
                label = item_label(grid, values.dims[:-2], index)
                file.set_band_description(number, f"{name} ({label})" if name and label else str(name or label))
                file.set_band_unit(number, str(values.attrs.get("units", "")))
                described = {
                    key: _tag(value) for key, value in values.attrs.items() if str(key).startswith(("flag", "long"))
                }
                file.update_tags(number, **described)
        path.write_bytes(memory.getbuffer())
        return bytes(sidecar.getbuffer()) if len(sidecar) else b""


def _tag(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(plain(value))
