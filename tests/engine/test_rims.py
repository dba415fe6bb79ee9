import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from jaxtex import InputError, StatusWarning, fbm, multifractal
from jaxtex.data.status import Status
from jaxtex.engine import rims
from jaxtex.engine.regions import as_regions

RADII = np.hypot(*np.indices((64, 64)) - 31.5)
DISC = RADII < 31


@pytest.mark.parametrize(("margin", "sides"), [(0, 1), (1, 1), (2.5, 1), ("5", 1), ("3 mm", (0.5, 1.25))])
def test_a_margin_leaves_what_a_distance_transform_does(margin, sides):
    smooth = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 60, 70)), (0, 7, 7))
    labels = np.digitize(smooth / smooth.std(), [-0.7, 0, 0.2])
    coords = {"y": ("y", np.arange(60) * 0.5, {"units": "mm"}), "x": ("x", np.arange(70) * 1.25, {"units": "mm"})}
    regions = as_regions(xr.DataArray(smooth, coords, ("z", "y", "x")), labels, margin)
    width = float(str(margin).split()[0])
    assert regions.items.attrs["margin"] in (margin, width)
    for label, pixels in zip((1, 2, 3), regions.items.coords["pixels"].values, strict=True):
        expected = np.array([ndimage.distance_transform_edt(plane == label, sides) > width for plane in labels])
        np.testing.assert_array_equal(regions.labels[0] == label, expected)
        assert pixels == expected.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": 2}, "needs regions"),
        ({"regions": DISC, "margin": -1}, "cannot be negative"),
        ({"regions": DISC, "margin": 1e9}, "leaves no pixel"),
        ({"regions": DISC, "margin": "3 mm"}, "has no pixel size"),
    ],
)
@pytest.mark.parametrize("verb", [fbm.estimate, fbm.sample, multifractal.estimate, multifractal.sample])
def test_a_bad_margin_is_refused(verb, options, message):
    with pytest.raises(InputError, match=message):
        verb(RADII, **options)


def test_few_arbitrary_outlines_stand_out_and_those_on_an_edge_do():
    noise = np.random.default_rng(0).normal(size=(100, 64, 64))
    for pixels, low, high in ((noise, 0, 0.1), (noise + 2 * (RADII > 28), 1, 1), (noise * (1 + (RADII > 27)), 0.9, 1)):
        assert low <= rims.stands_out(rims.contrasts(np.where(DISC, pixels + 1e4, np.nan))).mean() <= high
    assert not rims.contrasts(np.full((2, 32, 32), np.nan)).any()


@pytest.mark.parametrize(("family", "name"), [(fbm, "hurst"), (multifractal, "c2")])
@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_a_rim_that_decides_is_flagged_and_a_margin_mends_it(family, name, compilations):
    texture = np.asarray(fbm.simulate((64, 64), 0.2), np.float32)
    texture /= np.diff(texture).std()
    images = np.stack(
        [texture, texture * np.exp(np.clip(RADII - 25, 0, 3), dtype="f4") + 30 * (RADII > 27)], dtype="f4"
    )
    family.estimate(images[[0, 0]], regions=DISC)
    compilations.clear()
    with pytest.warns(StatusWarning, match="margin"):
        found = family.estimate(images, regions=DISC)
    assert (found.status & Status.RIM).values.tolist() == [[0], [Status.RIM]]
    assert not compilations
    mended = family.estimate(images, regions=DISC, margin=7)
    assert not (mended.status & Status.RIM).any()
    np.testing.assert_allclose(*mended[name], atol=1e-4)
    assert family.sample(images[1], regions=DISC).status.item() & Status.RIM
