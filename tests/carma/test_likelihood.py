import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import signal

from jaxtex import InputError, carma
from jaxtex.carma import lags, likelihood, state_space

pytestmark = pytest.mark.usefixtures("float64")

WAVY = carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1])
DOUBLE = carma.Axis([-0.5 + 0j, -0.5], [-1])
SLOW, FAST = [-0.08 + 0.2j, -0.08 - 0.2j], [-0.4 + 1j, -0.4 - 1j]
NOISE = np.random.default_rng(0).normal(size=(17, 20))


@jax.jit
def _discrete(axis, step):
    system = state_space.axis_system(axis, step, False, float)
    arma = likelihood.discrete_arma(system)
    units = step  # to the power 2 (p − q) − 1
    variance = state_space.autocovariance(system, 1)[0]
    return variance * units, *arma.alpha[1:], arma.beta[1], arma.innovation_variance * units, likelihood.kappa(arma)


def _complex(axis):
    return jax.tree.map(lambda roots: roots.astype(complex), axis)  # one compilation for all


@pytest.mark.parametrize(
    ("poles", "zero", "step", "expected"),
    [
        (SLOW, -1, 1, [70.47413793, -1.80943096, 0.85214379, -0.34975153, 2.004478432, 4.304726241]),
        (FAST, -1, 1, [1.163793103, -0.72435093, 0.44932896, -0.29578669, 0.8800127138, 0.4453813185]),
        (WAVY.poles, -1, 1, [2.451923077, -0.88472423, 0.67032005, -0.29409335, 1.253507568, 1.161138991]),
        (WAVY.poles, -1, 3, [2.451923077, 1.0866388, 0.30119421, 0.53844191, 1.727139468, 0.3505498767]),
        ([-0.05, -0.02], -3, 1, [64292.85714, -1.9314281, 0.93239382, 0.06269106, 7.432463791, 11.21814483]),
        (DOUBLE.poles, -1, 1, [2.5, -1.21306132, 0.36787944, -0.35870879, 0.937405617, 0.991044946]),
    ],
)  # fmt: skip
def test_reference_values_of_the_sampled_axis(poles, zero, step, expected):
    """r(0), α_1, α_2, β_1, σ_d² and κ. The coefficients are known to 8 decimals."""
    found = np.array(_discrete(_complex(carma.Axis(poles, [zero])), float(step)))
    np.testing.assert_allclose(found[[0, 4, 5]], np.array(expected)[[0, 4, 5]], rtol=1e-9)
    np.testing.assert_allclose(found[1:4], expected[1:4], rtol=0, atol=1e-8)


def test_one_row_against_tinygp_and_reference_values():
    quasisep = pytest.importorskip("tinygp.kernels.quasisep")
    from tinygp import GaussianProcess

    n = np.arange(50)
    row = np.sin(0.7 * n) + 0.5 * np.cos(0.13 * n**2)
    unit = carma.Axis([-0.5])  # of variance 1
    wavy, double = (
        carma.log_likelihood(carma.Model(unit, _complex(axis)), row[None], step=1.5) for axis in (WAVY, DOUBLE)
    )
    np.testing.assert_allclose([wavy, double], [-71.3712950508, -60.061769344057], rtol=1e-11)
    kernel = quasisep.CARMA(alpha=jnp.array([1.04, 0.4]), beta=jnp.array([1.0, 1.0]))
    np.testing.assert_allclose(wavy, GaussianProcess(kernel, 1.5 * n, diag=0.0).log_probability(row), rtol=1e-10)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (carma.Axis([-0.3, -0.1 + 0.8j, -0.1 - 0.8j, -2], [-0.5 + 1j, -0.5 - 1j]), {}),
        (carma.Axis([-0.5] * 3), {"aperture": True}),
        (carma.Axis([-0.05, -0.02], [-3]), {"aperture": True, "nugget": 0.7}),
    ],
)
def test_exact_likelihood_against_the_dense_one(dense, y, options):
    model, step = carma.Model(y, WAVY, 1.7), (1.5, 0.8)
    found = carma.log_likelihood(model, NOISE + 4, step=step, mean=4, **options)
    np.testing.assert_allclose(found, dense.log_likelihood(model, NOISE, step, **options), rtol=1e-9)


def test_whitening_likelihood_is_equation_14_or_its_trimmed_form(first):
    image, variance, edges = NOISE, 1.0, 0.0
    for axis in (first.y, first.x):
        _, *alpha, beta, innovation, kappa = map(float, _discrete(_complex(axis), 1.0))
        variance, edges = variance * innovation, edges + kappa * image.shape[1]
        image = signal.lfilter([1, *alpha], [1, beta], image, axis=0).T
    for options, kept, constant in (({"margin": 0}, image, edges), ({}, image[8:, 8:], 0)):
        expected = -(constant + kept.size * np.log(2 * np.pi * variance) + np.sum(kept**2) / variance) / 2
        np.testing.assert_allclose(
            carma.log_likelihood(first, NOISE, method="whitening", **options), expected, rtol=1e-11
        )


@pytest.mark.parametrize("shape", [(16, 16), (17, 45), (40, 33)])
def test_lag_sums_against_their_definition(shape):
    image = np.random.default_rng(1).normal(size=shape)
    matrix, (firsts, seconds) = lags.lag_sums(image).matrix, np.triu_indices(lags.LAGS + 1)
    for row, column in np.random.default_rng(2).integers(len(firsts), size=(200, 2)):
        i, j, k, m = firsts[row], seconds[row], firsts[column], seconds[column]
        height, width = shape[0] - i - j, shape[1] - k - m
        if min(height, width) >= 0:
            parts = [[image[y : y + height, x : x + width] for x in (k, m)] for y in (i, j)]
            expected = np.sum(parts[0][0] * parts[1][1] + parts[1][0] * parts[0][1]) / 2
            assert matrix[row, column] == pytest.approx(expected, abs=1e-9)


def test_the_fast_path_agrees_and_falls_back_for_a_slow_zero(first):
    image = carma.simulate(first, (40, 48)) + 100
    stats = carma.statistics(image)
    blind = stats._replace(image=stats.image * np.nan)  # only the exact filter reads the pixels
    slow = carma.Model(first.y, carma.Axis(first.x.poles, [-0.03]))
    for model, falls_back in ((first, False), (slow, True)):
        exact = carma.log_likelihood(model, image, mean=image.mean())
        np.testing.assert_allclose(carma.log_likelihood(model, stats), exact, rtol=1e-9)
        assert np.isnan(carma.log_likelihood(model, blind)) == falls_back


@pytest.mark.parametrize("form", ["fast", "whitening", "nugget"])
def test_gradients_are_right_at_a_repeated_pole_and_finite_elsewhere(form):
    stats = carma.statistics(NOISE) if form == "fast" else None

    def of(numbers):
        pole, other, zero, intensity, nugget, gain = numbers
        model = carma.Model(carma.Axis([pole, other], [zero]), carma.Axis([pole]), intensity)
        options = {"whitening": {"method": "whitening"}, "nugget": {"nugget": nugget}}.get(form, {})
        return carma.log_likelihood(model, stats or gain * NOISE, **options)

    both = jax.jit(jax.value_and_grad(of))
    for at in np.array([[-0.5, -0.5, -1, 2, 0.3, 1], [-0.5, -0.5, -0.03, 2, 0.3, 1]]):
        differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(6)]
        np.testing.assert_allclose(both(at)[1], differences, rtol=1e-5, atol=1e-5)
    # Fast poles make all eigenvalues meet; the others are barely stable, or cancel.
    for roots in ([-1e3, -1e3, -1], [-1e-3, -1e-3, -1e3], [-1, -1, -1], [-1, -2, -1e-6]):
        assert all(np.isfinite(part).all() for part in both(np.array([*roots, 1.0, 0.3, 1])))
    value, gradient = both(np.array([0.5, -1, -1, 1, 0.3, 1]))
    assert value == -np.inf
    assert not gradient.any()


def test_precision_follows_the_image(dense, first):
    single = carma.log_likelihood(first, NOISE.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, dense.log_likelihood(first, NOISE), rtol=1e-4)


def test_the_numpyro_model_records_the_model_whose_likelihood_it_adds():
    values = {"log_coefficients": np.array([-1.0, -2.0, 0.5, -2.0, -4.0, 0.0]), "log_pixel_intensity": 0.3}
    sites = numpyro.handlers.trace(numpyro.handlers.substitute(carma.numpyro_model, values)).get_trace(NOISE, step=2.0)
    y, x = (
        carma.Axis(
            *(
                sites[f"{axis}_{kind}_real"]["value"] + 1j * sites[f"{axis}_{kind}_imag"]["value"]
                for kind in ("pole", "zero")
            )
        )
        for axis in "yx"
    )
    assert y.zeros == pytest.approx([-np.exp(0.5) / 2])
    model = carma.Model(y, x, sites["intensity"]["value"])
    assert sites["carma"]["fn"].log_factor == pytest.approx(carma.log_likelihood(model, NOISE, step=2.0))


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (NOISE[None], {}, "jax.vmap"),
        (np.ma.masked_less(NOISE, -2), {}, "missing"),
        (NOISE, {"method": "fast"}, "one of exact, whitening"),
        (NOISE, {"margin": 2}, "whitening likelihood only"),
        (NOISE[:5], {"method": "whitening"}, "margin must be at most 4"),
        (NOISE, {"method": "whitening", "nugget": 1}, "a nugget is not"),
        (NOISE, {"nugget": True}, "finite number"),
    ],
)
def test_bad_arguments(first, image, options, cause):
    with pytest.raises(InputError, match=cause):
        carma.log_likelihood(first, image, **options)
