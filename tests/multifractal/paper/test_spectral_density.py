import itertools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j0

from jaxtex.multifractal.layout import choose_layout, kept_frequencies
from jaxtex.multifractal.paper.spectral_density import covariance_basis, radial_basis, spectral_density


def test_reference_values():
    f, g = radial_basis(np.array([0.05, 0.3, 1, 1.5, 5, 20]), scale=2, correlation_range=15)
    expected_f = [-307.514375391, -60.214256698, 11.819786456, 4.524550451, 0.118961595, 0.004932763]
    expected_g = [6.530858119, 6.188679952, 3.429948305, 1.362115234, 0.035610535, 0.001341568]
    np.testing.assert_allclose([f, g], [expected_f, expected_g], rtol=0, atol=1e-8)


def test_covariance_follows_equations_5_to_7():
    c2, c20, scale, reach = -0.05, 0.4, 2, 9
    variance = c20 + c2 * scale * np.log(2)
    slope = (c2 * np.log(3 / reach) - variance) / np.log(4)
    lags = np.array([0, 1, 2.5, 3, 3.1, 8, 9, 12])
    expected = np.where(lags <= 3, slope * np.log1p(lags) + variance, c2 * np.log(np.clip(lags, 3, reach) / reach))
    np.testing.assert_allclose([c2, c20] @ covariance_basis(lags, scale, reach), expected, atol=1e-15)


@pytest.mark.parametrize("frequency", [0.002, 0.7, 9.1, 28.2])
@pytest.mark.parametrize("part", [0, 1])
def test_closed_form_is_the_hankel_transform_of_the_covariance(frequency, part):
    def integrand(lag):
        return 2 * np.pi * lag * covariance_basis(np.array(lag), 3, 7)[part] * j0(lag * frequency)

    expected = quad(integrand, 0, 7, points=[3], limit=400)[0]
    assert radial_basis(np.array([frequency]), 3, 7)[part, 0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("shape", [(4, 4), (11, 28), (12, 12), (27, 16)])
def test_kept_frequencies_are_half_of_the_disc(shape):
    kept = set(zip(*kept_frequencies(shape), strict=True))
    disc = {
        (row, column)
        for row, column in itertools.product(range(-30, 30), repeat=2)
        if 0 < np.hypot(row / shape[0], column / shape[1]) <= 0.25 + 1e-12
    }
    assert kept | {(-row, -column) for row, column in kept} == disc
    assert 2 * len(kept) == len(disc)


def test_both_spectra_match_their_sums_on_a_rectangle():
    layouts = {method: choose_layout((70, 101), method, (1, 1), "db2") for method in ("hankel", "dft")}
    shape, reach = layouts["dft"].leader_shape(1), layouts["dft"].correlation_range(1)
    omega = 2 * np.pi * np.transpose(kept_frequencies(shape)) / shape
    aliases = 2 * np.pi * np.array(list(itertools.product(range(-3, 4), repeat=2)))
    hankel = radial_basis(np.linalg.norm(omega[:, None] + aliases, axis=-1), 1, reach).sum(-1)
    lags = np.array(list(itertools.product(range(-20, 21), repeat=2)))
    dft = (covariance_basis(np.linalg.norm(lags, axis=-1), 1, reach) @ np.exp(-1j * lags @ omega.T)).real
    np.testing.assert_allclose(spectral_density(layouts["hankel"]).basis, hankel, atol=1e-10)
    np.testing.assert_allclose(spectral_density(layouts["dft"]).basis, dft, atol=1e-10)
    np.testing.assert_allclose(hankel[1], dft[1], rtol=0.06)


@pytest.mark.parametrize("method", ["hankel", "dft"])
@pytest.mark.parametrize("shape", [(40, 40), (64, 64), (41, 700), (300, 257)])
def test_edges_are_where_a_density_or_variance_reaches_zero(method, shape):
    layout = choose_layout(shape, method, None, "db2")
    model = spectral_density(layout)
    variances = np.array([np.log(2) * np.array(layout.scales), np.ones(len(layout.scales))])
    assert (model.basis[1] > 0).all()
    np.testing.assert_allclose((model.edges @ np.hstack([model.basis, variances])).min(1), 0, atol=1e-9)
