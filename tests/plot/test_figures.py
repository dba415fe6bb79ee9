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
    scene[0, 0] = np.nan
    result = multifractal.estimate_map(scene, stride=32)
    figure = drawn(result, image=scene, title=r"$\bad$ name")
    picture, c2 = figure.axes[:2]
    np.testing.assert_array_equal(c2.images[0].get_array().filled(np.nan), result.c2)
    assert list(c2.images[0].get_extent()) == [15.5, 175.5, 111.5, 15.5]
    assert c2.get_ylim() == picture.get_ylim() == (129.5, -0.5)
    assert [text.get_text() for text in figure.legends[0].texts] == ["no estimate"]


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


def test_anything_else_is_refused(scene):
    with pytest.raises(jaxtex.InputError, match="Dataset"):
        jaxtex.plot.show(scene)
