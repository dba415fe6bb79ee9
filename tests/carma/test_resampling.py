import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from jaxtex import InputError, carma
from jaxtex.carma import kriging


def decibels(image, reference, truth):
    return 10 * np.log10(np.mean((reference - truth) ** 2) / np.mean((image - truth) ** 2))


def cubic(image, aperture):
    grid = np.meshgrid(*(kriging.new_centres(side, 2, aperture) for side in image.shape), indexing="ij")
    return ndimage.map_coordinates(image, grid, order=3, mode="reflect")


@pytest.mark.parametrize("aperture", [False, True])
def test_weights_against_dense_kriging(dense, first, aperture):
    fine = dense.matrix(first.y, 60, 1 / 3, aperture)
    camera = np.kron(np.eye(20), np.full(3, 1 / 3) if aperture else [1, 0, 0])
    expected = fine @ camera.T @ np.linalg.inv(camera @ fine @ camera.T)
    np.testing.assert_allclose(kriging.weights(first.y, 20, 3, aperture).toarray(), expected, atol=1e-8)


@pytest.mark.parametrize("cell", [6, 8, 10, 13])
def test_coarsening_gives_the_area_means_of_the_scene(cell):
    scene = 1e6 + ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(260, 260)), 6)

    def means(cell):
        count = len(scene) // cell
        return scene[: count * cell, : count * cell].reshape(count, cell, count, cell).mean((1, 3))

    assert np.std(kriging.coarsen(means(5), cell / 5, True) - means(cell)) < 0.01 * scene.std()


def test_it_keeps_the_samples_and_beats_the_spline_on_a_model_field(first):
    truth = carma.simulate(first, 256)
    result = carma.resample(truth[::2, ::2], 2)
    np.testing.assert_allclose(result.resampled[::2, ::2], truth[::2, ::2], atol=1e-7)
    assert (result.poles, result.zeros, result.model_share) == (2, 1, 1)
    assert decibels(result.resampled.values, cubic(truth[::2, ::2], False), truth) > 0.3


@pytest.mark.parametrize(("aperture", "least"), [(False, -0.3), (True, 0.3)])
def test_a_photograph_against_the_spline(aperture, least):
    truth = pytest.importorskip("skimage.data").brick()[:256, :256] * 1.0
    coarse = kriging.coarsen(truth, 2, aperture)
    found = carma.resample(coarse, 2, aperture=aperture).resampled.values
    assert decibels(found, cubic(coarse, aperture), truth) > least
    np.testing.assert_allclose(kriging.coarsen(found, 2, aperture), coarse, atol=1e-3)


@pytest.mark.parametrize(("aperture", "west", "north"), [(True, 100, 500), (False, 103, 495)])
def test_coordinates_and_georeferencing_follow(aperture, west, north):
    mapping = ((), 0, {"GeoTransform": "100 10 0 500 0 -20"})
    coords = {"y": 490 - 20.0 * np.arange(10), "x": 105 + 10.0 * np.arange(12), "spatial_ref": mapping}
    plane = xr.DataArray(np.add.outer(coords["y"], coords["x"]), coords, ("y", "x"))
    result = carma.resample(plane, (2, 2.5), aperture=aperture)
    assert result.resampled.shape == (20, 30)
    np.testing.assert_allclose(np.array(result.spatial_ref.GeoTransform.split(), float), [west, 4, 0, north, 0, -10])
    np.testing.assert_allclose(*(values[6:-6, 8:-8] for values in (result.resampled, result.y + result.x)), atol=0.2)


def test_missing_pixels_stay_missing_and_a_constant_stays_constant(first):
    image = carma.simulate(first, 128)
    holed = image.copy()
    holed[:20, :30] = np.nan
    whole, patched, constant = carma.resample([image, holed, image * 0 + 7], 2, aperture=True).resampled.values
    np.testing.assert_array_equal(np.isnan(patched), np.kron(np.isnan(holed), np.ones((2, 2))))
    assert np.std((patched - whole)[60:, 80:]) < 0.02 * image.std()
    np.testing.assert_allclose(constant, 7)


def test_a_factor_below_one_averages_over_the_new_pixels(first):
    image = carma.simulate(first, 128, aperture=True)
    np.testing.assert_allclose(
        carma.resample(image, 0.25, aperture=True).resampled, kriging.coarsen(image, 4, True), atol=1e-5
    )


@pytest.mark.parametrize(
    ("value", "factor", "cause"), [(1, 0, "positive"), (1, 1e6, "in parts"), (np.nan, 2, "missing")]
)
def test_bad_input(value, factor, cause):
    with pytest.raises(InputError, match=cause):
        carma.resample(np.full((20, 20), value), factor)
