import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxtex
from benchmarks.fbm.fields import crop, on_grid
from jaxtex import fbm


@pytest.fixture
def surface(run):
    heights = on_grid(2e-9 * crop(64, 0.6, np.random.default_rng(0)), 0.25, 0.25, "µm").assign_attrs(units="m")
    heights.rename("height").to_netcdf("surface.nc")
    yield heights
    plt.close("all")


def test_one_image_is_printed_with_errors_and_units(run, surface):
    code, out, err = run("roughness surface.nc --wavelengths 4 16 -o result.nc")
    result = fbm.estimate(surface, wavelengths=(4, 16))
    assert (code, "warning" in err) == (0, False)
    lines = {line[:21].strip(): line[21:] for line in out.splitlines()[1:]}
    assert lines["H"] == f"{float(result.hurst):.3f} ± {float(result.hurst_sd):.3f}"
    assert lines["fractal dimension"].startswith(f"{3 - float(result.hurst):.3f} ±")
    assert lines["amplitude"].endswith(" m")
    assert lines["blur"].startswith("none found")
    assert (lines["wavelengths"], lines["status"]) == ("4 to 16 pixels, or 1 to 4 µm", "ok")

    spectrum, residuals = jaxtex.plot.show(jaxtex.load("result.nc")).axes
    assert (spectrum.get_xscale(), spectrum.get_yscale()) == ("log", "log")
    assert (spectrum.get_ylabel(), residuals.get_xlabel()) == ("spectral density (m² µm²)", "wavelength (µm)")
    wavelength, density = spectrum.lines[0].get_data()
    assert 0.75 < wavelength.min() < wavelength.max() < 5.5  # the rings at the ends lie partly outside the band
    truth = (2e-9 * 0.25) ** 2 * (2 * np.pi * 0.25 / wavelength) ** -3.2
    assert np.mean(density / truth) == pytest.approx(1, abs=0.2)


def test_maps_masks_and_regions(run, surface):
    labels = np.repeat([[1, 2]], 32, 1).repeat(64, 0)
    np.save("labels.npy", labels)
    np.save("mask.npy", labels == 2)
    code, out, _ = run("roughness surface.nc --regions labels.npy --plot regions.png")
    assert (code, "area (µm" in out, out.count(" ok")) == (0, True, 2)
    code, out, _ = run("roughness surface.nc --mask mask.npy --json")
    assert json.loads(out)["hurst"] == float(fbm.estimate(surface, mask=labels == 2).hurst)
    code, out, _ = run("roughness surface.nc --patch 64 -o map.tif --plot map.png")
    assert (code, "1 patches of 64 × 64" in out) == (0, True)
    code, _, err = run("roughness surface.nc --patch 64 --regions labels.npy")
    assert (code, "--regions and --patch are two ways" in err) == (2, True)


@pytest.mark.parametrize("command", ["roughness", "multifractal"])
def test_a_band_and_a_margin_as_lengths(run, surface, command):
    np.save("labels.npy", np.pad(np.ones((60, 60), int), 2))
    code, out, _ = run(f"{command} surface.nc --regions labels.npy --margin 500nm --wavelengths 1um 4um --json")
    row = json.loads(out)
    assert (code, row["pixels"], row["wavelength_long"]) == (0, 56**2, 4)
    assert "--margin needs --regions" in run(f"{command} surface.nc --margin 2")[2]
    assert "labels.npy: wavelengths in um needs the size" in run(f"{command} labels.npy --wavelengths 1um 4um")[2]


@pytest.mark.parametrize("hurst", [0.5, 1.4])
def test_a_table_says_when_a_fractal_dimension_is_only_a_limit(run, hurst):
    random = np.random.default_rng(0)
    np.save("two.npy", [crop(64, 0.5, random), crop(64, hurst, random)])
    assert ("stays at its limit" in run("roughness two.npy")[1]) == (hurst > 1)


def test_nuts_prints_its_diagnostics(run, surface):
    code, out, _ = run("roughness surface.nc --nuts --plot draws.png")
    assert (code, "R-hat 1.0" in out, "fractal dimension" in out) == (0, True, True)
