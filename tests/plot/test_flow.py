import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from jaxtex import fbm, flow, plot
from jaxtex.plot.flow import energy_spectrum


def result_of(u, v, valid=True, **coords):
    fields = {"u": u, "v": v, "vorticity": np.gradient(v, axis=1) - np.gradient(u, axis=0), "valid": valid & (u == u)}
    return xr.Dataset(
        {name: (("y", "x"), values) for name, values in fields.items()} | {"smoothing": 2.0, "status": 0},
        {"y": np.arange(u.shape[0]), "x": np.arange(u.shape[1])} | coords,
        {"family": "flow", "pixel_dims": ["y", "x"]},
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_crop_is_marked_on_the_whole_frame():
    result = result_of(*np.ones((2, 20, 30))).assign_attrs(crop=[8, 4, 30, 20], image_shape=[40, 50])
    (box,) = plot.show(result, image=np.eye(40, 50)).axes[0].patches
    np.testing.assert_allclose(box.get_bbox().bounds, (7.5, 3.5, 30, 20))


@pytest.mark.parametrize("step", [1, 2])
def test_spectrum_has_kolmogorov_slope(step):
    result = result_of(*fbm.simulate((256, 320), 1 / 3, vector=True)).thin(step)
    k, energy = energy_spectrum(result)
    inertial = (k > 0.08) & (k < 0.6)
    assert np.polyfit(np.log(k[inertial]), np.log(energy[inertial]), 1)[0] == pytest.approx(-5 / 3, abs=0.2)


def test_spectrum_holds_the_energy_and_ignores_invalid_vectors():
    rows, columns = np.indices((128, 160))
    u = np.where(columns < 120, 2 * np.sin(0.5 * rows), 1000)
    k, energy = energy_spectrum(result_of(u, 0 * u, valid=columns < 120))
    assert k[energy.argmax()] == pytest.approx(0.5, rel=0.1)
    assert np.trapezoid(energy, k) == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("y", [np.arange(40), 500 - 10 * np.arange(40)])
def test_positive_v_points_down_the_picture(y):
    ones = np.ones((40, 60))
    figure = plot.show(result_of(0 * ones, ones, y=y), image=ones)
    figure.canvas.draw()
    axes = figure.axes[1]
    (arrows,) = axes.collections
    start, end = axes.transData.transform([arrows.XY[0], arrows.XY[0] + [arrows.U[0], arrows.V[0]]])
    assert end[1] < start[1]
    assert axes.get_title() == "vorticity (red: clockwise)"


def test_a_batch_whose_first_pair_failed():
    failed = result_of(*np.full((2, 30, 30), np.nan)).assign(status=4)
    figure = plot.show(xr.concat([failed, failed], "pair"))
    figure.canvas.draw()
    assert "the first of 2, flat" in figure.get_suptitle()
    assert "a frame is blank" in figure.axes[0].texts[0].get_text()


def test_a_long_title_stays_whole_above_the_speed():
    title = " → ".join(["/a/very/long/path/to/the/experiment" * 4 + "/Jet_0001A.tif"] * 2)
    figure = plot.show(result_of(*np.full((2, 60, 20), [[[3]], [[4]]])), image=np.eye(60, 20), title=title)
    figure.canvas.draw()
    box = figure.texts[0].get_window_extent()
    assert "".join(figure.get_suptitle().split()) == "".join(title.split())
    assert figure.bbox.contains(*box.min)
    assert figure.bbox.contains(*box.max)
    assert (figure.axes[2].get_title(), figure.axes[2].images[0].get_array().mean()) == ("speed", 5)


@pytest.mark.parametrize("y", [np.arange(40), 500 - 10 * np.arange(40)])
def test_streamlines_of_statistics_follow_the_mean_flow(y):
    ones = np.ones((40, 60))
    figure = plot.show(flow.statistics([result_of(speed * ones, speed * ones, y=y) for speed in (1, 2)]))
    figure.canvas.draw()
    axes = figure.axes[0]
    start, *_, end = axes.transData.transform(axes.collections[0].get_segments()[0])
    assert (end[0] > start[0], end[1] < start[1]) == (True, True)
    assert [one.get_title()[:9] for one in figure.axes[3:6]] == ["stress uu", "stress vv", "stress uv"]
