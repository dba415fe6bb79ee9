"""Files with named variables, packed values or a volume."""

import sys

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import rasterio
import scipy.io
import xarray as xr

import jaxtex
from jaxtex import InputError
from jaxtex.data.images import pixel_steps

STORED = np.random.default_rng(0).integers(100, 3000, (2, 12, 10), dtype="i2")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("attrs", "odd"),
    [
        ({"_FillValue": np.int16(-1)}, -1),
        ({"missing_value": np.int16([7, 8])}, 8),
        ({"valid_range": np.int16([0, 3000])}, 3001),
        ({"valid_min": np.float32(10)}, -1),
        ({"_Unsigned": "true", "_FillValue": np.int16(-1)}, -1),
        ({}, -32767),
    ],
)
def test_packed_netcdf(tmp_path, engine, attrs, odd):
    stored = STORED.copy()
    stored[1, 2, 3] = odd
    dates = np.array(["2020-01-01", "2020-02-01"], "M8[ns]")
    packed = {"scale_factor": 0.5, "add_offset": 10.0, "units": "K", **attrs}
    coords = {"time": dates, "lat": np.arange(12.0), "sun": (("lat", "lon"), STORED[0])}
    xr.Dataset({"t": (("time", "lat", "lon"), stored, packed)}, coords).to_netcdf(tmp_path / "t.nc", engine=engine)
    image = jaxtex.read_image(tmp_path / "t.nc")
    np.testing.assert_array_equal(image, np.where(stored == odd, np.nan, stored * 0.5 + 10))
    np.testing.assert_array_equal(image.time, dates)
    assert (image.dims, image.units) == (("time", "lat", "lon"), "K")


def test_a_projection_given_by_its_parameters_becomes_a_crs(tmp_path):
    projection = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": 15.0}
    projection |= {"scale_factor_at_central_meridian": 0.9996, "GeoTransform": "1 2 3"}
    coords = {dim: (dim, np.arange(size) * 30.0, {"units": "m"}) for dim, size in (("y", 12), ("x", 10))}
    scene = xr.Dataset({"z": (("y", "x"), STORED[0], {"grid_mapping": "crs"}), "crs": ((), 0, projection)}, coords)
    scene.to_netcdf(tmp_path / "z.nc", engine="h5netcdf")
    jaxtex.save(jaxtex.read_image(tmp_path / "z.nc"), tmp_path / "z.tif")
    with rasterio.open(tmp_path / "z.tif") as file:
        assert file.crs.to_dict().items() >= {"proj": "tmerc", "lon_0": 15}.items()
        assert file.xy(2, 3) == (90, 60)


def test_plain_hdf5_has_fill_values_and_packing_too(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("entry/data", (12, 10), "f4", fillvalue=-999.9)[:6] = STORED[0, :6]
        file["entry/data"].attrs["scale_factor"] = [2.0]
    expected = np.r_[STORED[0, :6] * 2, np.full((6, 10), np.nan)]
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "scan.h5", variable="data"), expected)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", lambda path, arrays: np.savez(path, **arrays, notes=np.array([{}]))),
        ("a.mat", lambda path, arrays: scipy.io.savemat(path, {**arrays, "notes": "text"})),
        ("a.nc", lambda path, arrays: xr.Dataset({k: (("y", "x"), v) for k, v in arrays.items()}).to_netcdf(path)),
    ],
)
def test_several_images_are_named(tmp_path, name, write):
    write(tmp_path / name, {"red": STORED[0], "nir": STORED[1]})
    with pytest.raises(InputError, match=r"red \(12 × 10\).*variable="):
        jaxtex.read_image(tmp_path / name)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / name, variable="nir"), STORED[1])


def test_frames_and_channels_that_come_last_go_first(tmp_path):
    frames = np.concatenate([STORED] * 3)
    scipy.io.savemat(tmp_path / "film.mat", {"film": np.moveaxis(frames, 0, -1)})
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "film.mat"), frames)
    np.save(tmp_path / "colour.npy", np.moveaxis(frames[:3], 0, -1))
    assert jaxtex.read_image(tmp_path / "colour.npy").sizes == {"band": 3, "y": 12, "x": 10}
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "colour.npy", band=2), frames[1])


def test_complex_values_are_refused_not_cast(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"wave": STORED[0] * 1j})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["wave"] = STORED[0] * 1j
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 10, 12, 1, dtype="complex64", nodata=0) as file:
        file.write(STORED[:1] * 1j)
    for name in ("a.mat", "a.h5", "a.tif"):
        with pytest.raises(InputError, match="pixels are complex"):
            jaxtex.read_image(tmp_path / name)


def group(**values):
    item = pydicom.Dataset()
    item.update(values)
    return item


@pytest.mark.parametrize("enhanced", [False, True])
def test_dicom_is_rescaled_and_spaced(tmp_path, enhanced):
    slopes = [2, 3 if enhanced else 2]
    settings = {"RescaleSlope": 2, "RescaleIntercept": -1000, "PixelSpacing": [0.5, 0.25]}
    if enhanced:
        rescales = [[group(RescaleSlope=slope, RescaleIntercept=-1000)] for slope in slopes]
        settings = {
            "SharedFunctionalGroupsSequence": [group(PixelMeasuresSequence=[group(PixelSpacing=[0.5, 0.25])])],
            "PerFrameFunctionalGroupsSequence": [group(PixelValueTransformationSequence=one) for one in rescales],
        }
    scan = group(SOPClassUID=pydicom.uid.CTImageStorage, **settings)
    stored = STORED.copy()
    stored[0, 0, 0] = -2000
    scan.set_pixel_data(stored, "MONOCHROME2", 16)
    scan.add_new("PixelPaddingValue", "SS", -2000)
    scan.save_as(tmp_path / "IM0001", enforce_file_format=True)
    image = jaxtex.read_image(tmp_path / "IM0001")
    np.testing.assert_array_equal(image, np.where(stored < 0, np.nan, stored * np.reshape(slopes, (2, 1, 1)) - 1000))
    assert pixel_steps(image) == (0.5, 0.25, "mm")


def test_nifti_is_scaled_and_spaced_or_names_its_extra(tmp_path, monkeypatch):
    volume = nibabel.Nifti1Image(STORED.T, np.diag([0.3, 0.6, 2, 1]))
    volume.header.set_xyzt_units("mm")
    volume.header.set_slope_inter(2, 5)
    nibabel.save(volume, tmp_path / "brain.nii.gz")
    image = jaxtex.read_image(tmp_path / "brain.nii.gz")
    np.testing.assert_array_equal(image, STORED * 2 + 5)
    assert (image.dims, pixel_steps(image)) == (("z", "y", "x"), (0.6, 0.3, "mm"))
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(InputError, match=r"brain.nii.gz: .*jaxtex\[medical\]"):
        jaxtex.read_image(tmp_path / "brain.nii.gz")
