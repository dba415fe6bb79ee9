import collections
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr
from skimage import data

from jaxtex import carma
from jaxtex.carma import estimation
from jaxtex.carma.fitting.batched import chunk, kernel
from jaxtex.carma.fitting.batched.coordinates import box_of
from jaxtex.carma.fitting.batched.starts import dictionary
from jaxtex.carma.fitting.parameters import Layout
from jaxtex.data.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")

SIDE = 128
CHUNK = chunk.chunk_size((SIDE, SIDE))
LAYOUT = Layout(((2, 1), (2, 1)))


@pytest.fixture(scope="module")
def images(first, second):
    textures = [carma.simulate(model, SIDE, step=step) for model, step in ((first, 1), (first, 2.5), (second, 2))]
    return np.array([*textures, data.grass()[:SIDE, :SIDE], data.gravel()[:SIDE, :SIDE]])


@pytest.fixture
def fell_back(monkeypatch):
    handed, general = [], chunk.fit
    monkeypatch.setattr(chunk, "fit", lambda image, options: handed.append(image) or general(image, options))
    return handed


def by_the_general_search(images, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimation, "is_batched", lambda _: False)
        return carma.estimate(images, **options)


@pytest.mark.parametrize("aperture", [False, True])
@pytest.mark.parametrize("order", [(2, 1), ((1, 0), (2, 0))], ids=str)
def test_it_finds_what_the_general_search_finds(images, fell_back, order, aperture):
    batched = carma.estimate(images, order=order, aperture=aperture)
    general = by_the_general_search(images, order=order, aperture=aperture)
    assert not fell_back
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
    def spoilt(rows):
        found = kernel.unpack(rows)
        found.value[1] += 0.05  # the two formulas disagree
        found.derivatives[2, 0, 0] += 100  # no optimum
        return found

    batch = np.stack([images[0] * np.nan, *images[:3]])
    plain = carma.estimate(batch)
    monkeypatch.setattr(chunk, "unpack", spoilt)
    mixed = carma.estimate(batch)
    assert len(fell_back) == 2
    xr.testing.assert_identical(mixed.isel(image=[0, 1]), plain.isel(image=[0, 1]))
    xr.testing.assert_allclose(mixed.isel(image=[2, 3]), by_the_general_search(batch[2:]))
    monkeypatch.setattr(chunk, "fit", lambda *_: None)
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


def test_a_result_does_not_depend_on_its_neighbours_and_padding_is_not_fitted(images, monkeypatch):
    together, rows = carma.estimate(images), []
    monkeypatch.setattr(chunk, "fit_images", lambda *given: rows.append(kernel.fit_images(*given)) or rows[-1])
    xr.testing.assert_allclose(carma.estimate(images[3]), together.isel(image=3), rtol=1e-9)
    assert np.any(rows, axis=-1).tolist() == [[True] + [False] * (CHUNK - 1)]


def test_a_chunk_is_one_compiled_call_and_one_transfer_to_the_host(images, tmp_path):
    def counted(count):
        options, folder = jax.profiler.ProfileOptions(), tmp_path / str(count)
        options.python_tracer_level, options.host_tracer_level = 0, 1
        with jax.profiler.trace(folder, profiler_options=options):
            carma.estimate(np.broadcast_to(images[0], (count, SIDE, SIDE)), order=(1, 0))
        planes = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb")))).planes
        names = (event.name for plane in planes for line in plane.lines for event in line.events)
        return collections.Counter(name for name in names if name.startswith(("PjitFunction", "np.asarray")))

    carma.estimate(images[0], order=(1, 0))
    one = counted(1)
    assert set(one) == {"PjitFunction(fit_images)", "np.asarray(jax.Array)"}
    assert one["np.asarray(jax.Array)"] == 1
    assert counted(CHUNK) == one
    assert counted(CHUNK + 1) == one + one


def arguments(images):
    return images, np.ones(len(images), bool), box_of(LAYOUT), dictionary(LAYOUT, images.shape[1:])


@pytest.mark.usefixtures("float64")
def test_side_by_side_as_on_an_accelerator_gives_the_same_fits(images):
    pixels = np.zeros((CHUNK, SIDE, SIDE))
    pixels[:3] = images[:3] - images[:3].mean((1, 2), keepdims=True)
    in_turn, at_once = (
        kernel.unpack(np.asarray(kernel.fit_images(*arguments(pixels), False, side_by_side))[:3])
        for side_by_side in (False, True)
    )
    np.testing.assert_allclose(at_once.value, in_turn.value, atol=1e-3, rtol=0)
    np.testing.assert_allclose(at_once.point, in_turn.point, atol=1e-2)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("aperture", [False, True])
def test_the_whole_kernel_lowers_for_cuda(aperture):
    exported = jax.export.export(jax.jit(kernel.fit_images, static_argnums=(4, 5)), platforms=["cuda"])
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
