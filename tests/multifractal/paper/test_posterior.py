import jax
import numpy as np
import pytest
import skimage.data
from scipy.optimize import brentq
from scipy.special import expit, gammainc, softmax

from jaxtex import multifractal
from jaxtex.multifractal.paper.spectral_density import spectral_density

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")]
statistics = jax.jit(multifractal.statistics, static_argnames="method")


def varied_images(side):
    rng = np.random.default_rng(side)
    simulated = [multifractal.simulate(side, c2, seed=seed) for seed, c2 in enumerate([0, 0, -0.04, -0.3])]
    others = [rng.normal(size=(side, side)), rng.standard_t(2, (side, side)), skimage.data.brick()[:side, :side]]
    return np.stack(simulated + others)


def slow_summary(stats):
    """The same integral on a far finer and wider grid, with the exact incomplete gamma function."""
    periodogram, model = stats.periodogram, spectral_density(stats.layout)
    basis, edges, repeats = model.basis, model.edges, np.ones_like(periodogram)
    count = repeats.sum()
    shape = count - 2
    logits = np.linspace(-20, 30, 10_000)
    mixes = expit(np.stack([-logits, logits], axis=-1))
    densities = mixes @ np.maximum(edges @ basis, 0)
    misfit, log_determinant = (periodogram / densities) @ repeats, np.log(densities) @ repeats
    log_density = np.log(mixes).sum(1) - (count - 2) * np.log(misfit) - log_determinant
    scales = mixes * misfit[:, None]
    mean_weights = softmax(log_density) @ scales / (count - 3)
    c2, c20 = mean_weights @ edges
    mode = scales[np.argmin(count * np.log(misfit) + log_determinant)] @ edges[:, 0] / count

    weights, numerators = softmax(log_density), scales * (shape - 1) / (count - 3) @ edges[:, 0]
    sd = np.sqrt(weights @ numerators**2 / (shape - 1) / (shape - 2) - c2**2)

    def excess(x, level):
        below = gammainc(shape, np.maximum(numerators / x, 0))
        return weights @ (below if x < 0 else 1 - below) - level

    low, high = (brentq(excess, c2 - 30 * sd, c2 + 30 * sd, args=(level,)) for level in (0.025, 0.975))
    return {"c2": c2, "c20": c20, "c2_sd": sd, "c2_mode": mode, "c2_low": low, "c2_high": high}


@pytest.mark.parametrize(("side", "method"), [(40, "hankel"), (64, "hankel"), (160, "dft")])
def test_against_a_slow_quadrature(side, method):
    images = varied_images(side)
    result, stats = multifractal.estimate(images, method=method), statistics(images, method=method)
    for index in range(len(images)):
        expected = slow_summary(jax.tree.map(lambda values, index=index: np.asarray(values)[index], stats))
        for name, value in expected.items():
            tolerance = 0.002 if name in ("c2", "c2_sd") else 0.05
            assert abs(result[name][index] - value) < tolerance * expected["c2_sd"], (index, name)


def test_against_the_public_likelihood_on_a_plain_grid(patches):
    result = multifractal.estimate(patches[0], method="hankel")
    c2, c20 = np.meshgrid(np.linspace(-0.2, 0.02, 441), np.linspace(0, 1, 401), indexing="ij")
    posterior = softmax(np.asarray(multifractal.log_likelihood(c2, c20, statistics(patches[0]))))
    mean, marginal = (posterior * c2).sum(), posterior.sum(1)
    expected = {
        "c2": mean,
        "c2_sd": np.sqrt((posterior * (c2 - mean) ** 2).sum()),
        "c2_mode": c2.flat[posterior.argmax()],
        "c2_low": np.interp(0.025, marginal.cumsum() - marginal / 2, c2[:, 0]),
        "c2_high": np.interp(0.975, marginal.cumsum() - marginal / 2, c2[:, 0]),
    }
    for name, value in expected.items():
        assert result[name] == pytest.approx(value, abs=0.06 * expected["c2_sd"]), name
    assert result.c20 == pytest.approx((posterior * c20).sum(), rel=1e-3)
