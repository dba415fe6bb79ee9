import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import jaxtex
from jaxtex import multifractal

pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")


def drawn(result, **options):
    figure = jaxtex.plot.show(result, **options)
    figure.canvas.draw()
    plt.close(figure)
    return figure


def test_a_map_lies_over_its_image(scene):
    scene[:64, :64] = np.nan
    result = multifractal.estimate_map(scene, stride=32)
    figure = drawn(result, image=scene, title=r"$\bad$ name")
    picture, c2 = figure.axes[:2]
    np.testing.assert_array_equal(c2.images[-1].get_array().filled(np.nan), result.c2)
    assert list(c2.images[-1].get_extent()) == [15.5, 175.5, 111.5, 15.5]
    np.testing.assert_array_equal(c2.images[0].get_array().filled(np.nan), scene)
    assert c2.get_ylim() == picture.get_ylim() == (129.5, -0.5)
    assert [text.get_text() for text in figure.legends[0].texts] == ["no estimate (grey)"]


def test_layers_share_a_colour_scale_and_doubt_is_hatched(scene):
    layers = np.stack([scene, multifractal.simulate(scene.shape, -0.1)])
    layers[1, 30, 30] = 1e4
    figure = drawn(multifractal.estimate_map(layers), image=layers)
    upper, lower = figure.axes[1], figure.axes[4]
    assert upper.images[-1].get_clim() == lower.images[-1].get_clim()
    assert (len(upper.collections), len(lower.collections)) == (0, 1)
    assert "outlier" in figure.legends[0].texts[0].get_text()


def test_one_image_shows_c2_from_band_to_band(patches):
    result = multifractal.estimate(patches[0])
    points = [container.lines[0].get_ydata() for container in drawn(result).axes[0].containers]
    assert sorted(np.concatenate(points)) == sorted(result.by_band_c2)


def test_north_is_up(scene):
    for latitudes in (np.arange(130), np.arange(130)[::-1]):
        result = multifractal.estimate_map(xr.DataArray(scene, {"lat": latitudes}, ("lat", "lon")))
        assert not drawn(result).axes[0].yaxis_inverted()


def test_maps_that_are_left_out_are_counted(patches):
    figure = drawn(multifractal.estimate_map(np.concatenate([patches, patches])))
    assert "first 4 of 8" in figure.get_suptitle()


def test_intervals(patches):
    patches[2] = 0
    result = multifractal.estimate(patches)
    (axes,) = drawn(result).axes
    np.testing.assert_allclose(axes.collections[0].get_segments()[0][:, 0], [result.c2_low[0], result.c2_high[0]])
    assert "flat" in axes.get_yticklabels()[2].get_text()
    assert f"{result.c2[0]:.4f}" in drawn(result.isel(image=0), image=patches[0]).axes[1].get_title()


def test_draws(patches):
    draws = multifractal.sample(patches[:2])
    assert len(drawn(draws.isel(image=0)).axes[1].lines) == 4
    assert len(drawn(draws).axes[0].get_yticks()) == 2


def test_a_spectrum_shows_its_diagrams_and_fitted_lines(scene):
    result = multifractal.spectrum(np.stack([scene, 0 * scene]))
    assert len(drawn(result).axes[4].get_legend().texts) == 2
    first = result.isel(image=0)
    _, variance, _, _, _, spectrum = drawn(first).axes
    points, line = (values.get_ydata() for values in variance.lines)
    np.testing.assert_array_equal(points, first.cumulant.sel(order=2))
    np.testing.assert_allclose(np.diff(line), first.c2.item() * np.log(2))
    np.testing.assert_array_equal(spectrum.lines[0].get_xydata().T, [first.h, first.D])


def test_anything_else_is_refused(scene):
    with pytest.raises(jaxtex.InputError, match="Dataset"):
        jaxtex.plot.show(scene)


def test_differences_far_below_the_error_bars_do_not_fill_the_colours(scene):
    result = multifractal.estimate_map(scene)
    result["c2"] = result.c2 * 1e-4 - 0.04
    lowest, highest = jaxtex.plot.show(result).axes[0].images[0].get_clim()
    assert highest - lowest == pytest.approx(float(result.c2_sd.median()))
