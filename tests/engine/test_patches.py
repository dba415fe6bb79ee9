import numpy as np
import pytest
import xarray as xr

from jaxtex import InputError, multifractal
from jaxtex.engine import as_items


def test_patches_are_views_labelled_by_their_centres():
    image = np.arange(11 * 20).reshape(11, 20)
    items = as_items(image, (4, 5), (3, 6))
    assert np.shares_memory(items.pixels, image)
    np.testing.assert_array_equal(items.pixels[2, 1], image[6:10, 6:11])
    assert items.coords["y"].values.tolist() == [1.5, 4.5, 7.5]
    assert items.coords["x"].values.tolist() == [2, 8, 14]


def test_coordinates_carry_through(scene):
    times = np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]")
    coords = {
        "time": times,
        "lat": 50 - np.arange(130) / 10,
        "lon": np.arange(200) * 2,
        "height": (("lat", "lon"), scene),
    }
    stack = xr.DataArray([scene, scene[::-1]], coords, ("time", "lat", "lon"), attrs={"crs": "EPSG:4326"})
    result = multifractal.estimate_map(stack.transpose("lon", "time", "lat"))
    assert result.c2.dims == ("time", "lat", "lon")
    assert result.attrs["crs"] == "EPSG:4326"
    np.testing.assert_array_equal(result.time, times)
    np.testing.assert_allclose(result.lat, [46.85, 40.45])
    np.testing.assert_allclose(result.lon, [63, 191, 319])
    assert result.height[1, 2] == pytest.approx(scene[95:97, 159:161].mean())
    np.testing.assert_array_equal(result.c2[0], multifractal.estimate_map(scene).c2)
    assert set(multifractal.estimate(stack[:, :64, :64]).coords) == {"time"}


@pytest.mark.parametrize(
    ("patch", "stride", "message"),
    [
        (131, None, "does not fit"),
        (0, None, "at least 1"),
        (64, 0, "stride"),
        (64.0, 1, "whole"),
        ((1, 2, 3), 1, "two"),
    ],
)
def test_bad_patches(scene, patch, stride, message):
    with pytest.raises(InputError, match=message):
        multifractal.estimate_map(scene, patch=patch, stride=stride)
