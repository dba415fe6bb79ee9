import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from jaxtex.io.masks import read_mask

BODY = np.zeros((20, 30), bool)
BODY[4:9, 10:22] = True


def painted(colour, where=BODY):
    layer = np.zeros((*BODY.shape, 4), np.uint8)
    layer[where] = (*colour, 255)
    return layer


def write_raster(path, bands, **options):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    with rasterio.open(path, "w", "GTiff", 30, 20, len(bands), dtype=bands.dtype, **place, **options) as file:
        file.write(bands)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp", ".gif"])
@pytest.mark.parametrize("colour", [(0, 0, 0), (255, 255, 255), (0, 0, 255)])
@pytest.mark.parametrize("where", [BODY, ~BODY], ids=["small", "large"])
def test_paint_on_a_transparent_layer_is_the_mask(tmp_path, suffix, colour, where):
    Image.fromarray(painted(colour, where)).save(tmp_path / f"mask{suffix}", lossless=True)
    np.testing.assert_array_equal(read_mask(tmp_path / f"mask{suffix}"), where)


def test_black_and_coloured_paint_both_count(tmp_path):
    layer = painted((0, 0, 0))
    layer[4:9, 10:15, 0] = 255
    Image.fromarray(layer).save(tmp_path / "mask.png")
    np.testing.assert_array_equal(read_mask(tmp_path / "mask.png"), BODY)


def test_white_on_black_stays_so_with_an_alpha_channel(tmp_path):
    picture = painted((255, 255, 255))
    picture[..., 3] = 255
    Image.fromarray(picture).save(tmp_path / "opaque.png")
    np.testing.assert_array_equal(read_mask(tmp_path / "opaque.png"), BODY)
    picture[0, 0, 3] = 0
    Image.fromarray(picture).save(tmp_path / "corner.png")
    np.testing.assert_array_equal(read_mask(tmp_path / "corner.png"), BODY | (picture[..., 3] == 0))


@pytest.mark.parametrize("nodata", [None, 0, 255])
@pytest.mark.parametrize("body", [BODY, BODY & False], ids=["body", "empty"])
def test_a_raster_masks_all_but_0_whatever_its_nodata(tmp_path, nodata, body):
    write_raster(tmp_path / "mask.tif", body[None] * np.uint8(255), nodata=nodata)
    mask = read_mask(tmp_path / "mask.tif")
    np.testing.assert_array_equal(mask, body)
    assert mask.dtype == bool
    assert mask.x[0] == 500_005


def test_a_painted_raster_has_no_bands(tmp_path):
    write_raster(tmp_path / "mask.tif", np.moveaxis(painted((0, 200, 0)), -1, 0), photometric="RGB", alpha="YES")
    np.testing.assert_array_equal(read_mask(tmp_path / "mask.tif"), BODY)


def test_a_stack_keeps_its_pages(tmp_path):
    tifffile.imwrite(tmp_path / "masks.tif", np.uint8([BODY, ~BODY]), photometric="minisblack")
    np.testing.assert_array_equal(read_mask(tmp_path / "masks.tif"), [BODY, ~BODY])
