import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

import jaxtex
from jaxtex import InputError, StatusWarning, flow
from jaxtex.flow.runs.spectrum import energy_spectrum

DIMS = ("pair", "y", "x")


def result_of(u, v, valid=True, **attrs):
    fields = {"u": u, "v": v, "valid": np.broadcast_to(valid, u.shape)}
    coords = {dim: np.arange(size) * attrs.get("pixel_size", 1) for dim, size in zip("yx", u.shape[1:], strict=True)}
    attrs = {"pixel_dims": ["y", "x"], "jaxtex_format": 1, **attrs}
    return xr.Dataset({name: (DIMS, values) for name, values in fields.items()}, coords, attrs)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.fixture
def gappy():
    u, other, chance = noise(3, 30, 12, 16)
    valid = chance > -0.5
    valid[:, 0, :2] = False
    valid[7, 0, 1] = True
    return result_of(np.where(valid, 1e6 + u, 1e9), np.where(valid, 0.5 * u + other, np.nan), valid)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_it_equals_the_plain_statistics_of_the_valid_vectors(gappy):
    found, kept = flow.statistics(gappy), gappy.where(gappy.valid)
    uu, vv = kept.u.var("pair", ddof=1), kept.v.var("pair", ddof=1)
    expected = {"u": kept.u.mean("pair"), "v": kept.v.mean("pair"), "uu": uu, "vv": vv, "kinetic_energy": (uu + vv) / 2}
    expected |= {"count": gappy.valid.sum("pair"), "u_se": np.sqrt(uu / gappy.valid.sum("pair"))}
    expected["v_se"] = np.sqrt(vv / gappy.valid.sum("pair"))
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8, err_msg=name)
    np.testing.assert_allclose(found.uv[1:], xr.cov(kept.u, kept.v, "pair")[1:], atol=1e-8)
    assert found.energy_spectrum.max() < 10


def test_a_file_dask_and_a_stream_give_the_same(gappy, tmp_path):
    jaxtex.save(gappy, tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as on_disk:
        for source in (on_disk, gappy.chunk(pair=7), (gappy.isel(pair=index) for index in range(30))):
            xr.testing.assert_equal(flow.statistics(source), flow.statistics(gappy))
        with pytest.raises(InputError, match="never overwritten"):
            jaxtex.save(flow.statistics(on_disk), tmp_path / "run.nc")


@pytest.mark.parametrize(("memory", "time"), [(0, 1), (0.7, 1.7 / 0.3)])
def test_standard_errors_match_the_scatter(memory, time):
    u, v = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise(2, 320, 3, 400), axis=1)[:, 20:]
    found = flow.statistics(result_of(u, 1.8 * u + 2.4 * v))  # unequal, so that no error can pass for another
    assert found.correlation_time == pytest.approx(time, rel=0.2)
    for name in ("u", "v", "uu", "vv", "uv", "kinetic_energy"):
        assert np.sqrt(np.mean(found[f"{name}_se"] ** 2)) == pytest.approx(found[name].std().item(), rel=0.12), name


def test_spectra_of_the_whole_flow_and_of_its_fluctuations():
    fluctuations = noise(2, 6, 32, 48)
    u, v = fluctuations + 3 * np.sin(0.6 * np.arange(48))
    found = flow.statistics(result_of(u, v, pixel_size=0.01))
    about_the_mean = (fluctuations - fluctuations.mean(1, keepdims=True)) * np.sqrt(6 / 5)
    for name, result in {"energy": result_of(u, v), "fluctuation": result_of(*about_the_mean)}.items():
        k, energy = np.mean([energy_spectrum(result.isel(pair=index)) for index in range(6)], 0)
        np.testing.assert_allclose(found[f"{name}_spectrum"], 0.01 * energy, rtol=1e-5)
    np.testing.assert_allclose(found.k, 100 * k)


def test_memory_does_not_grow_with_the_run():
    one = result_of(*noise(2, 1, 200, 3))

    def peak(pairs):
        tracemalloc.start()
        flow.statistics(one for _ in range(pairs))
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(60) - peak(10) < 50 * one.u.nbytes


def test_too_little_or_mixed_input(gappy):
    for bad, message in [
        (gappy.isel(pair=[0]), "two pairs"),
        ([gappy, gappy.isel(x=slice(1, None))], "grid"),
        ([gappy, gappy.assign(u=gappy.u.assign_attrs(units="m s-1"))], "units"),
        (flow.statistics(gappy), "flows of pairs"),
        ("run.nc", "open_dataset"),
    ]:
        with pytest.raises(InputError, match=message):
            flow.statistics(bad)
    assert flow.statistics(gappy.assign(valid=gappy.valid & (gappy.x < 5))).status == 0
    with pytest.warns(StatusWarning, match="little_data"):
        flow.statistics(gappy.assign(valid=gappy.valid & (gappy.x < 4)))


def test_gaps_in_earlier_pairs_add_no_short_waves_to_the_fluctuations():
    smooth = ndimage.gaussian_filter(noise(2, 6, 128, 128), 4, mode="wrap", axes=(2, 3))
    valid = np.ones((6, 128, 128), bool)
    for pair, (row, column) in enumerate([(40, 50), (70, 80), (60, 30)]):
        valid[pair, row : row + 12, column : column + 12] = False
    found, expected = (flow.statistics(result_of(*smooth, each)).fluctuation_spectrum for each in (valid, True))
    assert found.sel(k=slice(2, None)).max() < 1e-6 * found.max()
    np.testing.assert_allclose(found.integrate("k"), expected.integrate("k"), rtol=0.1)


def test_every_ring_of_the_spectrum_holds_the_waves_along_an_axis():
    rows = np.arange(96)[:, None] + np.zeros(96)
    jet = 1 / np.cosh((rows - 48) / 3) ** 2
    k, energy = energy_spectrum(result_of(jet[None], 0 * jet[None]).isel(pair=0))
    assert (np.diff(np.log(energy[(k > 0.3) & (k < 2)])) < 0.5).all()
