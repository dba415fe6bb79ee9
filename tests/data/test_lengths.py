import numpy as np
import pytest
import xarray as xr

from jaxtex import InputError
from jaxtex.data.lengths import band_in_pixels, margin_in_pixels
from jaxtex.data.pixels import PixelGrid

STEPS = np.arange(128) - 63.5


def grid(down, across, units="", north=0, **mapping):
    attrs = {"units": units} if units else {}
    coords = {"y": ("y", north + down * STEPS, attrs), "x": ("x", across * STEPS, attrs)}
    return xr.DataArray(np.zeros((128, 128)), coords | ({"crs": ((), 0, mapping)} if mapping else {}), ("y", "x"))


def band(image, *wavelengths, shape=(128, 128)):
    return band_in_pixels(wavelengths, image, PixelGrid.of(image).length, shape)


@pytest.mark.parametrize(
    "ends", [("2 mm", "16 mm"), ("2mm", "1.6cm"), ("2000 µm", "16e-3 m"), ("2e3um", "16 millimetres"), ("4", "32 px")]
)
def test_spellings_of_one_band(ends):
    assert band(grid(0.5, 0.5, "mm"), *ends) == band(grid(500.00001, -500, "micron"), *ends) == (4, 32)


def test_a_pixel_that_is_rounded_up_still_reaches_two_pixels():
    assert band(grid(1.003, 1.003, "mm"), "2 mm", "4 mm") == (2, 4)


@pytest.mark.parametrize(
    ("image", "metres"),
    [
        # At 60° on WGS 84, a degree of longitude has 55,800 m.
        (grid(-0.001, 0.001, north=60).rename(y="lat", x="lon"), 55.8),
        (grid(-100, 100, "m", 8399738, crs_wkt="EPSG:3857"), 50.08),  # Web Mercator, also at 60°
        (grid(-30, 30, "m", 5e6, crs_wkt="EPSG:32631"), 30),
        (grid(-0.03, 0.03, "km", 5e3, crs_wkt="EPSG:32631"), 30),
        (grid(-100, 100, "ft"), 30.48),
        (grid(1, 1, crs_wkt="EPSG:32631", GeoTransform="5e5 18 24 5e6 24 -18").drop_vars(["y", "x"]), 30),
        (grid(-30, 30, "m", crs_wkt='LOCAL_CS["site",UNIT["metre",1]]'), 30),
        (grid(-30, 30, "m", crs_wkt="+proj=eqc +R=3396190"), 30),  # Mars
    ],
)
def test_lengths_are_those_on_the_ground(image, metres):
    assert band(image, "200 m", "1 km") == pytest.approx((200 / metres, 1000 / metres), rel=1e-3)


def test_a_margin_follows_the_shape_of_the_pixels():
    assert margin_in_pixels("3 mm", grid(0.5, 2, "mm"), np.zeros(1)).tolist() == [[6, 1.5]]
    assert margin_in_pixels(3, grid(0.5, 2, "mm"), np.zeros(1)).tolist() == [[3, 3]]
    globe = grid(-1, 1).rename(y="lat", x="lon")
    found = margin_in_pixels("1 degree", globe, np.array([63.5, 3.5]))
    np.testing.assert_allclose(found, [[1, 1], [1, 2]], rtol=0.01)


@pytest.mark.parametrize(
    ("image", "ends", "message"),
    [
        (xr.DataArray(np.zeros((128, 128))), ("2 mm", "16 mm"), "has no pixel size"),
        (grid(0.5, 0.5), ("2 mm", "16 mm"), "has no pixel size"),
        (grid(0.5, 0.5, "s"), ("2 mm", "16 mm"), "coordinates in 's'"),
        (grid(1.5, 1.5, "mm"), ("2 mm", "16 mm"), "no wave shorter than 3 mm"),
        (grid(0.1, 0.1, "mm"), ("2 mm", "16 mm"), "at most 6.4 mm"),
        (grid(1, 1, "mm"), ("2 mm", 16), "both wavelengths a unit"),
        (grid(1, 1, "mm"), ("2 kg", "16 kg"), "'kg', which is no length"),
        (grid(1, 1, "mm"), ("2,5 mm", "16 mm"), "number of pixels or a length"),
        (grid(1, 1, "mm"), ("16 mm", "2 mm"), "are no band"),
        (grid(1, 1, "mm"), ("0 mm", "2 mm"), "are no band"),
        (grid(1, 1, "mm"), ("2 mm", "1e999 mm"), "finite"),
    ],
)
def test_a_band_that_cannot_be_measured_is_refused(image, ends, message):
    with pytest.raises(InputError, match=message):
        band(image, *ends)
