import numpy as np
import pytest
import xarray as xr

import jaxtex
from jaxtex import InputError, flow

MASK = np.indices((96, 112))[0] < 20


@pytest.fixture(scope="module")
def frames():
    pair = flow.simulate((96, 112), displacement=1.5, drift=(2, 4))
    return pair["first"], pair["second"]


@pytest.fixture(scope="module")
def result(frames):
    """Moving right and down at 0.1 m/s for each pixel a frame, with the top masked."""
    return flow.estimate(*frames, mask=MASK, dt=0.01, pixel_size=0.001, smoothing=2, divergence_free=True)


def test_opencv_reads_flo_in_pixels_with_v_down(result, tmp_path):
    cv2 = pytest.importorskip("cv2")
    jaxtex.save(result, tmp_path / "flow.flo")
    read = cv2.readOpticalFlow(str(tmp_path / "flow.flo"))
    np.testing.assert_allclose(read, 10 * np.stack([result.u, result.v], -1), rtol=1e-6)
    assert read[..., 1].mean() > 3


def test_text_is_what_openpiv_writes(result, tmp_path):
    tools = pytest.importorskip("openpiv.tools")
    jaxtex.save(result, tmp_path / "ours.txt")
    u, v = (np.ma.array(result[name].values, mask=MASK, copy=True) for name in "uv")
    physical = tools.transform_coordinates(*np.meshgrid(result.x, result.y), u, v)
    tools.save(tmp_path / "theirs.txt", *physical, ~result.valid.values, MASK, fmt="%.8e")
    ours, theirs = (tmp_path / name for name in ("ours.txt", "theirs.txt"))
    assert ours.read_text().splitlines()[0] == theirs.read_text().splitlines()[0]
    np.testing.assert_allclose(np.loadtxt(ours), np.loadtxt(theirs), rtol=1e-6)


def test_pivpy_reads_a_thinned_grid_with_v_up(result, tmp_path):
    pivpy = pytest.importorskip("pivpy.io")
    thinned = result.isel(y=slice(4, None, 8), x=slice(4, None, 8))
    for name in "flow.txt", "flow.vec":
        jaxtex.save(thinned, tmp_path / name)
        read = pivpy.read_piv(tmp_path / name).isel(t=0).sortby("y", ascending=False).transpose("y", "x")
        np.testing.assert_allclose(read.x, thinned.x)
        np.testing.assert_allclose(read.y, 0.095 - thinned.y.values)
    # pivpy 0.4 takes OpenPIV's mask column the other way round, so only .vec brings it the vectors.
    np.testing.assert_allclose(read.u, thinned.u.where(~thinned["mask"], 0), rtol=1e-6)
    np.testing.assert_allclose(read.v, -thinned.v.where(~thinned["mask"], 0), rtol=1e-6)
    np.testing.assert_array_equal(read.chc, thinned.valid)


def test_text_counts_pixels_whatever_the_coordinates(frames, tmp_path):
    placed = [frame.assign_coords(y=900 - 3 * np.arange(96), x=3 * np.arange(112)) for frame in frames]
    result = flow.estimate(*placed, smoothing=2, divergence_free=True)
    jaxtex.save(result.isel(y=[10], x=[7, 9]), tmp_path / "flow.txt")
    assert np.loadtxt(tmp_path / "flow.txt")[:, :2].tolist() == [[7, 85], [9, 85]]


def test_one_file_holds_one_pair(result, tmp_path):
    with pytest.raises(InputError, match="one pair"):
        jaxtex.save(xr.concat([result, result], "pair"), tmp_path / "flow.flo")
    assert not list(tmp_path.iterdir())
