"""A toy family, whose right answers are plain means."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from jaxtex.data.images import as_patches
from jaxtex.engine.driver import Estimator, measure
from jaxtex.engine.subjects import Subject


@jax.jit
def sums(pixels, geometry):
    known = jnp.isfinite(pixels)
    return {"sum": jnp.where(known, pixels, 0).sum((1, 2)), "count": known.sum((1, 2)), "size": geometry.extents}


@jax.jit
def means(stats, scene):
    level = 0 if scene is None else scene["sum"] / scene["count"]
    return {"mean": stats["sum"] / stats["count"] - level, "size": stats["size"]}


def window_sums(window, patch, stride, counts):
    patches = as_patches(window, patch, stride).reshape(-1, *patch)
    assert len(patches) == np.prod(counts)
    return {"sum": np.nansum(patches, (1, 2)), "count": np.isfinite(patches).sum((1, 2)), "size": patches[:, 0, :2]}


MEAN = Estimator(sums, means, chunk_size=lambda shape: 6, rows=4)
IMAGES = np.random.default_rng(0).normal(size=(2, 48, 80)) + np.array([3, -5])[:, None, None]


def test_new_sizes_compile_nothing_and_are_told(compilations):
    measure(MEAN, Subject.of(IMAGES[:, :, :40], None))
    compilations.clear()
    for height, width in ((33, 64), (48, 35), (9, 57)):
        found = measure(MEAN, Subject.of(IMAGES[:, :height, :width], None))
        np.testing.assert_allclose(found["mean"], IMAGES[:, :height, :width].mean((1, 2)))
        assert found["size"].tolist() == [[height, width]] * 2
    assert not compilations


@pytest.mark.parametrize("reduce_window", [None, window_sums])
@pytest.mark.parametrize("stride", [16, (4, 7), 20])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_patches_of_a_layer_share_its_statistics(reduce_window, stride, lazy):
    subject = Subject.of(xr.DataArray(IMAGES).chunk(30) if lazy else IMAGES, None, None, 16, stride)
    found = measure(replace(MEAN, surveys=True, reduce_window=reduce_window), subject, lazy=lazy)["mean"]
    expected = as_patches(IMAGES, (16, 16), subject.items.stride).mean((-2, -1)) - IMAGES.mean((1, 2), keepdims=True)
    assert hasattr(found, "dask") == lazy
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_slices_of_a_region_add_up():
    labels = np.random.default_rng(0).integers(0, 7, IMAGES.shape)
    named = xr.DataArray(labels, attrs={"region_names": {9: "nowhere"}})
    found = measure(MEAN, Subject.of(IMAGES, None, named))["mean"]
    np.testing.assert_allclose(found, [*(IMAGES[labels == label].mean() for label in range(1, 7)), np.nan])
