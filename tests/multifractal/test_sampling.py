import arviz
import numpy as np
import pytest
import xarray as xr

import jaxtex
from jaxtex import InputError, StatusWarning, multifractal
from jaxtex.data.status import Status


@pytest.mark.parametrize("method", ["hankel", "auto"])
def test_nuts_agrees_with_the_quadrature(method):
    images = np.stack([multifractal.simulate(64, c2, seed=4) for c2 in (0, -0.02, -0.08)]).astype("f4")
    if method == "auto":
        images[1, :25, :25] = np.nan
    draws, exact = multifractal.sample(images, method=method), multifractal.estimate(images, method=method)
    assert draws.c2.dims == ("chain", "draw", "image")
    assert not draws.divergences.any()
    for name in ("c2", "c20"):
        standard_error = draws[name].std(("chain", "draw")) / np.sqrt(draws.ess_bulk)
        assert (abs(draws[name].mean(("chain", "draw")) - exact[name]) < 4 * standard_error).all()
    for name, level in (("c2_low", 0.025), ("c2_high", 0.975)):
        standard_error = np.sqrt(level * (1 - level) / draws.ess_tail)
        assert (abs((draws.c2 < exact[name]).mean(("chain", "draw")) - level) < 4 * standard_error).all()
    np.testing.assert_allclose(draws.c1, exact.c1, atol=1e-5)


def test_arviz_reads_the_result_and_it_survives_a_file(patches, tmp_path):
    draws = multifractal.sample(patches[:2])
    assert list(arviz.summary(draws).index) == ["c2[0]", "c2[1]", "c20[0]", "c20[1]"]
    np.testing.assert_allclose(np.maximum(arviz.rhat(draws).c2, arviz.rhat(draws).c20), draws.r_hat, atol=1e-6)
    jaxtex.save(draws, tmp_path / "draws.nc")
    xr.testing.assert_identical(jaxtex.load(tmp_path / "draws.nc"), draws)


def test_seeds_decide_the_draws_and_new_images_compile_nothing(patches, compilations):
    first = multifractal.sample(patches[0], seed=1, sampler="lockstep")
    compilations.clear()
    twins = multifractal.sample(patches[[0, 0, 1]], seed=1)
    np.testing.assert_array_equal(twins.c2[..., 0], first.c2)
    for other in (twins.c2[..., 1], multifractal.sample(patches[:2], seed=2).c2[..., 0], first.c2[::-1]):
        assert abs(np.corrcoef(other.values.ravel(), first.c2.values.ravel())[0, 1]) < 0.1
    assert not compilations


def test_patches_are_sampled_and_unusable_ones_skipped(scene):
    scene[:, :64] = np.nan
    with pytest.warns(StatusWarning, match="1 of 2 patches"):
        draws = multifractal.sample(scene[:64, :128], patch=64)
    assert draws.c2.dims == ("chain", "draw", "y", "x")
    assert draws.status.values.tolist() == [[Status.MISSING, 0]]
    assert np.isnan(draws.c2).mean(("chain", "draw")).values.tolist() == [[1, 0]]


def test_short_chains_warn(patches):
    with pytest.warns(StatusWarning, match="not_converged"):
        assert (
            multifractal.sample(patches[0], draws=20, chains=2, sampler="metropolis").status
            & Status.NOT_CONVERGED.value
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "regression"}, "To sample"),
        ({"chains": 0}, "chains"),
        ({"draws": 2}, "draws"),
        ({"seed": -1}, "seed"),
        ({"stride": 8}, "stride needs patch"),
        ({"pool": True}, "pool needs patch"),
    ],
)
def test_bad_options(patches, options, message):
    with pytest.raises(InputError, match=message):
        multifractal.sample(patches, **options)


@pytest.mark.parametrize(("side", "message"), [(64, "flat"), (20, "too small")])
def test_a_single_unusable_image_raises(side, message):
    with pytest.raises(InputError, match=message):
        multifractal.sample(np.ones((side, side)))
