import jax
import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy.stats import kstat

from jaxtex import InputError, StatusWarning, multifractal
from jaxtex.data.status import Status


def test_against_the_definitions(scene):
    with jax.enable_x64(True):
        logs = jax.jit(multifractal.log_leaders, static_argnames="scales")(scene, scales=(1, 3))
    logs = [np.ravel(values) for values in jax.device_get(logs).values()]

    def slope(statistic):
        return np.polyfit(np.log([2, 4, 8]), [*map(statistic, logs)], 1, w=[np.sqrt(x.size) for x in logs])[0]

    result = multifractal.spectrum(scene)
    for order in (1, 2, 3):
        assert result[f"c{order}"] == pytest.approx(slope(lambda x, order=order: kstat(x, order)), abs=1e-8)
    for q in (-5, -0.5, 0, 2):

        def shares(x, q=q):
            return np.exp(q * x) / np.exp(q * x).sum()

        at_q = result.sel(q=q)
        np.testing.assert_allclose(at_q.log2_structure, [np.log2(np.exp(q * x).mean()) for x in logs], atol=1e-8)
        assert at_q.zeta == pytest.approx(slope(lambda x, q=q: np.log(np.exp(q * x).mean())), abs=1e-8)
        assert at_q.h == pytest.approx(slope(lambda x: shares(x) @ x), abs=1e-8)
        assert at_q.D.item() == pytest.approx(2 + slope(lambda x: shares(x) @ np.log(shares(x) * x.size)), abs=1e-8)


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_the_bootstrap_gives_the_spread_between_images():
    result = multifractal.spectrum(multifractal.simulate((60, 130, 200), -0.04, seed=1))
    at_two = result.sel(q=2)
    for name in ("c1", "c2", "c3", "zeta", "h", "D"):
        assert 0.7 < at_two[f"{name}_sd"].mean() / at_two[name].std() < 1.6, name
    assert at_two.zeta.mean() == pytest.approx(2 * 0.72, abs=0.1)


def test_gaps_units_and_unusable_images(scene):
    holed = scene.copy()
    holed[:40, :60] = np.nan
    with pytest.warns(StatusWarning, match="1 of 4"):
        result = multifractal.spectrum(np.stack([scene, scene * 1e100 + 1e102, holed, 0 * scene]))
    clean, scaled, masked, flat = (result.isel(image=index) for index in range(4))
    xr.testing.assert_allclose(scaled[["zeta", "D", "c3", "c2_sd"]], clean[["zeta", "D", "c3", "c2_sd"]], atol=1e-8)
    assert (abs(masked.h - clean.h) < 2 * clean.h_sd).all()
    assert flat.status == Status.FLAT
    assert flat.zeta.isnull().all()


def test_integration_gives_a_rough_image_its_negative_exponents(scene):
    noise = np.random.default_rng(0).normal(size=scene.shape)
    with pytest.warns(StatusWarning, match="too_rough"):
        multifractal.spectrum(noise)
    result = multifractal.spectrum(noise, q=[2, -50, 50], integrate=2)
    assert result.q.values.tolist() == [-50, 2, 50]
    assert np.isfinite(result.zeta).all()
    assert result.zeta.sel(q=2) == pytest.approx(-2, abs=0.1)


def test_a_brick_wall_is_flagged():
    with pytest.warns(StatusWarning, match="poor_fit"):
        multifractal.spectrum(skimage.data.brick()[:130, :200].astype(float))


def test_images_that_are_too_small(scene):
    with pytest.warns(StatusWarning, match="too_small"):
        assert multifractal.spectrum(scene[None, :20]).D.isnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"q": []}, "one order"), ({"q": [99]}, "between"), ({"q": "all"}, "finite"), ({"scales": (1, 1)}, "two scales")],
)
def test_bad_options(scene, options, message):
    with pytest.raises(InputError, match=message):
        multifractal.spectrum(scene, **options)
