import numpy as np
import pytest
from scipy import ndimage

from jaxtex.carma.classes.profiles import averaging, profile

WIDTHS = np.array([2.5, 3.5, 5.0])


def test_measures_against_scipys_derivatives(material):
    image, width = material("dark spots", side=128, stretch=1.5), 2.0
    y, x, yy, xx, xy = (
        width ** sum(order) * ndimage.gaussian_filter(image, width, order, truncate=8)
        for order in ((1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
    )
    slope, bend = x**2 + y**2, 2 * (xx**2 + yy**2) + 4 * xy**2
    expected = [np.log(bend) / 2, np.log(slope / bend) / 2, (xx + yy) / bend**0.5, (xx + yy) ** 2 / bend]
    expected += [(x**2 - y**2) / slope, 2 * x * y / slope, ((xx - yy) ** 2 - 4 * xy**2) / bend]
    found = profile(image, (1.0, 1.0), False).values[0, 2, :7]
    np.testing.assert_allclose(found, np.mean(expected, axis=(1, 2)), atol=0.01)


@pytest.mark.parametrize("cells", [(2, 2), (1, 2)])
def test_one_scene_has_one_profile_at_any_step(material, cells):
    fine = material("light spots", side=192)
    coarse = fine.reshape(192 // cells[0], cells[0], -1, cells[1]).mean((1, 3))
    expected = profile(fine, (1.0, 1.0), True).at(WIDTHS)
    np.testing.assert_allclose(profile(7 * coarse + 3, cells, True).at(WIDTHS), expected, atol=0.03)


def test_a_blur_is_looked_up_and_not_measured_again(material):
    image = material("light spots", side=192)
    sharp, blurred = (profile(each, (1.0, 1.0), False) for each in (image, ndimage.gaussian_filter(image, 2)))
    error = np.abs(sharp.at(WIDTHS, blur=2) - blurred.at(WIDTHS)).mean()
    assert error < 0.2 * np.abs(sharp.at(WIDTHS) - blurred.at(WIDTHS)).mean()


@pytest.mark.parametrize(("samples", "cells"), [(10, 4), (3, 7), (8, 1)])
def test_averaging_over_cells(samples, cells):
    values = np.random.default_rng(0).normal(size=samples)
    expected = np.repeat(values, cells).reshape(cells, samples).mean(1)
    np.testing.assert_allclose(averaging(samples, cells) @ values, expected, atol=1e-6)
