import numpy as np
import pytest
import xarray as xr

from jaxtex import fbm, multifractal

STEPS = np.arange(64) - 31.5
GRIDS = {
    "none": ({}, 1, 1, "pixel"),
    "metres": ({"y": ("y", -30 * STEPS, {"units": "m"}), "x": ("x", 30 * STEPS, {"units": "m"})}, 30, 30, "m"),
    "no units": ({"y": 0.5 * STEPS, "x": 0.5 * STEPS}, 0.5, 0.5, "1"),
    # At 60° a degree of longitude is half as long as one of latitude.
    "geographic": ({"lat": 60 - 0.01 * STEPS, "lon": 0.01 * STEPS}, 0.01 * 0.5**0.5, 0.005, "degree"),
}


@pytest.mark.parametrize(("coords", "mean_side", "shorter_side", "units"), GRIDS.values(), ids=GRIDS)
@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_both_families_name_their_band_on_the_ground(patches, coords, mean_side, shorter_side, units):
    image = xr.DataArray(patches[0], coords, list(coords) or ["y", "x"])
    for result, side in ((multifractal.estimate(image), mean_side), (fbm.estimate(image), shorter_side)):
        assert result.wavelength_long.item() == pytest.approx(side * result.wavelength_long_pixels.item(), rel=0.003)
        assert result.wavelength_long.units == units


@pytest.mark.parametrize("verb", [fbm.estimate, multifractal.estimate, multifractal.estimate_map])
@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_a_band_of_lengths_is_the_same_band_in_pixels(patches, verb):
    image = xr.DataArray(patches[0], GRIDS["metres"][0], ("y", "x"))
    xr.testing.assert_identical(verb(image, wavelengths=("90 m", "0.48 km")), verb(image, wavelengths=(3, 16)))
