"""Write results and images, and read results back."""

import json
import zipfile
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.images import as_data_array, pixel_steps
from jaxtex.data.rasters import is_placed
from jaxtex.data.results import inputs_of, refreshed
from jaxtex.errors import InputError
from jaxtex.io.paths import PathArgument, check_output, file_identities, first_bytes, guarded, reading, replacing
from jaxtex.io.sources import files_behind
from jaxtex.io.writers import geotiff
from jaxtex.io.writers.netcdf import read_netcdf, write_netcdf
from jaxtex.io.writers.tables import TABLE_SUFFIXES, as_table, plain, write_tables
from jaxtex.io.writers.vectors import VECTOR_SUFFIXES, write_vectors
from jaxtex.version import FORMAT_VERSION

DATA_SUFFIXES = (".nc", *TABLE_SUFFIXES, ".npz")  # for a result that is no map
RESULT_SUFFIXES = (*DATA_SUFFIXES, ".tif", ".tiff")
IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".npy")

_IN_A_CENTIMETRE = {"nm": 1e7, "µm": 1e4, "um": 1e4, "mm": 10}
_LARGEST_FRACTION = 2**32 - 1  # of those that a TIFF tag holds


def save(result: Any, path: PathArgument) -> None:
    """Write a result or an image in the format that the suffix names. The file appears only once it is complete.

    A result goes to NetCDF (`.nc`), which keeps all of it and which `load` reads; to GeoTIFF (`.tif`), with a named
    band for each variable of a map; to `.csv` or `.json`, with a row for each image or patch; or to `.npz`.
    The flow of one pair, or a run's statistics, also goes to Middlebury `.flo`, OpenPIV `.txt`, `.vec` for pivpy, or
    `.vtk` or `.vti` for ParaView.

    An image goes to TIFF or NPY, which keep every value, or to PNG, which keeps 8- and 16-bit unsigned integers and
    stretches other types over 16 bits. A TIFF keeps the georeferencing of a DataArray.

    The files that the result or image was read from are never overwritten, nor are those that they refer to.
    """
    path = Path(path)
    is_result = isinstance(result, xr.Dataset)
    inputs = file_identities(files_behind(inputs_of(result)) if path.exists() else inputs_of(result))
    is_flow = is_result and "u" in result and "v" in result
    check_output(path, RESULT_SUFFIXES + VECTOR_SUFFIXES * is_flow if is_result else IMAGE_SUFFIXES, inputs)
    with replacing(path) as temporary:
        sidecar = _write_result(result, temporary) if is_result else _write_image(as_data_array(result), temporary)
    if sidecar:
        with replacing(path.with_name(f"{path.name}.aux.xml")) as temporary:
            temporary.write_bytes(sidecar)


def load(path: PathArgument) -> xr.Dataset:
    """Read a result that `save` or the command line wrote."""
    path = Path(path)
    start = first_bytes(path)
    with reading(path):
        if not start.startswith(b"\x89HDF"):
            raise InputError(
                "load reads results saved as .nc, and this is no NetCDF-4 file. For images, use read_image."
            )
        result = read_netcdf(path.resolve())
        version = result.attrs.get("jaxtex_format")
        if not isinstance(version, Integral):
            raise InputError("this is no jaxtex result: it has no jaxtex_format attribute. Use read_image or xarray.")
        if int(version) > FORMAT_VERSION:
            raise InputError(f"it has format {version}, and this jaxtex reads up to {FORMAT_VERSION}. Upgrade jaxtex.")
    return result


def _write_result(result: xr.Dataset, path: Path) -> bytes | None:
    if path.suffix == ".nc":
        write_netcdf(result, path)
    elif path.suffix in TABLE_SUFFIXES:
        write_tables([as_table(result)], path)
    elif path.suffix in VECTOR_SUFFIXES:
        write_vectors(result, path)
    elif path.suffix == ".npz":
        _write_npz(refreshed(result), path)
    else:
        return geotiff.write_result(result, path)
    return None


def _write_npz(result: xr.Dataset, path: Path) -> None:
    """Each variable and coordinate by its name, and their dimensions and attributes as JSON text."""

    def attributes(owner: xr.Dataset | xr.Variable) -> dict[str, Any]:
        return {str(key): plain(value) for key, value in owner.attrs.items()}

    variables = {str(name): variable for name, variable in result.variables.items()}
    described = {name: {"dims": variable.dims, "attrs": attributes(variable)} for name, variable in variables.items()}
    arrays = {name: variable.values for name, variable in variables.items()}
    arrays["jaxtex_metadata"] = np.array(json.dumps({"attrs": attributes(result), "variables": described}))
    with zipfile.ZipFile(path, "w") as archive:  # `np.savez` cannot take a variable that is named "file"
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(
                    file, values.astype(str) if values.dtype == object else values, allow_pickle=False
                )


def _write_image(image: xr.DataArray, path: Path) -> bytes | None:
    if path.suffix == ".npy":
        with guarded(path) as file:
            np.save(file, image.values, allow_pickle=False)
    elif path.suffix == ".png":
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(_png_levels(image.values)))
    elif is_placed(image, image.dims[-2:]):
        return geotiff.write_image(image, path)
    else:
        import tifffile

        with guarded(path) as file:
            tifffile.imwrite(file, image.values, photometric="minisblack", **_pixel_size(image))
    return None


def _pixel_size(image: xr.DataArray) -> dict[str, Any]:
    """The description keeps any size and unit. Other programs read the resolution, which cannot."""
    down, across, units = pixel_steps(image) or (0, 0, "")
    if units in ("", "pixel"):
        return {}
    described = {"metadata": {"pixel_size": [down, across], "unit": units}}
    resolution = [_IN_A_CENTIMETRE.get(units, 0) / step for step in (across, down)]
    fits = all(0 < count <= _LARGEST_FRACTION for count in resolution)
    return {**described, "resolution": resolution, "resolutionunit": "CENTIMETER"} if fits else described


def _png_levels(pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim > 2 or not np.isfinite(pixels).all():
        raise InputError("A PNG holds one image with no missing pixels. Save as .tif or .npy.")
    if pixels.dtype in (np.uint8, np.uint16):
        return np.ascontiguousarray(pixels)
    shifted = pixels.astype(np.float64) - pixels.min()
    return np.round(shifted / (shifted.max() or 1) * 65535).astype(np.uint16, order="C")
