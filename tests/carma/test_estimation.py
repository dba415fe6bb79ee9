import warnings

import jax
import numpy as np
import pytest
import xarray as xr

import jaxtex
from jaxtex import InputError, StatusWarning, carma
from jaxtex.carma import search
from jaxtex.carma.parameters import Layout
from jaxtex.data.status import Status

SIDE = 128


def scores(result, model):
    """Errors in units of their own standard errors."""
    found = []
    for name, axis in (("y", model.y), ("x", model.x)):
        for kind, roots in (("pole", axis.poles), ("zero", axis.zeros)):
            for part in ("real", "imag") if np.iscomplexobj(roots) else ("real",):
                value, error = (result[f"{kind}_{part}{end}"].sel(axis=name)[..., : len(roots)] for end in ("", "_sd"))
                found.append(((value - getattr(roots, part)) / error).values)
    return np.concatenate(found, -1)


def quietly(images, **options):
    with warnings.catch_warnings(action="ignore", category=StatusWarning):
        return carma.estimate(images, **options)


def test_errors_have_the_size_of_their_error_bars(first):
    result = quietly(carma.simulate(first, (16, SIDE, SIDE), step=(1, 2), seed=1), step=(1, 2))
    errors = np.column_stack([scores(result, first), (result.intensity - 1) / result.intensity_sd])
    assert np.abs(errors.mean(0)).max() < 4 / np.sqrt(16)
    assert 0.75 < errors.std() < 1.25
    assert not result.status.any()


def test_the_fit_is_a_maximum_of_the_exact_likelihood(second):
    image = carma.simulate(second, SIDE, step=2.5) + 1e4
    result = carma.estimate(image, step=2.5)
    assert result["mean"] == pytest.approx(image.mean())
    with jax.enable_x64(True):
        fitted, true = (
            float(carma.log_likelihood(model, image, step=2.5, mean=image.mean()))
            for model in (carma.Model.from_result(result), second)
        )
    assert result.log_likelihood == pytest.approx(fitted, rel=1e-9)
    assert fitted > true
    assert result.alias_imag.sel(axis="x")[0] == pytest.approx(
        2 * np.pi / 2.5 - result.pole_imag.sel(axis="x")[0].item()
    )
    exact = carma.estimate(image, step=2.5, likelihood="exact")
    assert np.abs((exact.zero_real - result.zero_real) / result.zero_real_sd).max() < 0.05
    np.testing.assert_allclose(exact.pole_real_sd, result.pole_real_sd, rtol=0.02)


def test_equation_14_is_biased_unless_it_is_trimmed(second):
    image = carma.simulate(second, SIDE)
    trimmed, printed = (quietly(image, likelihood="whitening", margin=margin) for margin in (None, 0))
    assert np.abs(scores(trimmed, second)).max() < 4
    assert printed.zero_real.sel(axis="y") > -1


@pytest.mark.parametrize(
    "x",
    [carma.Axis([-0.08 + 0.2j, -0.08 - 0.2j], [-0.03]), carma.Axis([-0.002, -0.01], [-3])],
    ids=["slow zero", "smooth"],
)
def test_the_exact_likelihood_takes_over_where_the_lag_sums_fail(second, x):
    model = carma.Model(second.y, x)
    image = carma.simulate(model, SIDE, seed=2)
    with jax.enable_x64(True):
        found = search.solve(image - image.mean(), search.Options(Layout(((2, 1), (2, 1)))))
    assert isinstance(found.objective.data, search.Pixels)
    zeros = quietly(image)
    assert np.abs((zeros.zero_real[:, 0] - [-3, x.zeros[0]]) / zeros.zero_real_sd[:, 0]).max() < 4
    assert np.isfinite(zeros.zero_real_sd).all()


def test_the_aperture_removes_the_bias_of_averaged_pixels(first):
    image = carma.simulate(first, SIDE, step=2, aperture=True)
    assert np.abs(scores(quietly(image, step=2), first)).max() > 6
    result = carma.estimate(image, step=2, aperture=True)
    assert np.abs(scores(result, first)).max() < 4
    assert result.alias_imag.isnull().all()


def test_the_nugget_removes_the_bias_of_rounding(second):
    image = np.round(carma.simulate(second, (100, 120)) / 6) * 6
    with pytest.warns(StatusWarning, match="not white. Try aperture=True .* nugget=True"):
        assert np.abs(scores(carma.estimate(image), second)).max() > 10
    result = carma.estimate(image, nugget=True)
    assert np.abs(scores(result, second)).max() < 4
    assert abs(result.nugget - 6**2 / 12) < 4 * result.nugget_sd


@pytest.mark.parametrize("shape", [(1025, 700), (130, 40), (64, 64)])
def test_tiles_never_overlap(shape):
    image = np.arange(np.prod(shape), dtype=float).reshape(shape)
    for cut, least in ((search._tiles, 0.99), (search._search_tiles, 0.05)):
        tiles = np.asarray(cut(image).tiles)
        assert len(np.unique(tiles)) == tiles.size > least * image.size


def test_bic_finds_a_different_order_for_each_axis():
    model = carma.Model(carma.Axis([-0.3]), carma.Axis([-0.3, -0.2 + 1.5j, -0.2 - 1.5j]))
    image = carma.simulate(model, SIDE)
    chosen, given = carma.estimate(image, order="bic"), carma.estimate(image, order=((1, 0), (3, 0)))
    fitted = carma.Model.from_result(chosen)
    assert (fitted.y.order, fitted.x.order) == ((1, 0), (3, 0))
    np.testing.assert_allclose(chosen.pole_real, given.pole_real, rtol=1e-3)
    assert np.abs(given.pole_real - [[-0.3, 0, 0], [-0.3, -0.2, -0.2]]).max() < 0.03


def test_a_zero_beside_a_pole_at_nyquist_is_flagged(second):
    with pytest.warns(StatusWarning, match="does not determine every parameter"):
        result = carma.estimate(carma.simulate(second, SIDE, step=3), step=3)
    assert Status.NEAR_NYQUIST | Status.NOT_IDENTIFIABLE in Status(int(result.status))
    assert np.isinf(result.zero_real_sd).values.tolist() == [[False], [True]]


def test_each_bad_image_of_a_batch_gets_its_flag(first):
    good = carma.simulate(first, SIDE)
    y, x = np.indices(good.shape)
    cases = {
        Status.MISSING: np.where(x + y, good, np.inf),
        Status.FLAT: np.sin(x),
        Status.OUTLIER: np.where((x == 9) & (y == 9), 100, good),
        Status.POOR_FIT: good * np.where(x < 64, 1, 0.1),
        Status.NOT_WHITE: good + np.roll(good, (2, 2), (0, 1)),
        Status.AT_BOUND: np.sin(x / 2) * np.sin(y / 3),
        Status.NOT_IDENTIFIABLE: np.random.default_rng(0).normal(size=good.shape),
    }
    with pytest.warns(StatusWarning, match="8 of 9 images"):
        result = carma.estimate([good, *cases.values(), x + 2.0 * y])
    assert all(flag & status for flag, status in zip(cases, result.status.values[1:], strict=False))
    assert result.intensity.isnull().values.tolist()[:4] == [False, True, True, False]
    with pytest.raises(InputError, match=r"result.isel\(image=0\)"):
        carma.Model.from_result(result)
    with pytest.raises(InputError, match="no estimate"):
        carma.Model.from_result(result.isel(image=1))


def test_scale_and_offset_change_the_intensity_alone(first, compilations):
    image = carma.simulate(first, SIDE)
    plain = carma.estimate(image)
    compilations.clear()
    moved = carma.estimate(np.stack([image * 1e-6 + 1e3, image * 1e100]))
    carma.estimate(image, order=((2, 1), (2, 1)), step=3.0)
    assert not compilations
    np.testing.assert_allclose(moved.pole_real, [plain.pole_real] * 2, rtol=1e-3)
    np.testing.assert_allclose(moved.intensity / plain.intensity, [1e-12, 1e200], rtol=1e-3)
    assert quietly(image * 1e-200).status == Status.AT_BOUND  # its intensity underflows


def test_a_map_takes_its_steps_from_the_coordinates_and_survives_a_file(tmp_path):
    model = carma.Model(carma.Axis([-0.01]), carma.Axis([-0.04]))
    coords = {
        "y": ("y", -30.0 * np.arange(SIDE), {"units": "m"}),
        "x": ("x", 10.0 * np.arange(2 * SIDE), {"units": "m"}),
    }
    image = xr.DataArray(carma.simulate(model, (SIDE, 2 * SIDE), step=(30, 10)), coords)
    result = carma.estimate(image, order=(1, 0), patch=SIDE, stride=64)
    assert result.pole_real.dims == ("y", "x", "axis", "pole")
    assert result.pole_real.units == "rad/m"
    np.testing.assert_allclose(result.pole_real[0, :, :, 0], [[-0.01, -0.04]] * 3, rtol=0.1)
    assert result.pole_real[0, 1].values == pytest.approx(
        carma.estimate(image[:, 64:192], order=(1, 0)).pole_real.values
    )
    jaxtex.save(result, tmp_path / "map.nc")
    xr.testing.assert_identical(jaxtex.load(tmp_path / "map.nc"), result)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda image: image * np.nan, {}, "missing or infinite pixels. Crop"),
        (lambda image: image[:15], {}, "needs 16 along each side"),
        (lambda image: image * 0 + 7, {}, "flat"),
        (np.asarray, {"order": (2, 2)}, "q < p"),
        (np.asarray, {"order": 2}, "order must be"),
        (np.asarray, {"order": ((2, 1), (2,))}, "whole number"),
        (np.asarray, {"order": (2.5, 1)}, "whole number"),
        (np.asarray, {"step": 0}, "step must be positive"),
        (np.asarray, {"nugget": 0.1}, "True or False"),
        (np.asarray, {"likelihood": "whitening", "nugget": True}, "a nugget is not"),
        (np.asarray, {"likelihood": "whitening", "margin": 40}, "margin must be at most"),
    ],
)
def test_bad_input(first, change, options, cause):
    with pytest.raises(InputError, match=cause):
        carma.estimate(change(carma.simulate(first, (40, 48))), **options)
