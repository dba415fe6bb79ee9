import numpy as np
import pytest
import xarray as xr

import jaxtex
from jaxtex import InputError

FIELDS = dict(zip(("u", "v", "vorticity", "uv"), np.random.default_rng(0).normal(size=(4, 10, 15)), strict=True))
RESULT = xr.Dataset(
    {name: (("y", "x"), values) for name, values in (FIELDS | {"valid": FIELDS["u"] > 0}).items()},
    {"y": 0.002 * np.arange(10), "x": 0.002 * np.arange(15)},
    {"pixel_dims": ["y", "x"], "pixel_size": 0.002, "image_shape": [10, 15]},
)


@pytest.mark.parametrize("suffix", [".vtk", ".vti"])
def test_vtk_reads_the_flow_upright(tmp_path, suffix):
    legacy, xml, arrays = (
        pytest.importorskip(f"vtkmodules.{name}") for name in ("vtkIOLegacy", "vtkIOXML", "util.numpy_support")
    )
    jaxtex.save(RESULT.isel(y=slice(1, None, 3), x=slice(2, None, 2)), tmp_path / f"flow{suffix}")
    reader = legacy.vtkStructuredPointsReader() if suffix == ".vtk" else xml.vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / f"flow{suffix}"))
    reader.Update()
    image = reader.GetOutput()
    assert image.GetDimensions() == (7, 3, 1)
    x, y, _ = np.round(np.array([image.GetPoint(point) for point in range(21)]).T / 0.002).astype(int)
    u, v, vorticity, uv = (values[9 - y, x] for values in FIELDS.values())
    data = image.GetPointData()
    np.testing.assert_allclose(arrays.vtk_to_numpy(data.GetVectors()).T, [u, -v, 0 * u], rtol=1e-6)
    for name, expected in {"vorticity": -vorticity, "uv": -uv, "valid": u > 0}.items():
        np.testing.assert_allclose(arrays.vtk_to_numpy(data.GetArray(name)), expected, rtol=1e-6)


def test_uneven_vectors_are_refused(tmp_path):
    with pytest.raises(InputError, match="evenly spaced"):
        jaxtex.save(RESULT.isel(x=[0, 1, 5]), tmp_path / "flow.vtk")
