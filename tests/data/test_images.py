import numpy as np
import pytest
import xarray as xr

from jaxtex import InputError, multifractal
from jaxtex.data.images import as_data_array


@pytest.mark.parametrize(
    ("images", "message"),
    [
        (np.zeros(64), "two dimensions"),
        (np.zeros((0, 64, 64)), "no pixels"),
        (np.zeros((64, 64), complex), "complex"),
        (np.zeros((64, 64, 3)), "colour"),
        (np.full((64, 64), "a"), "real numbers"),
        (None, "real numbers"),
        ([np.zeros((64, 64)), np.zeros((64, 65))], "differ in size"),
        ("photo.png", "read_image"),
        (xr.Dataset({"height": ("x", [1])}), "height"),
    ],
)
def test_what_is_no_image_is_refused(images, message):
    with pytest.raises(InputError, match=message):
        multifractal.estimate(images)


def test_masked_pixels_are_missing_in_arrays_and_lists():
    masked = np.ma.masked_equal(np.arange(30, dtype="i2").reshape(5, 6), 7)
    assert np.flatnonzero(np.isnan(as_data_array(masked))).tolist() == [7]
    assert np.flatnonzero(np.isnan(as_data_array([masked.data, masked]))).tolist() == [37]


def test_a_coordinate_is_never_silently_replaced(patches):
    with pytest.raises(InputError, match="'status'"):
        multifractal.estimate(xr.DataArray(patches, {"status": 3}, ("image", "y", "x")))
