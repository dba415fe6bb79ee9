"""A flow in the formats of other tools, each with its own signs and units."""

import base64
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from jaxtex.data.results import pixel_dims
from jaxtex.errors import InputError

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
    write = {".flo": _write_flo, ".vtk": _write_vtk, ".vti": _write_vtk}.get(path.suffix, _write_text)
    write(pair.transpose(..., *dims), path)


def _write_flo(pair: xr.Dataset, path: Path) -> None:
    """Middlebury: pixels for each frame, v down."""
    flow = np.stack([pair.u, pair.v], axis=-1) * (pair.attrs.get("dt", 1) / pair.attrs.get("pixel_size", 1))
    size = np.array(pair.u.shape[::-1], "<i4")
    path.write_bytes(_FLO_TAG + size.tobytes() + np.nan_to_num(flow, nan=_FLO_UNKNOWN).astype("<f4").tobytes())


def _upright(pair: xr.Dataset) -> tuple[np.ndarray, np.ndarray, int]:
    """x and y from the bottom left pixel, and the sign that turns v upwards. A calibration has set all three."""
    from jaxtex.flow.dataset import pixel_positions

    if "calibration" in pair.attrs:
        return pair.x.values, pair.y.values, 1
    (rows, columns), size = pixel_positions(pair), pair.attrs.get("pixel_size", 1.0)
    return columns * size, (pair.attrs.get("image_shape", pair.u.shape)[0] - 1 - rows) * size, -1


def _write_text(pair: xr.Dataset, path: Path) -> None:
    """The origin is the bottom left pixel, and v points up. `.txt` is OpenPIV's; `.vec` marks vectors as pivpy does."""
    across, heights, upwards = _upright(pair)
    x, y = np.meshgrid(across, heights)
    masked = pair["mask"].values.astype(bool) if "mask" in pair else np.zeros(x.shape, bool)
    valid = pair.valid.values.astype(bool) if "valid" in pair else ~masked
    numbers = {"x": x, "y": y, "u": np.where(masked, 0, pair.u), "v": np.where(masked, 0, upwards * pair.v)}
    marks = {"flags": ~valid, "mask": masked} if path.suffix == ".txt" else {"chc": valid}
    table = np.column_stack([values.ravel() for values in (numbers | marks).values()])
    formats = ["%.12g"] * 2 + ["%.7g"] * 2 + ["%d"] * len(marks)  # ground control points lie far from their origin
    np.savetxt(path, table, formats, "\t", header="\t".join(numbers | marks))


# A VTK image for ParaView: legacy `.vtk`, or XML `.vti`. Both are too simple to need VTK's 100 MB.


_MIRRORED = ("v", "uv", "vorticity")  # these change sign when y points up
_LEGACY_TYPES = {"f": (">f4", "float"), "i": (">i4", "int")}
_XML_TYPES = {"f": ("<f4", "Float32"), "i": ("<i4", "Int32")}


class _Image(NamedTuple):
    size: tuple[int, int]  # all run (x, y)
    origin: str
    spacing: str
    arrays: dict[str, np.ndarray]  # over (point, component), from the bottom left


def _write_vtk(pair: xr.Dataset, path: Path) -> None:
    """The origin is the bottom left pixel, and y and v point up, so that ParaView shows the frame upright."""
    path.write_bytes((_legacy if path.suffix == ".vtk" else _xml)(_image(pair)))


def _image(pair: xr.Dataset) -> _Image:
    columns, heights, upwards = _upright(pair)
    axes = [np.sort(columns), np.sort(heights)]
    if not all(np.allclose(steps := np.diff(axis), steps[:1], rtol=1e-4, atol=0) for axis in (columns, heights)):
        raise InputError("A VTK image needs evenly spaced vectors. Save as .nc or .txt.")
    order = np.ix_(np.argsort(heights), np.argsort(columns))
    fields = {
        str(name): (upwards * values.values if name in _MIRRORED else values.values)[order].reshape(-1, 1)
        for name, values in pair.items()
        if values.dims == pair.u.dims and values.dtype.kind in "biuf"
    }
    u, v = fields.pop("u"), fields.pop("v")
    origin = " ".join(repr(float(axis[0])) for axis in axes)
    spacing = " ".join(repr(float(np.ptp(axis) / max(len(axis) - 1, 1)) or 1.0) for axis in axes)
    arrays = {"velocity": np.hstack([u, v, np.zeros_like(u)]).astype(np.float32), **fields}
    return _Image((len(columns), len(heights)), f"{origin} 0", f"{spacing} 1", arrays)


def _encoded(values: np.ndarray, types: dict[str, tuple[str, str]]) -> tuple[bytes, str]:
    dtype, name = types.get(values.dtype.kind, types["i"])
    return values.astype(dtype).tobytes(), name


def _legacy(image: _Image) -> bytes:
    (_, velocity), *others = image.arrays.items()
    header = (
        "# vtk DataFile Version 3.0\njaxtex flow\nBINARY\nDATASET STRUCTURED_POINTS\n"
        f"DIMENSIONS {image.size[0]} {image.size[1]} 1\nORIGIN {image.origin}\nSPACING {image.spacing}\n"
        f"POINT_DATA {len(velocity)}\nVECTORS velocity float\n"
    )
    parts = [header.encode(), _encoded(velocity, _LEGACY_TYPES)[0], f"\nFIELD fields {len(others)}".encode()]
    for name, values in others:
        data, kind = _encoded(values, _LEGACY_TYPES)
        parts += [f"\n{'_'.join(name.split())} 1 {len(values)} {kind}\n".encode(), data]
    return b"".join([*parts, b"\n"])


def _xml(image: _Image) -> bytes:
    extent = f"0 {image.size[0] - 1} 0 {image.size[1] - 1} 0 0"
    root = ElementTree.Element("VTKFile", type="ImageData", byte_order="LittleEndian", header_type="UInt32")
    grid = ElementTree.SubElement(root, "ImageData", WholeExtent=extent, Origin=image.origin, Spacing=image.spacing)
    points = ElementTree.SubElement(ElementTree.SubElement(grid, "Piece", Extent=extent), "PointData")
    points.set("Vectors", "velocity")
    for name, values in image.arrays.items():
        data, kind = _encoded(values, _XML_TYPES)
        described = {"Name": name, "type": kind, "NumberOfComponents": str(values.shape[1]), "format": "binary"}
        array = ElementTree.SubElement(points, "DataArray", described)
        array.text = base64.b64encode(len(data).to_bytes(4, "little") + data).decode()
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)
