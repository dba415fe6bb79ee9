"""Stored numbers that stand for others: palettes, grey levels, orientations and marks of missing pixels."""

import pickle
from pathlib import Path

import h5netcdf
import h5py
import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, ImageOps

import jaxtex
from jaxtex import InputError
from jaxtex.data.images import pixel_steps
from jaxtex.io.readers.request import Request
from jaxtex.io.readers.tiff import page_image

COLOUR = np.random.default_rng(0).integers(1, 255, (20, 30, 3), dtype="u1")
GREY = COLOUR[..., 0]
GAP = GREY[2, 3] == GREY
WORLD = "10\n0\n0\n-10\n505\n995\n"
BY_WINDOWS = {"lazy": True, "max_pixels": 100}
EITHER_WAY = pytest.mark.parametrize("how", [{}, BY_WINDOWS], ids=["whole", "by windows"])


def describe(path, band):
    Path(f"{path}.aux.xml").write_text(f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>')


@EITHER_WAY
@pytest.mark.parametrize("suffix", [".png", ".gif", ".bmp", ".tif"])
def test_a_world_file_leaves_a_palettes_colours_alone(tmp_path, suffix, how):
    path = tmp_path / f"scan{suffix}"
    Image.fromarray(COLOUR).quantize(64).save(path, **({"transparency": 5} if suffix in (".png", ".gif") else {}))
    plain, green = jaxtex.read_image(path), jaxtex.read_image(path, band=2)
    path.with_suffix(".wld").write_text(WORLD)
    placed = jaxtex.read_image(path, **how)
    np.testing.assert_array_equal(placed, plain)
    np.testing.assert_array_equal(jaxtex.read_image(path, band=2, **how), green)
    assert placed.x[1] == 515


@pytest.mark.parametrize("measured", [False, True])
def test_a_rasters_palette_is_looked_up_unless_it_shows_measurements(tmp_path, measured):
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 30, 20, 1, "EPSG:32633", dtype="uint8", photometric="palette"
    ) as file:
        file.write(GREY, 1)
        file.write_colormap(1, {level: (255 - level,) * 3 for level in range(256)})
        file.nodata, file.units = GREY[2, 3], ["dBZ" * measured]
    expected = np.where(GAP, np.nan, GREY if measured else 255 - GREY)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.tif"), expected)


@pytest.mark.parametrize("way", ["whole", "by windows", "placed"])
@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (255 - GREY, {"photometric": "miniswhite"}, GREY),
        (65535 - GREY.astype("u2"), {"photometric": "miniswhite"}, GREY),
        (GAP, {"photometric": "miniswhite", "software": "Scanner"}, ~GAP),
        (GAP, {}, GAP),
        (GREY, {"imagej": True, "colormap": np.tile(np.arange(256, dtype="u2")[::-1] * 257, (3, 1))}, GREY),
        (GREY + np.uint16(32668), {"imagej": True, "metadata": {"cf": 0, "c0": -32768, "c1": 1}}, GREY - 100.0),
        (GREY, {"imagej": True, "metadata": {"cf": 1, "c0": 1, "c1": 0, "c2": 0.5}}, 1 + 0.5 * GREY**2.0),
        (GREY, {"imagej": True, "metadata": {"cf": 4, "c0": 2, "c1": 0.01}}, 2 * np.exp(0.01 * GREY)),
        (GREY, {"imagej": True, "metadata": {"cf": 7, "c0": 0, "c1": 1, "c2": 1, "c3": 1}}, 1 - 1 / (1.0 + GREY)),
    ],
    ids=["white", "white 16", "fax", "mask", "lookup table", "signed", "parabola", "exponential", "rodbard"],
)
def test_the_grey_levels_of_a_tiff(tmp_path, stored, options, expected, way):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    if way == "placed":
        (tmp_path / "a.tfw").write_text(WORLD)
    image = jaxtex.read_image(tmp_path / "a.tif", **(BY_WINDOWS if way == "by windows" else {}))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(image)), expected, rtol=1e-6)


def test_a_calibration_has_units_or_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", GREY, imagej=True, metadata={"cf": 0, "c0": 0, "c1": 2, "vunit": "nm"})
    assert jaxtex.read_image(tmp_path / "a.tif").units == "nm"
    tifffile.imwrite(tmp_path / "a.tif", GREY, imagej=True, metadata={"cf": 99, "c0": 1})
    with pytest.raises(InputError, match=r"calibration .* unknown"):
        jaxtex.read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_and_its_pages_are_turned_as_pillow_turns_a_photograph(tmp_path, orientation):
    picture = Image.fromarray(GREY)
    picture.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(picture))
    options = {"extratags": [(274, "H", 1, orientation)], "resolution": (4e4, 2e4), "resolutionunit": "CENTIMETER"}
    tifffile.imwrite(tmp_path / "a.tif", np.stack([255 - GREY] * 2), photometric="miniswhite", **options)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        request = Request.checked(tmp_path / "a.tif", None, None, None, lazy=False)
        page = page_image(file.pages[1].asarray(), file.pages[1], file, request)
    for image in (jaxtex.read_image(tmp_path / "a.tif")[1], page):
        np.testing.assert_array_equal(image, expected)
        assert pixel_steps(image) == ((0.5, 0.25, "µm") if orientation < 5 else (0.25, 0.5, "µm"))


@EITHER_WAY
@pytest.mark.parametrize("suffix", [".tif", ".png", ".bmp", ".pgm"])
def test_a_sidecar_gives_nodata_and_scale(tmp_path, suffix, how):
    Image.fromarray(GREY).save(path := tmp_path / f"a{suffix}")
    describe(path, f"<NoDataValue>{GREY[2, 3]}</NoDataValue>")
    np.testing.assert_array_equal(jaxtex.read_image(path, **how), np.where(GAP, np.nan, GREY))
    if suffix != ".bmp":  # which always has a palette
        describe(path, "<Scale>0.5</Scale><Offset>3</Offset>")
        np.testing.assert_array_equal(jaxtex.read_image(path, **how), GREY * 0.5 + 3)


@pytest.mark.parametrize("ending", ["PNGw", "PGw", "pgw", "PGW"])
def test_a_world_file_places_a_picture_whose_suffix_is_in_capitals(tmp_path, ending):
    Image.fromarray(GREY).save(tmp_path / "a.PNG")
    (tmp_path / f"a.{ending}").write_text(WORLD)
    image = jaxtex.read_image(tmp_path / "a.PNG")
    assert (image.x[0], image.y[0]) == (505, 995)


@pytest.mark.parametrize("ending", ["pgw", "PGW", "wld"])
def test_a_world_file_that_gdal_would_pass_over_is_named(tmp_path, ending):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    (tmp_path / f"a.{ending}").write_text(WORLD, "utf-8-sig")
    with pytest.raises(InputError, match=rf"(?i)a\.{ending} beside it has a byte-order mark"):
        jaxtex.read_image(tmp_path / "a.png")


def test_a_sidecar_changes_nothing_else(tmp_path):
    picture = Image.fromarray(GREY)
    picture.getexif()[274] = 6
    picture.save(path := tmp_path / "a.jpg", exif=picture.getexif())
    describe(path, "<NoDataValue>0</NoDataValue>")
    assert jaxtex.read_image(path).shape == (30, 20)
    tifffile.imwrite(path := tmp_path / "a.tif", COLOUR * ~GAP[..., None], resolution=(4e4, 2e4), resolutionunit=3)
    plain = jaxtex.read_image(path)
    describe(path, "<NoDataValue>0</NoDataValue>")
    assert pixel_steps(jaxtex.read_image(path)) == pixel_steps(plain)
    tifffile.imwrite(path := tmp_path / "b.tif", COLOUR * ~GAP[..., None])
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(~GAP)
    np.testing.assert_array_equal(jaxtex.read_image(path), np.where(GAP, np.nan, plain))
    tifffile.imwrite(path := tmp_path / "c.tif", np.stack([GREY] * 2))
    describe(path, f"<NoDataValue>{GREY[2, 3]}</NoDataValue>")
    np.testing.assert_array_equal(jaxtex.read_image(path).isnull(), [GAP] * 2)


@pytest.mark.parametrize(
    ("dtype", "fill", "is_missing"),
    [
        ("i2", -32767, True),
        ("u2", 65535, True),
        ("i4", -2147483647, True),
        ("u4", 4294967295, True),
        ("i8", -9223372036854775806, True),
        ("u8", 18446744073709551614, True),
        ("f4", 9.969209968386869e36, True),
        ("i1", -127, False),
        ("u1", 255, False),
    ],
)
def test_netcdfs_default_fill_values(tmp_path, dtype, fill, is_missing):
    for own in (None, 7):
        with h5netcdf.File(tmp_path / "a.nc", "w") as file:
            file.dimensions = {"y": 1, "x": 2}
            file.create_variable("z", ("y", "x"), data=np.array([[5, fill]], dtype), fillvalue=own)
        assert jaxtex.read_image(tmp_path / "a.nc").isnull().values.tolist() == [[False, is_missing and not own]]


@pytest.mark.parametrize("name", ["MissingValue", "CodeMissingValue", "fill_value", "nodata", "No Data"])
def test_other_names_for_a_fill_value(tmp_path, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("z", data=GREY).attrs.update({name: str(GREY[2, 3]), "missing": "see the manual"})
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.h5").isnull(), GAP)


@EITHER_WAY
@pytest.mark.parametrize(
    ("dtype", "stored", "given"),
    [("i2", -9999, -9999), ("f4", -999.9, -999.9), ("f4", np.finfo("f4").min, -3.4e38), ("f8", np.inf, np.inf)],
)
def test_nodata_is_matched_as_it_is_typed(tmp_path, dtype, stored, given, how):
    np.save(tmp_path / "a.npy", np.where(GAP, stored, GREY.astype(dtype)).astype(dtype))
    image = jaxtex.read_image(tmp_path / "a.npy", nodata=given, **how)
    assert image.encoding["by_windows"] == bool(how)
    np.testing.assert_array_equal(image, np.where(GAP, np.nan, GREY))


def test_nodata_matches_no_neighbour_and_is_a_number(tmp_path):
    for values in (np.array([[2**31 - 2, 0]], "i4"), np.array([[2.0**31, 2**31 - 2]])):
        np.save(tmp_path / "a.npy", values)
        assert jaxtex.read_image(tmp_path / "a.npy", nodata=2**31 - 1).notnull().all()
    with pytest.raises(InputError, match="nodata must be one number"):
        jaxtex.read_image(tmp_path / "a.npy", nodata="0")


@pytest.mark.parametrize("given", [-9999, -99.99])
def test_nodata_is_the_stored_number_or_the_physical_value(tmp_path, given):
    stored = np.where(GAP, -9999, GREY.astype("i2"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("z", data=stored).attrs["scale_factor"] = 0.01
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 30, 20, 1, dtype="int16") as file:
        file.write(stored, 1)
        file.scales = [0.01]
    for name in ("a.h5", "a.tif"):
        np.testing.assert_array_equal(jaxtex.read_image(tmp_path / name, nodata=given).isnull(), GAP)


@pytest.mark.parametrize("level", [0, 255])
def test_nodata_in_colour_is_black_or_white(tmp_path, level):
    Image.fromarray(np.where(GAP[..., None], np.uint8(level), COLOUR)).save(tmp_path / "a.png")
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.png", nodata=level).isnull(), GAP)


def test_a_lossless_jpeg_keeps_its_depth(tmp_path):
    counts = GREY * np.uint16(16)
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(counts, lossless=True, bitspersample=12))
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.jpg"), counts)
