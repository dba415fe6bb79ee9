"""Assemble the Dataset that a verb returns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import georeference
from jaxtex.data.devices import device_name
from jaxtex.data.georeference import grid_mapping_name
from jaxtex.data.images import Items, whole_images
from jaxtex.data.status import flag_attributes
from jaxtex.errors import InputError
from jaxtex.io.paths import printable
from jaxtex.version import FORMAT_VERSION, __version__

_INPUTS = "inputs"  # in `encoding`, which xarray carries through indexing and writes to no file


def describe(long_name: str, units: str = "1") -> dict[str, Any]:
    return {"long_name": long_name, "units": units}


def item_variables(
    items: Items,
    values: Mapping[str, np.ndarray],
    descriptions: Mapping[str, dict[str, Any]],
    leading_dims: tuple[str, ...] = (),
) -> dict[Hashable, xr.Variable]:
    """Label arrays of shape `(*leading_dims, *items.dims)`, in the order of `descriptions`."""
    if clash := set(leading_dims) & set(items.dims):
        raise InputError(f"The result needs the dimension name {clash.pop()!r}. Rename it in the input.")
    mapping = grid_mapping_name(items.coords)
    shared = {"grid_mapping": str(mapping)} if mapping is not None else {}
    return {
        name: xr.Variable((*leading_dims, *items.dims), _above_zero(name, values[name]), {**attrs, **shared})
        for name, attrs in {**descriptions, "status": flag_attributes()}.items()
        if name in values
    }


def dataset(
    items: Items,
    variables: Mapping[Hashable, xr.Variable],
    settings: Mapping[str, Any],
    coords: Mapping[Hashable, Any] | None = None,
) -> xr.Dataset:
    """Join variables with the coordinates of their items, and record how they were made."""
    coords = coords or {}
    if clash := {*variables, *coords} & {*items.coords, *items.dims}:
        raise InputError(f"The result needs the name {clash.pop()!r}. Rename that coordinate in the input.")
    made_by = {"device": device_name(), "jaxtex_version": __version__, "jaxtex_format": FORMAT_VERSION}
    result = xr.Dataset(variables, coords={**items.coords, **coords}, attrs={**settings, **items.attrs, **made_by})
    return with_inputs(result, items.source)


def with_inputs(result: xr.Dataset, *given: Any) -> xr.Dataset:
    """Record the files that `given` came from, so that `save` never overwrites them. Returns `result` itself."""
    if files := tuple(dict.fromkeys([*result.encoding.get(_INPUTS, ()), *inputs_of(given)])):
        result.encoding = {**result.encoding, _INPUTS: files}
        for variable in (result.variables[name] for name in result.data_vars):
            variable.encoding = {**variable.encoding, _INPUTS: files}
    return result


def inputs_of(given: Any) -> list[str]:
    """The files behind an array, a result, a path, or a list of them."""
    if isinstance(given, str | PathLike):
        return [str(Path(given).absolute())]
    if isinstance(given, list | tuple):
        return [file for one in given for file in inputs_of(one)]
    encoding = getattr(given, "encoding", None)
    if not isinstance(encoding, Mapping):
        return []
    # A result that was loaded may be saved over its own file.
    read = () if isinstance(given, xr.Dataset) else (encoding.get("source"), *encoding.get("files", ()))
    return [str(file) for file in (*read, *encoding.get(_INPUTS, ())) if file]


def pixel_dataset(
    images: xr.DataArray,
    values: Mapping[str, np.ndarray],
    descriptions: Mapping[str, dict[str, Any]],
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """A result on the grid of `images`, with its coordinates. Each value is given for every image, or for every
    pixel, or for every pixel of each realisation."""
    each_image = whole_images(images)
    images = georeference.refreshed(georeference.anchored(images), images.dims[-2:])
    coords = {name: coord.variable for name, coord in images.coords.items()}
    each_pixel = replace(each_image, dims=images.dims, coords=coords)
    variables: dict[Hashable, xr.Variable] = {}
    for items, leading in ((each_pixel, ()), (each_pixel, ("realisation",)), (each_image, ())):
        if own := {name: array for name, array in values.items() if np.ndim(array) == len(leading + items.dims)}:
            variables |= item_variables(items, own, descriptions, leading)
    return dataset(each_pixel, variables, {**settings, "pixel_dims": [str(dim) for dim in images.dims[-2:]]})


def pixel_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    """The (y, x) dimensions of a result with a value for each pixel; otherwise none."""
    return tuple(dim for dim in result.attrs.get("pixel_dims", ()) if dim in result.dims)


def grid_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    """The (y, x) dimensions of a map or of a result for each pixel; otherwise none."""
    dims = pixel_dims(result) or (result.status.dims[-2:] if "status" in result.variables and is_map(result) else ())
    return georeference.ground_dims(result, dims) if len(dims) == 2 else ()


def refreshed(result: xr.Dataset) -> xr.Dataset:
    """`result` with a grid mapping that is true again after it was cropped or thinned."""
    return georeference.refreshed(result, grid_dims(result) or georeference.ground_dims(result, ()))


def summarise_draws(result: xr.Dataset) -> xr.Dataset:
    """Reduce draws to the variables of an estimate: mean, `_sd`, `_low` and `_high`. Other results pass through."""
    if "item_variables" not in result.attrs or "draw" not in result.dims:
        return result
    sample_dims = ("chain", "draw")
    summary = result.drop_dims(sample_dims)
    for name, draws in result.data_vars.items():
        summary[name] = draws.mean(sample_dims, skipna=False, keep_attrs=True)
        summary[f"{name}_sd"] = draws.std(sample_dims, ddof=1, skipna=False)
        for end, level in (("low", 0.025), ("high", 0.975)):
            summary[f"{name}_{end}"] = draws.quantile(level, sample_dims, skipna=False).drop_vars("quantile")
    return summary.reset_coords(str(result.attrs["item_variables"]).split())


def is_map(result: xr.Dataset) -> bool:
    """Whether the last two dimensions of the result's items run over patches."""
    return "patch" in result.attrs and result.status.ndim >= 2


def item_label(result: xr.Dataset, dims: Sequence[Hashable], index: Sequence[int]) -> str:
    """Such as "band 2, z 0"."""
    places = zip(dims, index, strict=True)
    return printable(", ".join(f"{dim} {result[dim].values[position]}" for dim, position in places))


def is_p_value(name: Hashable) -> bool:
    return "p_value" in str(name)


def _above_zero(name: str, values: Any) -> Any:
    """A p-value of 0 is one that underflowed."""
    if not is_p_value(name) or not hasattr(values, "dtype") or values.dtype.kind != "f":
        return values
    return np.maximum(values, np.finfo(values.dtype).tiny)
