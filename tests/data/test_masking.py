import pickle

import numpy as np
import pytest
import rasterio
import xarray as xr

from jaxtex import InputError, read_image
from jaxtex.data.masking import is_in_memory, with_mask

RANDOM = np.random.default_rng(0)
PIXELS, MASK = RANDOM.integers(0, 255, (3, 20, 30)).astype(np.uint8), RANDOM.random((20, 30)) < 0.3


def placed(values, crs="EPSG:32631", shift=0.0, transform="0 10 0 200 0 -10"):
    coords = {"y": 195 - 10 * np.arange(20.0), "x": 5 + shift + 10 * np.arange(30.0)}
    mapping = {"crs_wkt": rasterio.CRS.from_string(crs).to_wkt(), "GeoTransform": transform}
    return xr.DataArray(values, {**coords, "spatial_ref": ((), 0, mapping)}, ("y", "x"))


def test_masked_pixels_become_missing_and_all_else_is_kept():
    image = placed(PIXELS[0]).assign_attrs(units="m")
    image.encoding["source"] = "scene.tif"
    masked = with_mask(image, placed(MASK, shift=0.5))
    xr.testing.assert_identical(masked, image.copy(data=np.where(MASK, np.nan, PIXELS[0])))
    assert (masked.dtype, masked.encoding) == (np.float32, image.encoding)
    xr.testing.assert_identical(with_mask(image, None), image)


@pytest.mark.parametrize("mask", [MASK, MASK[None], np.stack([MASK] * 3) * 255])
def test_a_mask_is_one_plane_or_one_for_each_image(mask):
    np.testing.assert_array_equal(with_mask(PIXELS, mask), np.where(MASK, np.nan, PIXELS))


def test_leading_dimensions_are_matched_by_name():
    images = xr.DataArray(np.ones((2, 2, 20, 30)), dims=("z", "time", "y", "x"))
    mask = xr.DataArray(np.stack([MASK, ~MASK]), dims=("z", "y", "x"))
    np.testing.assert_array_equal(with_mask(images, mask).isnull()[:, 1], mask)


def test_files_and_dask_arrays_stay_where_they_are(tmp_path):
    np.save(tmp_path / "stack.npy", PIXELS)
    expected = np.where(MASK, np.nan, PIXELS)
    in_file = with_mask(read_image(tmp_path / "stack.npy", lazy=True, max_pixels=100), MASK)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(in_file))[1, 3:17:2, 5], expected[1, 3:17:2, 5])
    assert not is_in_memory(in_file)
    in_dask = with_mask(xr.DataArray(PIXELS, dims=("t", "y", "x")).chunk(y=10), MASK)
    assert in_dask.chunks == ((3,), (10, 10), (30,))
    np.testing.assert_array_equal(in_dask, expected)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (MASK.T, "30 × 20 pixels, but the image has 20 × 30. Its rows and columns may be swapped"),
        (np.stack([MASK] * 2), "shape 2 × 20 × 30, but the images have 20 × 30"),
        (placed(MASK, crs="EPSG:32632"), "CRS is EPSG:32632, and the image's is EPSG:32631"),
        (placed(MASK, shift=2), "x runs from 7 to 297, and the image's from 5 to 295"),
        (placed(MASK)[::-1], "so it is flipped"),
        (placed(MASK, transform="0 10 1 200 1 -10").drop_vars(["x", "y"]), "geotransform"),
        ("mask.png", "got a path"),
    ],
)
def test_another_grid_is_refused_with_the_difference(mask, message):
    with pytest.raises(InputError, match=message):
        with_mask(placed(PIXELS[0]), mask)


def test_a_rotated_grid_may_differ_by_a_tenth_of_a_pixel_at_its_far_corner():
    image = placed(PIXELS[0], transform="0 10 1 200 1 -10").drop_vars(["x", "y"])
    with_mask(image, placed(MASK, transform="0 10 1.04 200 1 -10").drop_vars(["x", "y"]))  # over 20 rows
    with pytest.raises(InputError, match="geotransform"):
        with_mask(image, placed(MASK, transform="0 10.04 1 200 1 -10").drop_vars(["x", "y"]))  # over 30 columns
