import jax
import numpy as np
import pytest
import xarray as xr

from jaxtex import InputError, multifractal
from jaxtex.data.status import Status
from jaxtex.multifractal.pooling import Pool, find_mode, laplace_variance

pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
TRUTH = np.where(np.arange(8) < 4, -0.02, -0.08) * np.ones((8, 1))


def halves(seed):
    left, right = (multifractal.simulate((8, 4, 64, 64), c2, seed=seed + i) for i, c2 in enumerate((-0.02, -0.08)))
    return np.concatenate([left, right], 1).swapaxes(1, 2).reshape(512, 512)


def error(result, truth=TRUTH):
    return float(np.sqrt(((result.c2 - truth) ** 2).mean()))


def test_pooling_lowers_the_error_and_keeps_the_edge():
    image = halves(0)
    alone, pooled = multifractal.estimate_map(image), multifractal.estimate_map(image, pool=True)
    assert error(pooled) < error(alone)  # most of it is the bias of small patches, which they share
    assert pooled.c2.std("y").mean() < 0.3 * alone.c2.std("y").mean()
    assert (pooled.c2[:, 3] - pooled.c2[:, 4]).mean() > 0.5 * 0.06
    assert ((pooled.c2_low < TRUTH) & (pooled.c2_high > TRUTH)).mean() > 0.9
    assert pooled.c2_sd.mean() < 0.85 * alone.c2_sd.mean()
    xr.testing.assert_allclose(pooled[["c1", "p_value", "status"]], alone[["c1", "p_value", "status"]], atol=1e-9)


def test_the_strength_follows_the_data():
    uniform = multifractal.estimate_map(multifractal.simulate(512, -0.04), pool=True)
    assert uniform.pool_strength[0] > 10 * multifractal.estimate_map(halves(0), pool=True).pool_strength[0]


def test_patches_that_differ_at_random_stay_apart():
    order = np.random.default_rng(0).permutation(64)
    image = halves(0).reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(64, 64, 64)[order]
    image = image.reshape(8, 8, 64, 64).swapaxes(1, 2).reshape(512, 512)
    truth = TRUTH.ravel()[order].reshape(8, 8)
    alone, pooled = multifractal.estimate_map(image), multifractal.estimate_map(image, pool=True)
    assert error(pooled, truth) < 1.2 * error(alone, truth)  # which has a prior on the size of c2
    assert ((pooled.c2_low < truth) & (pooled.c2_high > truth)).mean() > 0.9


def test_overlap_adds_no_confidence():
    image = halves(0)
    separate, overlapping = (multifractal.estimate_map(image, stride=stride, pool=True) for stride in (64, 16))
    assert separate.pool_strength == pytest.approx(overlapping.pool_strength, rel=1e-4)
    assert overlapping.c2_sd[::4, ::4].mean() > 0.95 * separate.c2_sd.mean()


def test_dates_help_and_copies_do_not():
    image = halves(0)
    single = multifractal.estimate_map(image, pool=True)
    dates = multifractal.estimate_map(np.stack([image, halves(2), halves(4)]), pool=True)
    copies = multifractal.estimate_map(np.stack([image] * 3), pool=True)
    assert dates.pool_power > 0.7
    assert dates.c2_sd.mean() < single.c2_sd.mean()
    assert copies.pool_power == pytest.approx(1 / 3)
    assert copies.c2_sd.mean() == pytest.approx(float(single.c2_sd.mean()), rel=0.1)


def test_nuts_agrees_with_the_quick_mode_and_both_skip_unusable_patches():
    image = halves(0)
    image[:64, :64] = np.nan
    quick = multifractal.estimate_map(image, pool=True)
    draws = multifractal.sample(image, patch=64, pool=True, chains=2, draws=500)
    mean, sd = draws.c2.mean(("chain", "draw")), draws.c2.std(("chain", "draw"))
    for values, status in ((quick.c2, quick.status), (mean, draws.status)):
        assert np.argwhere(np.isnan(values.values)).tolist() == [[0, 0]]
        assert status[0, 0] == Status.MISSING
    assert not draws.divergences.any()
    assert (abs(mean - quick.c2) / sd).max() < 0.5
    assert abs(np.log(quick.c2_sd / sd)).max() < 0.35
    assert abs(draws.c20.mean(("chain", "draw")) - quick.c20).max() < 0.02


@pytest.mark.usefixtures("float64")
def test_the_variance_matches_the_dense_hessian():
    rng = np.random.default_rng(0)
    places = np.arange(7) / 2, np.arange(9) / 2
    excess, start = 0.06 * rng.gamma(100, 1 / 100, (7, 9)), np.full((4, 5), -3.0)
    pool = Pool(excess, np.full((7, 9), 6.0), places, start, np.array([20.0, 50.0]), np.array(0.5))
    mode = find_mode(pool).position
    covariance = np.linalg.inv(np.reshape(jax.jit(jax.hessian(pool.energy))(mode), (20, 20)))
    spread = np.reshape(jax.jit(jax.jacobian(pool.at_patches))(mode), (63, 20))
    expected = np.diag(spread @ covariance @ spread.T).reshape(7, 9)
    np.testing.assert_allclose(laplace_variance(pool, mode, 4000), expected, rtol=5 * np.sqrt(2 / 4000))


def test_maps_with_one_patch_or_none(patches):
    alone, pooled = multifractal.estimate_map(patches[0]), multifractal.estimate_map(patches[0], pool=True)
    np.testing.assert_allclose(pooled.c2_mode, alone.c2_mode, atol=1e-4)
    assert multifractal.estimate_map(np.zeros((64, 128)), pool=True).c2.isnull().all()
    assert multifractal.estimate_map(patches[0], patch=16, pool=True).c2.isnull().all()


@pytest.mark.parametrize(("options", "message"), [({"pool": 2}, "True or False"), ({"method": "dft"}, "method auto")])
def test_bad_options(scene, options, message):
    with pytest.raises(InputError, match=message):
        multifractal.estimate_map(scene, **{"pool": True, **options})
