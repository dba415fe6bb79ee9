import numpy as np
import pytest
import xarray as xr
from scipy import fft
from scipy.ndimage import binary_erosion, binary_fill_holes, laplace

from benchmarks.fbm.fields import crop, holes
from jaxtex import InputError, StatusWarning, fbm
from jaxtex.data.masking import is_in_memory
from jaxtex.data.status import Status
from jaxtex.fbm.restoration import filling, places, windows

KNOWN = {"fill": "holes", "hurst": 0.8, "amplitude": 1, "noise": 0}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture
def small_windows(monkeypatch):
    """A quarter of the real size in every way."""
    for name, value in {"SIDE": 64, "_LARGEST_WHOLE": 64, "_MARGIN": 8, "_FADE": 8, "_DEPTH": 4}.items():
        monkeypatch.setattr(windows, name, value)


@pytest.mark.parametrize("share", [0, 0.3, 0.55, 1])
def test_holes_are_what_scipy_would_fill_whatever_the_strips(share, monkeypatch):
    monkeypatch.setattr(places, "STRIP_PIXELS", 200)
    missing = np.random.default_rng(0).random((61, 47)) < share
    missing[20:31, 20:31], missing[21:30, 21:30] = False, True
    found = places.find_holes(xr.Variable(("y", "x"), np.where(missing, np.nan, 0)))
    enclosed = binary_fill_holes(~missing) & missing
    assert found.outside == np.sum(missing & ~enclosed)
    np.testing.assert_array_equal(found.flat, np.flatnonzero(enclosed))
    np.testing.assert_array_equal(found.halved().flat, np.flatnonzero(enclosed[::2, ::2]))
    deep = binary_erosion(enclosed, np.ones((3, 3)))
    np.testing.assert_array_equal(found.deep(1).halved().flat, np.flatnonzero(deep[::2, ::2]))
    np.testing.assert_array_equal(found.within(np.s_[5:30, 40:99])[1:], np.nonzero(enclosed[5:30, 40:]))


@pytest.mark.parametrize("entries", [10**6, 0], ids=["factors", "iterations"])
def test_a_window_against_the_dense_posterior(entries, monkeypatch, float64):
    monkeypatch.setattr(windows, "_MOST_ENTRIES", entries)
    image, missing = crop(64, 0.8, np.random.default_rng(0)), np.zeros((64, 64), bool)
    missing[1:7, 2:9] = missing[9, 3] = missing[20:26, 4:12] = missing[50:, 60:] = True
    precision = windows.Law(0.8, 1, 0.2, False, np.eye(2) / 2).precision(image.shape)
    found = windows.fill_window(np.where(missing, np.nan, image), np.nonzero(missing), precision, 200)
    cosines = fft.dct(np.eye(64), norm="ortho", axis=0)
    basis = np.stack([np.outer(cosines[:, y], cosines[:, x]).ravel() for y, x in np.argwhere(missing)])
    covariance = np.linalg.inv(basis * precision.ravel() @ basis.T)
    plane = windows._plane(image, ~missing)
    force = basis @ (precision * fft.dctn(np.where(missing, 0, image - plane), norm="ortho")).ravel()
    np.testing.assert_allclose(found.values[missing], plane[missing] - covariance @ force, atol=1e-3)
    np.testing.assert_allclose(found.variance[missing], np.diag(covariance), rtol=1e-3 if entries else 0.4)


def test_only_holes_change_and_their_error_bars_hold():
    random = np.random.default_rng(0)
    truth = np.stack([crop(64, 0.7, random) + random.normal(0, 0.3, (64, 64)) for _ in range(4)]).astype("f4")
    outside = np.hypot(*(np.indices((64, 64)) - 32)) > 36
    missing = outside | holes((64, 64), 0.1, (1, 3), random)
    enclosed = missing & binary_fill_holes(~missing)
    result = fbm.restore(np.where(missing, np.nan, truth), fill="holes")
    np.testing.assert_array_equal(result.restored.values[:, ~missing], truth[:, ~missing])
    assert not result.restored_sd.values[:, ~missing].any()
    for name in ("restored", "restored_sd"):
        assert (result[name].isnull() == (missing & ~enclosed)).all()
    assert (result.filled == enclosed.sum()).all()
    errors = (result.restored - truth).values[:, enclosed] / result.restored_sd.values[:, enclosed]
    assert rms(errors) == pytest.approx(1, abs=0.15)


def test_a_bent_spectrum_is_no_flag_and_error_bars_that_fail_a_trial_are(monkeypatch):
    random, fit_image = np.random.default_rng(0), filling.fit_image
    bent = Status.NO_POWER_LAW | Status.POOR_FIT
    monkeypatch.setattr(filling, "fit_image", lambda *inputs: fit_image(*inputs)._replace(status=int(bent)))
    image = crop(64, 0.5, random)
    with pytest.warns(StatusWarning, match="no_power_law"):
        assert fbm.restore(image, draws=0).status == bent
    image[holes((64, 64), 0.08, (1, 3), random)] = np.nan
    assert fbm.restore(image, fill="holes").status == 0
    with pytest.warns(StatusWarning, match="as a trial"):
        assert fbm.restore(image, **KNOWN | {"amplitude": 0.2}).status == Status.POOR_FIT


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize(("covered", "status"), [(0.71, 0), (0.69, Status.POOR_FIT)])
def test_the_limit_of_the_trial(covered, status, monkeypatch):
    monkeypatch.setattr(filling, "_covered_in_a_trial", lambda *_: covered)
    assert fbm.restore(crop(64, 0.5, np.random.default_rng(0)), fill="holes").status == status


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize(("fill", "noise"), [("holes", 0), ("holes", 0.5), ("all", 0), ("all", 0.5)])
def test_realisations_have_the_mean_and_the_covariance_of_the_dense_posterior(fill, noise, float64):
    image, missing, count = crop(64, 0.8, np.random.default_rng(0)), np.zeros((64, 64), bool), 100
    missing[20:26, 30:37] = True
    given = KNOWN | {"fill": fill, "noise": noise}
    result = fbm.restore(np.where(missing, np.nan, image), **given, realisations=count)
    deviations = (result.realisations - result.restored).values
    if fill == "all" and noise:  # every pixel is in doubt
        assert rms(deviations / result.restored_sd.values) == pytest.approx(1, abs=0.01)
        return
    assert (result.realisations.values[:, ~missing] == image[~missing]).all()
    cosines = fft.dct(np.eye(64), norm="ortho", axis=0)
    basis = np.stack([np.outer(cosines[:, y], cosines[:, x]).ravel() for y, x in np.argwhere(missing)])
    precision = windows.Law(0.8, 1, noise, bool(result.aliased), None).precision(image.shape)
    whitened = deviations[:, missing] @ np.linalg.cholesky(basis * precision.ravel() @ basis.T)
    assert abs(whitened.mean(0)).max() < 4 / count**0.5
    assert abs(whitened.T @ whitened / count - np.eye(missing.sum())).max() < 5 / count**0.5
    assert rms(whitened) == pytest.approx(1, abs=0.03)


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize("fill", ["holes", "all"])
def test_each_image_and_seed_has_realisations_of_its_own(fill):
    images = np.stack([crop(64, 0.8, np.random.default_rng(0))] * 2 + [np.full((64, 64), np.nan)])
    images[:, 20:26, 30:37] = np.nan
    two, one, other = (
        fbm.restore(images, **KNOWN | {"fill": fill}, draws=0, **options).realisations
        for options in ({"realisations": 2}, {"realisations": 1}, {"realisations": 1, "seed": 1})
    )
    assert two.dims == ("realisation", "image", "y", "x")
    xr.testing.assert_identical(two[:1], one)
    assert len({*two.values[:, :2, 22, 33].ravel(), *other.values[0, :2, 22, 33]}) == 6
    assert two[:, 2].isnull().all()
    with pytest.raises(InputError, match="would not fit"):
        fbm.restore(np.broadcast_to(0.0, (500, 500)), fill=fill, realisations=5000)


def test_windows_leave_no_seam_even_in_a_hole_wider_than_they_are(small_windows, float64):
    truth, (y, x) = crop(150, 0.8, np.random.default_rng(0)), np.indices((150, 150))
    missing = (np.hypot(y - 60, x - 70) < 36) | ((abs(y - 130) < 3) & (abs(x - 75) < 70))
    image, law = xr.Variable(("y", "x"), np.where(missing, np.nan, truth)), windows.Law(0.8, 1, 0, False, None)
    where = places.find_holes(image)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windows, "_MOST_ENTRIES", 5000**2)
        pieced, whole = (
            windows.fill_places(
                image, where, where, windows.Method(law, 1, (side, side), False, windows.Realisations(n))
            )
            for side, n in ((64, 8), (150, 0))
        )
    # Anchors rest on fewer pixels, which at this small size costs a tenth more error. The error bars own up to it.
    assert rms((pieced.mean - whole.mean) / whole.sd) < 0.5
    assert 0.97 < (pieced.sd / whole.sd).min() < (pieced.sd / whole.sd).max() < 1.2
    gap = np.zeros(truth.shape)
    gap[missing] = pieced.mean - whole.mean
    assert max(abs(np.diff(gap, axis=axis)).max() for axis in (0, 1)) < 0.75 * np.diff(truth).std()
    # Realisations have their spread, and the fine texture of the truth even where windows fade into each other.
    assert rms(pieced.deviations / whole.sd[:, None]) == pytest.approx(1, abs=0.2)
    drawn = np.tile(truth, (8, 1, 1))
    drawn[:, missing] = pieced.mean + pieced.deviations.T
    fading = np.max([np.pad(share, (span.start, 150 - span.stop)) for span, share in windows.spans(150, 64)], 0) < 0.9
    for part in (missing, missing & (fading | fading[:, None])):
        assert rms(np.array([*map(laplace, drawn)])[:, part]) == pytest.approx(rms(laplace(truth)), rel=0.05)


@pytest.mark.parametrize("length", [100, 256, 257, 417, 1000])
def test_the_shares_of_windows_add_up_to_one_without_a_step(length):
    shares = np.zeros((len(spans := windows.spans(length, 256)), max(length, 256)))
    for own, (span, share) in zip(shares, spans, strict=True):
        own[span] = share
    np.testing.assert_allclose(shares.sum(0), 1)
    assert abs(np.diff(shares)).max() < 0.06


def test_each_window_has_error_bars_for_its_own_terrain_and_a_lazy_stack_stays_lazy():
    random = np.random.default_rng(0)
    truth = crop(700, 0.5, random)[:64] * np.interp(np.arange(700), [300, 400], [1, 5])
    missing = np.pad(holes((60, 696), 0.05, (1, 3), random), 2)
    images = np.where(missing, np.nan, [truth, -truth])
    result = fbm.restore(images, fill="holes", realisations=2)
    spread = (result.realisations - result.restored) / result.restored_sd.where(missing)
    assert [float(spread[..., side].std()) for side in np.s_[:150, 550:]] == pytest.approx([1, 1], abs=0.2)
    errors = (result.restored[0] - truth) / result.restored_sd[0].where(missing)
    assert [float(errors[:, side].std()) for side in np.s_[:150, 550:]] == pytest.approx([1, 1], abs=0.3)
    lazy = fbm.restore(xr.DataArray(images, dims=result.restored.dims).chunk(x=200), fill="holes", realisations=2)
    assert (is_in_memory(result.restored), is_in_memory(lazy.restored)) == (True, False)
    for window in np.s_[1, 5], np.s_[:, 3:50:7, 650:20:-3], np.s_[:, :0]:
        xr.testing.assert_identical(lazy.restored_sd[window], result.restored_sd[window])
        xr.testing.assert_identical(lazy.realisations[1, *window], result.realisations[1, *window])
    xr.testing.assert_identical(lazy, result)
