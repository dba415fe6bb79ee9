"""The verb `statistics`."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.georeference import grid_mapping_name
from jaxtex.data.results import describe, pixel_dims, refreshed, with_inputs
from jaxtex.data.status import Status, flag_attributes, report
from jaxtex.errors import InputError
from jaxtex.flow.dataset import pixel_positions
from jaxtex.flow.quality import LEAST_VALID
from jaxtex.flow.runs import spectrum
from jaxtex.flow.runs.moments import Moments

_VECTORS_AT_ONCE = 2**22
_CALIBRATED_MEANS = {"u": "mean motion along x", "v": "mean motion along y"}
_SQUARED = {
    "uu": "sample variance of u",
    "vv": "sample variance of v",
    "uv": "sample covariance of u and v",
    "kinetic_energy": "kinetic energy of the fluctuations, (uu + vv) / 2",
}
_MEANS = {"u": "mean motion along the columns", "v": "mean motion along the rows, positive towards higher rows"}
_GREATEST = {
    "smoothing": "greatest smoothing length",
    "resolved_wavelength": "shortest wave that keeps about half its energy in every pair",
}
_SPECTRA = {
    "energy_spectrum": "mean of the energy spectra of the pairs",
    "fluctuation_spectrum": "mean energy spectrum of the departures from the mean flow",
}


def statistics(result: xr.Dataset | Iterable[xr.Dataset]) -> xr.Dataset:
    """The mean flow, the Reynolds stresses and the energy spectrum of a run, over its valid vectors only.

    The pairs are taken a few at a time, so the memory that it needs does not grow with the run. Those
    that are flagged as `odd_step` are left out.

    Args:
        result: The flow of many pairs: a Dataset, which may lie in a file or in dask; a `Run`; or any iterable of
            results. Every dimension but those of the pixels counts as pairs.

    Returns:
        Over `(y, x)`: the means `u` and `v`, the sample covariances `uu`, `vv` and `uv`, their `kinetic_energy`, a
        standard error for each, such as `uu_se`, and the `count` of valid vectors. Over `k`: the mean
        `energy_spectrum`, and the `fluctuation_spectrum` of the departures from the mean. The errors allow for the
        `correlation_time`, the number of successive pairs that count as one. Waves shorter than the
        `resolved_wavelength` are mostly missing from the stresses and the spectra.

    Raises:
        InputError: There are fewer than two pairs, or they lie on different grids.

    >>> from jaxtex import flow
    >>> pairs = [flow.simulate((96, 112), displacement=1, drift=(3, 0), seed=seed) for seed in range(3)]
    >>> run = flow.Run([(pair["first"], pair["second"]) for pair in pairs], smoothing=2, divergence_free=True)
    >>> round(flow.statistics(run).u.mean().item())
    3
    """
    if isinstance(result, str | xr.DataArray | np.ndarray) or not isinstance(result, Iterable):
        raise InputError("statistics needs the result of a flow. For a file, pass xarray.open_dataset(path).")
    sums = Sums()
    for part in [result] if isinstance(result, xr.Dataset) else result:
        sums.add(part)
    return sums.result()


class Sums:
    """The statistics of the pairs so far."""

    def __init__(self) -> None:
        self._pairs = 0
        self._greatest = dict.fromkeys(_GREATEST, np.nan)

    def add(self, result: Any) -> None:
        if not isinstance(result, xr.Dataset) or not {"u", "v"} <= set(result) or result.u.ndim < 2 or "uu" in result:
            raise InputError("statistics needs the flows of pairs: Datasets with u and v over (..., y, x).")
        dims = pixel_dims(result) or result.u.dims[-2:]
        grid = result.drop_dims(set(result.dims) - set(dims)).coords.to_dataset().assign_attrs(result.attrs)
        grid = grid.assign_coords({dim: np.arange(result.sizes[dim]) for dim in dims if dim not in grid.coords})
        grid.attrs["pixel_dims"], units = list(dims), result.u.attrs.get("units", "pixel frame-1")
        if not hasattr(self, "_grid"):
            self._start(with_inputs(grid, result, result.encoding.get("source")), units)
        elif units != self._units or not all(
            grid.get(dim, grid).variable.equals(self._grid[dim].variable) for dim in dims
        ):
            raise InputError(
                "its vectors differ from those of the first pair in their grid or their units. "
                "Give the pairs of one run."
            )
        for flow, valid, masked in _fields(result, dims):
            self._add_field(flow, valid, masked)
        for name, greatest in self._greatest.items():
            if name in result and result[name].chunks is None:
                self._greatest[name] = np.fmax.reduce(result[name].values.ravel(), initial=greatest)

    def _start(self, grid: xr.Dataset, units: str) -> None:
        shape = tuple(len(positions) for positions in pixel_positions(grid))
        self._grid, self._units, self._moments = grid, units, Moments(shape)
        self._masked = np.ones(shape, bool)
        self._spectra = spectrum.RunSpectra(grid) if min(shape) >= spectrum.SMALLEST_SIDE else None

    def _add_field(self, flow: np.ndarray, valid: np.ndarray, masked: np.ndarray) -> None:
        self._moments.add(flow, valid)
        self._pairs += 1
        self._masked &= masked
        if self._spectra is not None:
            self._spectra.add(flow, valid)

    def result(self) -> xr.Dataset:
        if self._pairs < 2:
            raise InputError(f"Statistics need two pairs or more, and there {'is one' if self._pairs else 'is none'}.")
        (fields, time), count, dims = self._moments.fields(), self._moments.count, pixel_dims(self._grid)
        squared = " ".join(_squared(unit) for unit in self._units.split())
        means = _CALIBRATED_MEANS if "calibration" in self._grid.attrs else _MEANS
        described = {name: describe(text, self._units) for name, text in means.items()}
        described |= {name: describe(text, squared) for name, text in _SQUARED.items()}
        described |= {
            f"{name}_se": describe(f"standard error of {name}", one["units"]) for name, one in described.items()
        }
        variables: dict[str, Any] = {name: (dims, fields[name], one) for name, one in described.items()}
        variables["count"] = dims, count.copy(), describe("number of valid vectors")
        variables["valid"] = dims, count > 0, describe("whether any vector was valid")
        if self._masked.any():
            variables["mask"] = dims, self._masked.copy(), describe("pixels that were to be ignored in every pair")
        if (mapping := grid_mapping_name(self._grid.coords)) is not None:
            variables = {name: (*one[:2], one[2] | {"grid_mapping": str(mapping)}) for name, one in variables.items()}

        size, length = (self._grid.attrs["pixel_size"], "m") if "pixel_size" in self._grid.attrs else (1, "pixel")
        k = ("k", self._spectra.k / size if self._spectra else [], describe("wave number", f"rad {length}-1"))
        spectra = size * self._spectra.means() if self._spectra else np.zeros((2, 0))
        for (name, text), energy in zip(_SPECTRA.items(), spectra, strict=True):
            variables[name] = "k", energy, describe(text, f"{squared} {length}")
        status = Status.LITTLE_DATA * bool(np.sum(count > 1) <= LEAST_VALID * np.sum(~self._masked))
        variables["pairs"] = (), self._pairs, describe("number of pairs")
        variables["correlation_time"] = (), time, describe("successive pairs that count as one independent sample")
        variables |= {name: ((), self._greatest[name], describe(text, "pixel")) for name, text in _GREATEST.items()}
        variables["status"] = (), np.int32(status), flag_attributes()
        report(np.asarray(status), items="runs", item="run", advice={Status.LITTLE_DATA: "See its `count`"})
        result = xr.Dataset(variables, {**self._grid.coords, "k": k}, {**self._grid.attrs, "family": "flow"})
        return with_inputs(refreshed(result), self._grid)


def _squared(unit: str) -> str:
    return unit.replace("-1", "-2") if unit.endswith("-1") else f"{unit}2"


def _fields(result: xr.Dataset, dims: tuple[Any, ...]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The flow `(2, y, x)` of each pair, and where it is valid and masked. A file or dask gives a few at once."""
    names = [name for name in ("u", "v", "valid", "mask", "status") if name in result]
    fields = result[names].reset_coords(drop=True)
    batch = [dim for dim in result.u.dims if dim not in dims]
    count = result.sizes[batch[0]] if batch else 1
    chunk = max(result.u.chunksizes.get(batch[0], (1,))) if batch else 1  # a chunk is computed once
    step = chunk * max(1, _VECTORS_AT_ONCE * count // (chunk * max(result.u.size, 1)))
    for start in range(0, count, step):
        part = (fields.isel({batch[0]: slice(start, start + step)}) if batch else fields).compute()
        sizes = {dim: part.sizes[dim] for dim in (*batch, *dims)}
        arrays = {name: part[name].variable.set_dims(sizes).values for name in names}
        for index in np.ndindex(arrays["u"].shape[:-2]):
            if "status" in arrays and int(arrays["status"][index].flat[0]) & Status.ODD_STEP:
                continue
            flow = np.stack([arrays["u"][index], arrays["v"][index]])
            valid, masked = (
                arrays[name][index] == 1 if name in arrays else name == "valid" for name in ("valid", "mask")
            )
            yield flow, valid & np.isfinite(flow).all(0), np.asarray(masked)
