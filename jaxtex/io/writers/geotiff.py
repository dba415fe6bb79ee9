"""Write maps and georeferenced images as GeoTIFF."""

import json
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.errors import InputError
from jaxtex.georeference import cell_transform, crs_of
from jaxtex.io.gdal import local_gdal, placed_or_not
from jaxtex.io.writers.tables import plain
from jaxtex.results import is_map, item_label, pixel_dims, summarise_draws

_MOST_BANDS = 65535


def write_result(result: xr.Dataset, path: Path) -> None:
    """A named band for each variable and each entry of its other dimensions. The rest goes into the metadata."""
    summary = summarise_draws(result)
    dims = pixel_dims(summary) or (summary.status.dims[-2:] if is_map(summary) else ())
    if len(dims) != 2:
        raise InputError("A GeoTIFF holds a map, and this result is none. Save it as .nc, .csv, .json or .npz.")
    layers = {name: values for name, values in summary.items() if set(dims) <= set(values.dims)}
    others = {name: values for name, values in summary.items() if not set(dims) & set(values.dims)}
    dtype = np.result_type(np.float32, *(values.dtype for values in layers.values() if values.dtype.kind == "f"))
    _write(summary, dims, layers, dtype, {**summary.attrs, **others}, path)


def write_image(image: xr.DataArray, path: Path) -> None:
    dtype = np.dtype({"bool": "uint8", "float16": "float32"}.get(image.dtype.name, image.dtype.name))
    _write(
        image.to_dataset(name="_pixels").assign_attrs(image.attrs),
        image.dims[-2:],
        {image.name: image},
        dtype,
        {},
        path,
    )


def _write(
    grid: xr.Dataset,
    dims: tuple[Hashable, ...],
    layers: Mapping[Hashable, xr.DataArray],
    dtype: np.dtype,
    tags: Mapping[Hashable, Any],
    path: Path,
) -> None:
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
        "crs": crs_of(grid, dims),
        "transform": rasterio.Affine.from_gdal(*cell_transform(grid, dims)),
    }
    layout = {
        "photometric": "minisblack",
        "interleave": "band",
        "tiled": True,
        "compress": "deflate",
        "bigtiff": "if_safer",
    }
    # GDAL only logs a write that fails as it closes a file, so Python does the writing.
    with local_gdal(), placed_or_not(), rasterio.MemoryFile() as memory:
        with memory.open(**profile, **layout) as file:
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


def _tag(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(plain(value))
