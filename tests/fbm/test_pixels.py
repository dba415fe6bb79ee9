"""Anisotropy, the shape of pixels, and scan lines."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.fbm.fields import crop, holes, on_grid, stretched
from jaxtex import fbm

SIDE, COUNT = 64, 30
pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")  # one image in fifty may seem directional


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.mark.parametrize(("ratio", "direction"), [(1.4, 30), (2.5, 120)])
def test_anisotropy_has_honest_errors_and_leaves_hurst_alone(rng, ratio, direction):
    images = np.stack([stretched(SIDE, 0.6, rng, ratio, direction) for _ in range(COUNT)])
    result = fbm.estimate(images, noise=0)
    assert float(result.hurst.mean()) == pytest.approx(0.6, abs=0.03)
    for name, truth in (("anisotropy", ratio), ("anisotropy_direction", direction)):
        assert 0.5 < rms((result[name] - truth) / result[f"{name}_sd"]) < 1.5
    north_up = fbm.estimate(on_grid(images, -1, 1), noise=0)
    np.testing.assert_allclose(north_up.anisotropy_direction, 180 - result.anisotropy_direction)


@pytest.mark.parametrize("kind", ["band-limited", "picked", "averaged"])
def test_tall_pixels_are_not_taken_for_anisotropy(rng, kind):
    fine = np.stack([crop(2 * SIDE, 0.4, rng)[:, :SIDE] for _ in range(COUNT)])
    images = {
        "band-limited": np.stack([stretched(SIDE, 0.4, rng, tall=2) for _ in range(COUNT)]),
        "picked": fine[:, ::2],
        "averaged": (fine[:, ::2] + fine[:, 1::2]) / 2,
    }[kind]
    result = fbm.estimate(on_grid(images, 60, 30), noise=0)
    assert float(result.hurst.mean()) == pytest.approx(0.4, abs=0.08)
    assert (abs(result.hurst - 0.4) < 2 * result.hurst_sd).mean() > 0.75
    assert (result.anisotropy - 1 < 2 * result.anisotropy_sd).mean() > 0.7
    np.testing.assert_allclose(result.wavelength_short, 30 * result.wavelength_short_pixels)
    assert fbm.estimate(images, noise=0).anisotropy.median() > 1.7


def test_each_patch_of_a_geographic_grid_has_its_own_latitude(rng):
    """At 60° north a pixel is twice as tall as it is wide, and on the equator it is square."""
    rows = [np.hstack([stretched(SIDE, 0.5, rng, tall=tall) for _ in range(12)]) for tall in (2, 1)]
    step = 60 / SIDE
    coords = {"lat": 60 - step * (np.arange(2 * SIDE) - 31.5), "lon": step * np.arange(12 * SIDE)}
    result = fbm.estimate(xr.DataArray(np.vstack(rows), coords, ("lat", "lon")), patch=SIDE)
    assert (result.anisotropy.mean("lon") < 1.07).all()
    np.testing.assert_allclose(result.hurst.mean("lon"), 0.5, atol=0.08)
    assert result.wavelength_long.units == "degree"


@pytest.mark.parametrize("missing", [0, 0.2])
def test_offsets_between_lines_change_nothing(rng, missing):
    image = np.where(holes((SIDE, SIDE), missing, (3, 8), rng), np.nan, crop(SIDE, 0.7, rng))
    offsets = rng.normal(0, 30, (SIDE, 1)) + rng.normal(0, 30, SIDE).cumsum()
    plain, striped = fbm.estimate(image), fbm.estimate(image + offsets)
    assert float(striped.hurst) == pytest.approx(float(plain.hurst), abs=0.005 if missing else 1e-5)
    assert abs(plain.hurst - 0.7) < 3 * plain.hurst_sd
