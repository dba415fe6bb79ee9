import collections
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
import xarray as xr
from skimage import data

from jaxtex import InputError, carma
from jaxtex.carma import estimation, fitting
from jaxtex.carma.newton import box_of, dictionary
from jaxtex.carma.parameters import Layout, Options
from jaxtex.data.status import Status
from jaxtex.engine import driver

pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")

SIDE = 128
CHUNK = estimation.chunk_size((SIDE, SIDE))
LAYOUT = Layout(((2, 1), (2, 1)))


@pytest.fixture(scope="module")
def images(first, second):
    textures = [carma.simulate(model, SIDE, step=step) for model, step in ((first, 1), (first, 2.5), (second, 2))]
    return np.array([*textures, data.grass()[:SIDE, :SIDE], data.gravel()[:SIDE, :SIDE]])


@pytest.fixture
def fell_back(monkeypatch):
    handed, general = [], estimation.solve
    monkeypatch.setattr(estimation, "solve", lambda image, options: handed.append(image) or general(image, options))
    return handed


def by_the_general_search(images, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Options, "has_closed_form", False)
        return carma.estimate(images, **options)


@pytest.mark.parametrize("aperture", [False, True])
@pytest.mark.parametrize("order", [(2, 1), ((1, 0), (2, 0))], ids=str)
def test_it_finds_what_the_general_search_finds(images, fell_back, order, aperture):
    batched = carma.estimate(images, order=order, aperture=aperture)
    assert not fell_back
    general = by_the_general_search(images, order=order, aperture=aperture)
    assert list(batched) == list(general)
    gain = batched.log_likelihood - general.log_likelihood
    assert gain.min() > -0.1
    alike = (gain < 0.1) & (general.status & (Status.NOT_IDENTIFIABLE | Status.AT_BOUND).value == 0)
    assert alike.sum() >= 2
    batched, general = (result.isel(image=alike) for result in (batched, general))
    for name in ("pole_real", "pole_imag", "zero_real", "intensity"):
        errors = general[f"{name}_sd"]
        assert not (np.abs(batched[name] - general[name]) > 0.1 * errors).any()
        np.testing.assert_allclose(batched[f"{name}_sd"], errors, rtol=0.02)
    np.testing.assert_allclose(batched.p_value, general.p_value, atol=0.01)
    np.testing.assert_array_equal(batched.status, general.status)


def test_it_finds_an_optimum_that_the_best_start_misses():
    """From the first start alone, ln L ends 14 lower."""
    patch = data.camera()[200 : 200 + SIDE, 200 : 200 + SIDE]
    assert carma.estimate(patch).log_likelihood > by_the_general_search(patch).log_likelihood - 0.1


def test_what_it_does_not_settle_goes_to_the_general_search(images, fell_back, monkeypatch):
    def spoilt(*given):
        found = jax.tree.map(np.array, fitting.find(*given))
        found.value[1] += 0.05  # the two formulas disagree
        found.derivatives[2, 0, 0] += 100  # no optimum
        return found

    batch = np.stack([images[0] * np.nan, *images[:3]])
    plain = carma.estimate(batch)
    monkeypatch.setattr(estimation, "find", spoilt)
    mixed = carma.estimate(batch)
    assert len(fell_back) == 2
    xr.testing.assert_identical(mixed.isel(image=[0, 1]), plain.isel(image=[0, 1]))
    xr.testing.assert_allclose(mixed.isel(image=[2, 3]), by_the_general_search(batch[2:]))
    monkeypatch.setattr(estimation, "solve", lambda *_: None)
    failed = carma.estimate(batch)
    assert failed.status.values.tolist() == [Status.MISSING, 0, Status.FLAT, Status.FLAT]
    assert failed.intensity.notnull().values.tolist() == [False, True, False, False]


def test_a_zero_that_is_not_needed_is_open_and_changes_nothing_else():
    image = data.gravel()[:SIDE, :SIDE]
    spare, without = (carma.estimate(image, order=order) for order in ((2, 1), (2, 0)))
    np.testing.assert_allclose(spare.zero_real, -1000)
    assert np.isinf(spare.zero_real_sd).all()
    np.testing.assert_allclose(spare.pole_real, without.pole_real, rtol=1e-2)
    assert spare.status == without.status | Status.NOT_IDENTIFIABLE.value


def test_a_result_does_not_depend_on_its_neighbours(images):
    xr.testing.assert_allclose(carma.estimate(images[3]), carma.estimate(images).isel(image=3), rtol=1e-9)


def assert_alike(found, expected, tolerance):
    np.testing.assert_array_equal(found.status, expected.status)
    pinned = expected.status.values & Status.NOT_IDENTIFIABLE.value == 0  # on a ridge, rounding decides
    for name in ("pole_real", "pole_imag", "zero_real", "intensity"):
        errors = expected[f"{name}_sd"].values
        apart = np.abs(np.asarray(getattr(found, name)) - expected[name].values)
        assert (apart <= tolerance * errors)[pinned].all()
        assert (apart <= 3 * tolerance * errors).all()
        np.testing.assert_allclose(np.asarray(getattr(found, f"{name}_sd"))[pinned], errors[pinned], rtol=0.03)
    np.testing.assert_allclose(found.p_value, expected.p_value, atol=0.01)
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, atol=0.1)


def test_a_new_size_compiles_nothing_and_padding_changes_nothing(images, compilations, monkeypatch):
    carma.estimate(images[0])
    compilations.clear()
    padded = carma.estimate(images[:, :101, :119])
    assert not compilations
    monkeypatch.setattr(driver, "padded_shape", lambda shape, count: shape)
    assert_alike(padded, carma.estimate(images[:, :101, :119]), 1e-3)
    assert compilations


@jax.jit
def fits_and_gradients(images, weights):
    """One program for all tests of `fit`. The gradient is that of a pole, the intensity and ln L, by `weights`."""

    def weighted(image):
        found = carma.fit(image, step=(1, 2))
        return (weights * jax.numpy.stack([found.pole_imag[1, 0], found.intensity, found.log_likelihood])).sum(), found

    return jax.vmap(jax.grad(weighted, has_aux=True))(images)


def test_fit_in_float32_is_estimate(images):
    found, expected = fits_and_gradients(np.float32(images), np.ones(3))[1], carma.estimate(images, step=(1, 2))
    assert set(found._fields) == set(expected)
    assert {leaf.dtype.name for leaf in found} == {"float32", "int32"}
    assert_alike(found, expected, 0.1)
    np.testing.assert_allclose(found.alias_imag, expected.alias_imag, rtol=1e-3)


@pytest.mark.parametrize("which", range(3), ids=["pole", "intensity", "log_likelihood"])
def test_the_gradient_in_float32_is_that_of_differences_of_estimate(images, which):
    gradients = np.float64(fits_and_gradients(np.float32(images), np.eye(3)[which])[0])[:3:2]  # identifiable
    noise = np.random.default_rng(0).normal(size=gradients.shape)
    moves = 0.01 * (gradients / gradients.std((1, 2), keepdims=True) + noise)
    up, down = (carma.estimate(images[:3:2] + sign * moves, step=(1, 2)) for sign in (1, -1))
    change = [(up - down).pole_imag[:, 1, 0], (up - down).intensity, (up - down).log_likelihood][which]
    np.testing.assert_allclose((gradients * moves).sum((1, 2)), change / 2, rtol=0.02)


def test_the_gradient_is_finite_whatever_the_image(images):
    photograph, (y, x) = images[3], np.indices((SIDE, SIDE))
    cases = np.where(x + y, photograph, np.nan), 0 * x, np.where(x < 50, 7, photograph), photograph // 32, x + 2 * y
    gradients, found = fits_and_gradients(np.float32(cases), np.ones(3))
    assert found.status.tolist()[:2] == [Status.MISSING, Status.FLAT]
    assert found.status[2] & Status.POOR_FIT.value
    assert np.isnan(found.pole_real[:2]).all()
    assert np.isfinite(gradients).all()
    assert np.any(gradients[:4], (1, 2)).tolist() == [False, False, True, True]


def test_fit_keeps_the_batch_and_the_precision_of_its_input(float64):
    for given, kept in ((np.uint8, np.float64), (np.float32, np.float32)):
        found = jax.eval_shape(partial(carma.fit, order=((1, 0), (2, 0))), np.zeros((3, 5, 20, 31), given))
        assert (found.pole_real.shape, found.zero_real.shape, found.mean.dtype) == ((3, 5, 2, 2), (3, 5, 2, 0), kept)


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [((64, 64), {"order": (3, 0)}, r"up to \(2, 1\)"), ((64,), {}, "real images"), ((15, 64), {}, "16 pixels")],
)
def test_what_fit_refuses(shape, options, cause):
    with pytest.raises(InputError, match=cause):
        carma.fit(np.zeros(shape), **options)


def test_a_chunk_is_one_compiled_call(images, tmp_path):
    def counted(count):
        options, folder = jax.profiler.ProfileOptions(), tmp_path / str(count)
        options.python_tracer_level, options.host_tracer_level = 0, 1
        with jax.profiler.trace(folder, profiler_options=options):
            carma.estimate(np.broadcast_to(images[0], (count, SIDE, SIDE)), order=(1, 0))
        planes = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb")))).planes
        names = (event.name for plane in planes for line in plane.lines for event in line.events)
        return collections.Counter(name for name in names if name.startswith("PjitFunction"))

    carma.estimate(images[0], order=(1, 0))
    one = counted(1)
    assert set(one) == {"PjitFunction(find_optima)"}
    assert counted(CHUNK) == one
    assert counted(CHUNK + 1) == one + one


def arguments(images):
    return images, np.array(images.shape[1:], np.int32), images.any((1, 2)), box_of(LAYOUT), dictionary(LAYOUT)


def test_side_by_side_and_first_in_float32_as_on_an_accelerator_gives_the_same_fits(images, fell_back, monkeypatch):
    in_turn = carma.estimate(images)
    monkeypatch.setattr(fitting, "accelerated", lambda: True)
    assert_alike(carma.estimate(images), in_turn, 0.1)
    assert not fell_back


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("aperture", [False, True])
def test_the_whole_kernel_lowers_for_cuda(aperture):
    exported = jax.export.export(jax.jit(fitting.find_optima, static_argnums=(5, 6)), platforms=["cuda"])
    module = re.sub(r"loc\(.*", "", exported(*arguments(np.zeros((4, 64, 64))), aperture, True).mlir_module())
    single_precision = re.findall(r"stablehlo\.dot_general.*f32>", module)
    assert single_precision
    assert all("HIGHEST" in line for line in single_precision)
    assert "custom_call" not in module


def test_a_fit_imports_no_slow_library():
    script = f"""
import sys, numpy
from jaxtex.cli.app import _hide_dask; _hide_dask()  # xarray would import it, and it SciPy
from jaxtex import carma
carma.estimate(numpy.random.default_rng(0).normal(size=({SIDE}, {SIDE})).cumsum(0).cumsum(1))
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], text=True).split()
    assert not {"optax", "numpyro", "scipy.special", "scipy.linalg", "scipy.ndimage"} & set(loaded)
