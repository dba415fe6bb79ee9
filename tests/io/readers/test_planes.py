import itertools
import pickle

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
from scipy.io import savemat
from scipy.ndimage import gaussian_filter

from jaxtex import InputError, StatusWarning, read_image, read_regions
from jaxtex.data.images import pixel_steps
from jaxtex.data.masking import is_in_memory, on_grid
from jaxtex.engine.subjects import Subject

RANDOM = np.random.default_rng(0)
CUBE = RANDOM.normal(size=(7, 9, 11))


def saved(folder, values, suffix="npy"):
    path = folder / f"cube.{suffix}"
    if suffix == "h5":
        with h5py.File(path, "w") as file:
            file["cube"] = values
    elif suffix == "mat":
        savemat(path, {"cube": values})
    else:
        (np.save if suffix == "npy" else tifffile.imwrite)(path, values)
    return path


@pytest.mark.parametrize("suffix", ["npy", "h5", "mat", "tif"])
def test_any_two_axes_may_be_the_image_and_the_band_runs_along_the_third(tmp_path, suffix):
    path = saved(tmp_path, CUBE, suffix)
    for plane in itertools.permutations(range(3), 2):
        expected = np.moveaxis(CUBE, plane, (1, 2))
        np.testing.assert_array_equal(image := read_image(path, plane=plane), expected)
        assert image.dims[1:] == ("y", "x")
        np.testing.assert_array_equal(read_image(path, plane=plane, band=3), expected[2])


def test_channels_that_come_last_count_as_the_last_axis(tmp_path):
    path = saved(tmp_path, CUBE[..., :3])
    xr.testing.assert_equal(read_image(path, plane=(0, 1)), read_image(path))


def test_a_large_cube_stays_in_its_file(tmp_path):
    image = read_image(saved(tmp_path, CUBE), plane=(0, 1), lazy=True, max_pixels=100)
    assert not is_in_memory(image)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image))[4, 1:6:2], CUBE[1:6:2, :, 4])


def test_labels_with_no_place_are_stored_as_their_image_is(tmp_path):
    image = read_image(saved(tmp_path, CUBE), plane=(2, 0))
    np.save(tmp_path / "labels.npy", CUBE > 0)
    np.testing.assert_array_equal(on_grid(image, read_regions(tmp_path / "labels.npy", image), "labels"), image > 0)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_anatomical_planes_follow_the_patient_and_have_their_pixel_sizes(tmp_path, order):
    affine = np.diag([-0.5, 0.75, 3, 1])[:, [*order, 3]]
    file = nibabel.Nifti1Image(CUBE.transpose(order), affine)
    file.header.set_xyzt_units("mm")
    nibabel.save(file, tmp_path / "a.nii")
    for across, plane in enumerate(["sagittal", "coronal", "axial"]):
        image = read_image(tmp_path / "a.nii", plane=plane)
        sides = [axis for axis in order[::-1] if axis != across]
        np.testing.assert_array_equal(image, CUBE.transpose(across, *sides))
        assert (image.dims, pixel_steps(image)) == (("z", "y", "x"), (*np.take([0.5, 0.75, 3], sides), "mm"))
        np.testing.assert_array_equal(on_grid(image, read_image(tmp_path / "a.nii"), "labels"), image)


@pytest.mark.parametrize(
    ("plane", "message"),
    [("axial", "two axis numbers"), ((0, 3), "from 0 to 2"), ((2, -1), "different"), ((0.5, 1), "axial"), (1, "axial")],
)
def test_a_plane_that_is_not_there_is_refused(tmp_path, plane, message):
    with pytest.raises(InputError, match=message):
        read_image(saved(tmp_path, CUBE), plane=plane)


@pytest.mark.parametrize("suffix", ["npy", "h5", "tif"])
def test_bands_that_come_last_are_warned_of_and_stacks_are_not(tmp_path, suffix):
    scene, noise = RANDOM.normal(size=(40, 50, 1)), RANDOM.normal(size=(40, 50, 60))
    cube = scene * np.linspace(1, 3, 60) + noise
    with pytest.warns(StatusWarning, match="last axis looks like bands.*--plane 0 1"):
        read_image(saved(tmp_path, cube, suffix), band=30)
    for plane in ((0, 1), (1, 2)):
        read_image(saved(tmp_path, cube, suffix), plane=plane)
    tilts = noise + RANDOM.normal(0, 9, (40, 1, 1)) * np.arange(50)[:, None]
    for stack in (np.moveaxis(cube, 2, 0), noise, gaussian_filter(noise, 4), noise + 9 * scene[0], 0 * noise, tilts):
        read_image(saved(tmp_path, stack, suffix))


def test_so_is_a_bare_array_that_is_given_to_a_verb():
    cube = RANDOM.normal(size=(40, 50, 1)) * np.linspace(1, 3, 60)
    with pytest.warns(StatusWarning, match="looks like bands"):
        Subject.of(cube, None)
    assert Subject.of(np.moveaxis(cube, -1, 0), None).items.batch_shape == (60,)
