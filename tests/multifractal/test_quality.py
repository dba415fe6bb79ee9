import numpy as np
import pytest

from jaxtex import InputError, StatusWarning, multifractal
from jaxtex.multifractal.layout import smallest_side
from jaxtex.status import Status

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


@pytest.mark.parametrize("method", ["auto", "regression"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("case", UNUSABLE)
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
        (lambda x: (0.0371 * ROWS + 0.0113 * COLUMNS).astype("f4").astype("f8"), Status.NEARLY_FLAT),
        (lambda x: np.where((ROWS == 30) & (COLUMNS == 21), -9999, x), Status.OUTLIER),
        (lambda x: np.where((ROWS == 5) & (COLUMNS == 5), 30, x), Status.OUTLIER),
        (lambda x: np.minimum(x, np.quantile(x, 0.98)), Status.SATURATED),
        (lambda x: np.maximum(x, np.quantile(x, 0.02)), Status.SATURATED),
    ],
)
def test_a_doubtful_image_keeps_its_numbers(patches, spoil, flag):
    with pytest.warns(StatusWarning, match=flag.name.lower()):
        result = multifractal.estimate(spoil(patches[0]))
    assert result.status == flag
    assert np.isfinite(result.to_dataarray()).all()


def test_a_flat_area_below_the_scales_in_use_is_only_doubtful():
    image = multifractal.simulate(256, -0.04)
    image[100:112, 100:112] = image[106, 106]
    with pytest.warns(StatusWarning, match="nearly_flat"):
        assert np.isfinite(multifractal.estimate(image).c2)


@pytest.mark.parametrize("process", ["mrw", "cascade"])
def test_strongly_multifractal_images_are_not_flagged(process):
    assert not multifractal.estimate(multifractal.simulate((200, 64, 64), -0.15, process=process)).status.any()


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


@pytest.mark.parametrize("wavelet", ["haar", "db6", "coif2"])
def test_the_smallest_side_works_for_other_wavelets(wavelet):
    side = smallest_side(wavelet)
    assert multifractal.estimate(multifractal.simulate(side, -0.04), wavelet=wavelet).c2_sd < 0.3
