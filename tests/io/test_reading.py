import json
import os
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, ImageOps

import jaxtex
from jaxtex import InputError, multifractal
from jaxtex.data.images import pixel_steps

COLOUR = np.random.default_rng(0).integers(1, 65535, (20, 30, 4), dtype=np.uint16)
LUMINANCE = COLOUR[..., :3] @ [0.299, 0.587, 0.114]
WRITERS = {
    "png": lambda path, values: path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(values))),
    "tiff": lambda path, values: tifffile.imwrite(path, values, byteorder=">", compression="lzw"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_grey_colour_and_alpha_at_full_depth_whatever_the_suffix(tmp_path, kind):
    path = tmp_path / "Bild [1] ü.DAT"
    WRITERS[kind](path, COLOUR[..., 0])
    np.testing.assert_array_equal(jaxtex.read_image(path), COLOUR[..., 0])
    WRITERS[kind](path, COLOUR[..., :3])
    np.testing.assert_allclose(jaxtex.read_image(path), LUMINANCE, rtol=1e-6)
    np.testing.assert_array_equal(jaxtex.read_image(path, band=2), COLOUR[..., 1])
    with pytest.raises(InputError, match="no band 4"):
        jaxtex.read_image(path, band=4)
    transparent = COLOUR.copy()
    transparent[1, 2, 3] = 0
    WRITERS[kind](path, transparent)
    assert np.argwhere(np.isnan(jaxtex.read_image(path).values)).tolist() == [[1, 2]]


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_a_palette_gives_its_colours_not_its_indices(tmp_path, suffix):
    picture = Image.fromarray((COLOUR[..., :3] >> 8).astype("u1")).quantize(64)
    picture.save(tmp_path / f"palette{suffix}")
    image = jaxtex.read_image(tmp_path / f"palette{suffix}")
    expected = np.asarray(picture.convert("RGB")) @ [0.299, 0.587, 0.114]
    np.testing.assert_allclose(image, expected, rtol=1e-6)


def test_jpeg_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    ramp = np.tile(np.arange(30, dtype="u1") * 8, (20, 1))
    Image.fromarray(ramp).save(tmp_path / "photo.jpg", exif=exif, quality=95)
    np.testing.assert_allclose(jaxtex.read_image(tmp_path / "photo.jpg").astype(int), np.rot90(ramp, -1), atol=3)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_png_is_turned_as_pillow_turns_it(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(COLOUR[..., 0]).save(tmp_path / "photo.png", exif=exif)
    expected = ImageOps.exif_transpose(Image.open(tmp_path / "photo.png"))
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "photo.png"), expected)


@pytest.mark.parametrize("suffix", [".png", ".gif", ".webp"])
def test_an_animation_keeps_every_frame(tmp_path, suffix):
    frames = np.moveaxis(COLOUR >> 8, -1, 0).astype("u1")
    first, *others = map(Image.fromarray, frames)
    first.save(tmp_path / f"film{suffix}", save_all=True, append_images=others, lossless=True)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / f"film{suffix}"), frames)


def test_netpbm_keeps_the_counts_of_a_12_bit_camera(tmp_path):
    counts, path = COLOUR[..., :3] >> 4, tmp_path / "frame.pgm"
    path.write_bytes(b"P5 # camera 2\n30 20\n4095\n" + counts[..., 0].astype(">u2").tobytes())
    np.testing.assert_array_equal(jaxtex.read_image(path), counts[..., 0])
    path.write_bytes(path.read_bytes() * 2)
    with pytest.raises(InputError, match="several pictures"):
        jaxtex.read_image(path)
    path.write_text("P3\n30 20 4095\n" + " ".join(map(str, counts.ravel())))
    np.testing.assert_array_equal(jaxtex.read_image(path, band=3), counts[..., 2])


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"imagej": True, "resolution": (4, 2), "metadata": {"unit": "um"}}, (0.5, 0.25, "µm")),
        ({"ome": True, "metadata": {"PhysicalSizeY": 0.5, "PhysicalSizeX": 0.25}}, (0.5, 0.25, "µm")),
        ({"resolution": (40_000, 20_000), "resolutionunit": "CENTIMETER"}, (0.5, 0.25, "µm")),
        ({"resolution": (300, 300), "resolutionunit": "INCH"}, None),
        ({"imagej": True}, None),
        ({}, None),
    ],
)
def test_the_pixel_size_of_a_tiff_is_read_and_saved(tmp_path, options, steps):
    tifffile.imwrite(tmp_path / "cell.tif", COLOUR[..., 0], **options)
    jaxtex.save(jaxtex.read_image(tmp_path / "cell.tif"), tmp_path / "copy.tif")
    assert [pixel_steps(jaxtex.read_image(tmp_path / name)) for name in ("cell.tif", "copy.tif")] == [steps] * 2


def test_packed_12_bit_samples(tmp_path):
    counts = COLOUR[..., 0] >> 4
    with rasterio.open(tmp_path / "camera.tif", "w", width=30, height=20, count=1, dtype="uint16", nbits=12) as file:
        file.write(counts, 1)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "camera.tif"), counts)


def test_an_imagej_lookup_table_only_displays_the_values(tmp_path):
    counts = COLOUR[..., 0].astype("u1")
    tifffile.imwrite(tmp_path / "fire.tif", counts, imagej=True, colormap=COLOUR.ravel()[:768].reshape(3, 256))
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "fire.tif"), counts)


def test_a_thumbnail_is_left_out_and_other_sizes_are_named(tmp_path):
    path = tmp_path / "slide.tif"
    tifffile.imwrite(path, COLOUR[..., 0])
    tifffile.imwrite(path, COLOUR[:7, :7, 0], append=True, subfiletype=1)
    assert jaxtex.read_image(path).shape == (20, 30)
    tifffile.imwrite(path, COLOUR[:9, :11, 1], append=True)
    with pytest.raises(InputError, match=r"1 \(20 × 30\), 3 \(9 × 11\).*variable="):
        jaxtex.read_image(path)
    np.testing.assert_array_equal(jaxtex.read_image(path, variable="3"), COLOUR[:9, :11, 1])


def test_tiff_stacks_keep_every_page(tmp_path):
    stack = np.moveaxis(COLOUR, -1, 0)
    tifffile.imwrite(tmp_path / "axes.tif", stack.reshape(2, 2, 20, 30), imagej=True, metadata={"axes": "ZCYX"})
    assert jaxtex.read_image(tmp_path / "axes.tif").dims == ("z", "band", "y", "x")
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "axes.tif", band=2), stack[1::2])
    for page in stack:
        tifffile.imwrite(tmp_path / "appended.tif", page, append=True)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "appended.tif"), stack)


@pytest.mark.parametrize("rotation", [0, 30])
def test_a_saved_map_lies_over_its_geotiff(tmp_path, scene, rotation):
    stored = np.round(scene * 1000).astype("i2")
    stored[0, 0] = -32768
    transform = rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000) * rasterio.Affine.rotation(rotation)
    profile = {"width": 200, "height": 130, "count": 2, "dtype": "int16", "nodata": -32768}
    with rasterio.open(tmp_path / "scene.tif", "w", crs="EPSG:32633", transform=transform, **profile) as file:
        file.write(np.stack([stored, stored]))
        file.scales, file.offsets = (1, 0.5), (0, 100)
    assert jaxtex.read_image(tmp_path / "scene.tif").dims == ("band", "y", "x")
    image = jaxtex.read_image(tmp_path / "scene.tif", band=2)
    np.testing.assert_array_equal(image, np.where(stored == -32768, np.nan, stored * 0.5 + 100))
    with pytest.warns(jaxtex.StatusWarning, match="1 missing"):
        result = multifractal.estimate_map(image, patch=64, stride=(20, 30), method="hankel")
    jaxtex.save(result, tmp_path / "map.nc")
    saved = jaxtex.load(tmp_path / "map.nc")
    mapping = saved[saved.c2.attrs["grid_mapping"]].attrs
    assert rasterio.CRS.from_wkt(mapping["crs_wkt"]).to_epsg() == 32633
    cells = rasterio.Affine.from_gdal(*map(float, mapping["GeoTransform"].split()))
    np.testing.assert_allclose(cells * (2.5, 1.5), transform * (60 + 32, 20 + 32), rtol=1e-12)
    if not rotation:
        np.testing.assert_allclose([saved.x[2], saved.y[1]], transform * (92, 52), rtol=1e-12)
        cropped = multifractal.estimate_map(image[20:, 30:], patch=64, stride=(20, 30), method="hankel")
        assert float(cropped.spatial_ref.GeoTransform.split()[0]) == pytest.approx(cells.c + 300, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "No such file"),
        (Path.mkdir, "directory"),
        (Path.touch, "empty"),
        (lambda path: path.write_text("hello"), "no image"),
        (lambda path: np.save(path, np.array([{}])), "Python objects"),
        (lambda path: np.save(path, np.zeros(9)), "two dimensions"),
        (lambda path: np.save(path, np.zeros((9, 9), complex)), "complex"),
    ],
)
def test_bad_files_are_named_with_the_cause(tmp_path, make, message):
    make(tmp_path / "bad.npy")
    with pytest.raises(InputError, match=f"bad.npy: .*{message}"):
        jaxtex.read_image(tmp_path / "bad.npy")


@pytest.mark.skipif("JAXTEX_DATA" not in os.environ, reason="JAXTEX_DATA names no folder of sample files")
def test_public_samples():
    folder = Path(os.environ["JAXTEX_DATA"]) / "files"
    samples = json.loads((folder / "expected.json").read_text())
    assert samples
    for name, expected in samples.items():
        image = jaxtex.read_image(folder / name).values.astype(float)
        first = image[(0,) * (image.ndim - 2)]
        assert (*first.shape, np.isnan(first).sum()) == (expected["rows"], expected["columns"], expected["missing"]), (
            name
        )
        if expected["mean"] is not None:
            assert np.nanmean(first) == pytest.approx(expected["mean"], rel=1e-5), name
