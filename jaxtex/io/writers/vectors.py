"""A flow in the formats of other tools, each with its own signs and units."""

from pathlib import Path

import numpy as np
import xarray as xr

from jaxtex.data.results import pixel_dims
from jaxtex.errors import InputError
from jaxtex.io.writers.vtk import write_vtk

VECTOR_SUFFIXES = (".flo", ".txt", ".vec", ".vtk", ".vti")

_FLO_TAG = b"PIEH"
_FLO_UNKNOWN = 1e10


def write_vectors(result: xr.Dataset, path: Path) -> None:
    dims = pixel_dims(result) or result.u.dims[-2:]
    pair = result.squeeze([dim for dim in result.u.dims if dim not in dims and result.sizes[dim] == 1])
    if pair.u.ndim != 2 or len(dims) != 2:
        raise InputError(
            f"A {path.suffix} file holds the field of one pair, but u has the sizes {dict(pair.u.sizes)}. "
            "Pick one, or save as .nc."
        )
    write = {".flo": _write_flo, ".vtk": write_vtk, ".vti": write_vtk}.get(path.suffix, _write_text)
    write(pair.transpose(..., *dims), path)


def _write_flo(pair: xr.Dataset, path: Path) -> None:
    """Middlebury: pixels for each frame, v down."""
    flow = np.stack([pair.u, pair.v], axis=-1) * (pair.attrs.get("dt", 1) / pair.attrs.get("pixel_size", 1))
    size = np.array(pair.u.shape[::-1], "<i4")
    path.write_bytes(_FLO_TAG + size.tobytes() + np.nan_to_num(flow, nan=_FLO_UNKNOWN).astype("<f4").tobytes())


def _write_text(pair: xr.Dataset, path: Path) -> None:
    """The origin is the bottom left pixel, and v points up. `.txt` is OpenPIV's; `.vec` marks vectors as pivpy does."""
    from jaxtex.flow.dataset import pixel_positions

    rows, columns = pixel_positions(pair)
    height = pair.attrs.get("image_shape", pair.u.shape)[0]
    x, y = np.array(np.meshgrid(columns, height - 1 - rows)) * pair.attrs.get("pixel_size", 1)
    masked = pair["mask"].values.astype(bool) if "mask" in pair else np.zeros(x.shape, bool)
    valid = pair.valid.values.astype(bool) if "valid" in pair else ~masked
    numbers = {"x": x, "y": y, "u": np.where(masked, 0, pair.u), "v": np.where(masked, 0, -pair.v)}
    marks = {"flags": ~valid, "mask": masked} if path.suffix == ".txt" else {"chc": valid}
    table = np.column_stack([values.ravel() for values in (numbers | marks).values()])
    np.savetxt(path, table, ["%.7g"] * len(numbers) + ["%d"] * len(marks), "\t", header="\t".join(numbers | marks))
