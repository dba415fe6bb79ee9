import numpy as np
import pytest

from jaxtex import InputError, StatusWarning, multifractal
from jaxtex.data.status import Status
from jaxtex.multifractal.layout import smallest_side

ROWS, COLUMNS = np.indices((64, 64))
BLOCK = (abs(ROWS - 30) <= 8) & (abs(COLUMNS - 30) <= 8)
UNUSABLE = {
    "NaN": (lambda x: np.where((ROWS == 5) & (COLUMNS == 9), np.nan, x), Status.MISSING),
    "NaN in the last corner": (lambda x: np.where(ROWS + COLUMNS == 126, np.nan, x), Status.MISSING),
    "infinity": (lambda x: np.where(ROWS + COLUMNS == 0, -np.inf, x), Status.MISSING),
    "all missing": (lambda x: x * np.nan, Status.MISSING),
    "zeros": (lambda x: x * 0, Status.FLAT),
    "constant": (lambda x: x * 0 + 0.1, Status.FLAT),
    "ramp": (lambda x: 0.37 * ROWS + 0.11 * COLUMNS, Status.FLAT),
    "ramp with an offset": (lambda x: 0.037 * ROWS + 0.011 * COLUMNS + 10_000, Status.FLAT),
    "parabola": (lambda x: 1.0 * ROWS**2, Status.FLAT),
    "chequers": (lambda x: (ROWS + COLUMNS) % 2.0, Status.FLAT),
    "flat block": (lambda x: np.where(BLOCK, 0.123, x), Status.FLAT),
    "saturated block": (lambda x: np.where(BLOCK, x.max(), x), Status.FLAT),
}
LOCAL = ("NaN", "NaN in the last corner", "infinity", "flat block", "saturated block")  # which "auto" leaves out


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("case", "method"),
    [(case, "regression") for case in UNUSABLE] + [(case, "auto") for case in UNUSABLE if case not in LOCAL],
)
def test_an_unusable_image_is_flagged_and_spares_the_rest(patches, case, dtype, method):
    spoil, flag = UNUSABLE[case]
    patches = patches.astype(dtype)
    clean = multifractal.estimate(patches, method=method)
    patches[1] = spoil(patches[1])
    with pytest.warns(StatusWarning, match="1 of 4 images") as caught:
        result = multifractal.estimate(patches, method=method)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.status[1] & flag.value
    assert result.drop_vars("status").isel(image=1).to_dataarray().isnull().all()
    assert result.isel(image=[0, 2, 3]).identical(clean.isel(image=[0, 2, 3]))
    with pytest.raises(InputError, match=f"{flag.name.lower()}.*Crop"):
        multifractal.estimate(patches[1], method=method)


@pytest.mark.parametrize(
    ("spoil", "flag"),
    [
        (lambda x: np.where(BLOCK, x / 100, x), Status.NEARLY_FLAT),
        (lambda x: np.where(BLOCK, x / 1e6, x), Status.NEARLY_FLAT),
        (lambda x: np.where((ROWS == 30) & (COLUMNS == 21), -9999, x), Status.OUTLIER),
        (lambda x: np.where((ROWS == 5) & (COLUMNS == 5), 30, x), Status.OUTLIER),
        (lambda x: np.minimum(x, np.quantile(x, 0.98)), Status.SATURATED),
        (lambda x: np.maximum(x, np.quantile(x, 0.02)), Status.SATURATED),
    ],
)
def test_a_doubtful_image_keeps_its_numbers(patches, spoil, flag):
    with pytest.warns(StatusWarning, match=flag.name.lower()):
        result = multifractal.estimate(spoil(patches[0]))
    assert result.status & ~Status.POOR_FIT.value == flag
    assert np.isfinite(result.to_dataarray()).all()


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize("method", ["auto", "hankel"])
def test_a_ramp_with_the_rounding_of_float32_is_not_taken_for_texture(method):
    ramp = (0.0371 * ROWS + 0.0113 * COLUMNS).astype("f4").astype("f8")
    assert multifractal.estimate(ramp[None], method=method).status & (Status.NEARLY_FLAT | Status.FLAT).value


def test_a_flat_area_below_the_scales_in_use_is_only_doubtful(scene):
    scene[100:112, 100:112] = scene[106, 106]
    with pytest.warns(StatusWarning, match="nearly_flat"):
        assert np.isfinite(multifractal.estimate(scene, method="dft", scales=(2, 3)).c2)


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize("process", ["mrw", "cascade"])
def test_strongly_multifractal_images_are_not_flagged(process):
    images = multifractal.simulate((200, 64, 64), -0.15, process=process)
    assert not multifractal.estimate(images, method="hankel").status.any()
    assert np.count_nonzero(multifractal.estimate(images).status) <= 10


def test_statistics_unlike_any_that_were_simulated_are_a_poor_fit():
    with pytest.warns(StatusWarning, match="poor_fit"):
        assert multifractal.estimate(np.sin((ROWS**2 + COLUMNS**2) / 50)).status & Status.POOR_FIT.value


def test_fractional_integration_recovers_a_rough_image_and_auto_needs_none():
    smooth = multifractal.simulate((64, 64, 64), -0.04)
    rough = np.fft.ifft2(np.fft.fft2(smooth) * np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2)) ** 1.2).real
    with pytest.warns(StatusWarning, match="64 too_rough"):
        assert multifractal.estimate(rough, method="hankel").c1.mean() > 0  # leaders cannot shrink with scale
    for result in (multifractal.estimate(rough, method="hankel", integrate=1.2), multifractal.estimate(rough)):
        assert not result.status.any()
        assert result.c1.mean() == pytest.approx(0.76 - 1.2, abs=0.1)
        assert result.c2.mean() == pytest.approx(-0.04, abs=0.01)


def test_too_small(scene):
    assert smallest_side("db2") == 40
    assert np.isfinite(multifractal.estimate(scene[:40, :40]).c2)
    with pytest.raises(InputError, match=r"too small.*39 × 200.*needs 40"):
        multifractal.estimate(scene[:39])
    with pytest.warns(StatusWarning, match=r"too_small.*needs 40"):
        result = multifractal.estimate_map(scene, patch=32)
    assert result.c2.shape == (4, 6)
    assert (result.status == Status.TOO_SMALL).all()
    assert result.c2.isnull().all()


@pytest.mark.parametrize(("wavelet", "method"), [("haar", "hankel"), ("db6", "auto")])
def test_the_smallest_side_works_for_other_wavelets(wavelet, method):
    side = smallest_side(wavelet)
    assert multifractal.estimate(multifractal.simulate(side, -0.04), wavelet=wavelet, method=method).c2_sd < 0.3
