"""Write maps and georeferenced images as GeoTIFF."""

import io
import json
from collections.abc import Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.georeference import anchored, ground_dims
from jaxtex.data.rasters import raster_placement
from jaxtex.data.results import grid_dims, item_label, summarise_draws
from jaxtex.errors import InputError
from jaxtex.io.gdal import local_gdal, placed_or_not
from jaxtex.io.paths import guarded
from jaxtex.io.writers.netcdf import is_deferred, strips
from jaxtex.io.writers.tables import plain

_MOST_BANDS = 65535
_CACHE_BYTES = 2**26  # GDAL would keep a twentieth of the machine's memory in unwritten tiles


def write_result(result: xr.Dataset, path: Path) -> bytes:
    """A named band for each variable and each entry of its other dimensions. The rest goes into the metadata.

    Returns what belongs in an .aux.xml file beside it, which is nothing unless a GeoTIFF cannot hold the CRS.
    """
    is_lazy = any(variable.chunks for variable in result.variables.values())
    summary = summarise_draws(result.compute() if is_lazy else result)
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
    sidecar = _Sidecar()
    in_memory = not any(is_deferred(values.variable) for values in layers.values())
    with _created(path, sidecar, in_memory, **profile, **raster_placement(grid, dims), **layout) as (file, spans):
        file.update_tags(**{str(name): _tag(value) for name, value in tags.items()})
        for number, (name, values, index) in enumerate(bands, 1):
            label = item_label(grid, values.dims[:-2], index)
            file.set_band_description(number, f"{name} ({label})" if name and label else str(name or label))
            file.set_band_unit(number, str(values.attrs.get("units", "")))
            described = (key for key in values.attrs if str(key).startswith(("flag", "long")))
            file.update_tags(number, **{key: _tag(values.attrs[key]) for key in described})
        for rows in spans:
            for number, (_, values, index) in enumerate(bands, 1):
                strip = values.variable[(*index, rows)].values.astype(dtype, copy=False)
                file.write(strip, number, window=((rows.start, rows.stop), (0, file.width)))
    return sidecar.getvalue()


class _Sidecar(io.BytesIO):
    def close(self) -> None:
        """What GDAL wrote is read after it has closed the file."""


@contextmanager
def _created(path: Path, sidecar: _Sidecar, in_memory: bool, **profile: Any) -> Iterator[Any]:
    """GDAL only logs a write that fails as it closes a file, so Python does the writing.

    Yields the raster, and the spans of rows to write.
    """
    import rasterio

    def opener(name: str, mode: str = "rb") -> Any:
        if "w" not in mode:
            raise FileNotFoundError(name)
        return sidecar if name.endswith(".aux.xml") else target

    def until_failed(spans: list[slice]) -> Iterator[slice]:
        for rows in spans:
            target.stop_if_failed()
            yield rows

    with local_gdal(), ExitStack() as stack:
        if in_memory:
            memory, beside = (
                stack.enter_context(rasterio.MemoryFile(dirname=path.stem, filename=name))
                for name in ("map.tif", "map.tif.aux.xml")
            )
            with placed_or_not(), memory.open(**profile) as file:
                yield file, [slice(0, file.height)]
            path.write_bytes(memory.getbuffer())
            sidecar.write(beside.getbuffer() if len(beside) else b"")
        else:
            target = stack.enter_context(guarded(path))
            stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES))
            with placed_or_not():  # no longer than this: the rows may come from rasters that other threads open
                file = stack.enter_context(rasterio.open(path.name, "w", opener=opener, **profile))
            yield file, until_failed(strips(file.height))


def _tag(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(plain(value))
