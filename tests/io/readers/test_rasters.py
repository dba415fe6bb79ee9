import os
import socket
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from PIL import Image

import jaxtex
from jaxtex import InputError, multifractal

STORED = np.random.default_rng(0).integers(1, 255, (5, 20, 30), dtype="u1")
PLACED = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)}
MOSAIC = """<VRTDataset rasterXSize="30" rasterYSize="20"><VRTRasterBand dataType="Byte" band="1"><SimpleSource>
<SourceFilename relativeToVRT="1">{}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"""

pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")


def create(path, values, **options):
    file = rasterio.open(path, "w", "GTiff", *values.shape[::-1], dtype=values.dtype, **options)
    file.write(values)
    return file


@pytest.mark.parametrize("placed", [PLACED, {}])
def test_a_stored_mask_counts(tmp_path, placed):
    with create(tmp_path / "a.tif", STORED[:1], **placed) as file:
        file.write_mask(STORED[1] > 50)
    np.testing.assert_array_equal(np.isnan(jaxtex.read_image(tmp_path / "a.tif")), STORED[1] <= 50)


def test_nodata_and_alpha_both_count_with_any_number_of_bands(tmp_path):
    stored = STORED.astype("i2")
    stored[4, :3] = 0
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 30, 20, 5, dtype="int16", nodata=9, **PLACED) as file:
        file.colorinterp = [*file.colorinterp[:4], rasterio.enums.ColorInterp.alpha]
        file.write(stored)
    expected = np.where((stored[:4] == 9) | (stored[4] == 0), np.nan, stored[:4])
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.tif"), expected)
    assert (jaxtex.read_image(tmp_path / "a.tif", band=5)[:3] == 0).all()


def test_a_geotiff_of_several_pages_keeps_them_all(tmp_path):
    create(tmp_path / "a.tif", STORED[:1], **PLACED).close()
    create(tmp_path / "a.tif", STORED[1:2], append_subdataset=True, **PLACED).close()
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.tif"), STORED[:2])


@pytest.mark.parametrize(("name", "world"), [("a.png", "a.pgw"), ("a.tif", "a.tfw")])
def test_a_world_file_places_a_picture(tmp_path, name, world):
    Image.fromarray(STORED[0]).save(tmp_path / name)
    (tmp_path / world).write_text("10\n0\n0\n-10\n505\n995\n")
    assert jaxtex.read_image(tmp_path / name).x[1] == 515


def test_a_mosaic_of_local_files_is_read_and_a_lost_source_is_named(tmp_path):
    tifffile.imwrite(tmp_path / "tile.tif", STORED[0])
    (tmp_path / "a.vrt").write_text(MOSAIC.format("tile.tif"))
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "a.vrt"), STORED[0])
    (tmp_path / "tile.tif").unlink()
    with pytest.raises(InputError, match=r"tile\.tif is no local file"):
        jaxtex.read_image(tmp_path / "a.vrt")


def test_nothing_is_opened_as_a_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = "http://{}:{}/a.tif".format(*server.getsockname())
        Path("remote.vrt").write_text(MOSAIC.format(f"/vsicurl/{url}"))
        Path("nested.vrt").write_text(MOSAIC.format("remote.vrt"))
        Path("service.xml").write_text(f"<GDAL_WMTS><GetCapabilitiesUrl>{url}</GetCapabilitiesUrl></GDAL_WMTS>")
        Path("service.vrt").write_text(MOSAIC.format("service.xml"))
        for name in (url, f"/vsicurl/{url}", "remote.vrt", "nested.vrt", "service.xml", "service.vrt"):
            for read in (jaxtex.read_image, jaxtex.load):
                with pytest.raises(InputError):
                    read(name)
        Path(url).parent.mkdir(parents=True)  # a local folder that is named "http:"
        create(Path(url).absolute(), STORED[:1], **PLACED).close()
        np.testing.assert_array_equal(jaxtex.read_image(url), STORED[0])
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def check_map_over_input(source, path, patch, stride):
    result = multifractal.estimate_map(jaxtex.read_image(source), patch=patch, stride=stride)
    jaxtex.save(result, path)
    with rasterio.open(source) as scene, rasterio.open(path) as saved:
        assert saved.crs == scene.crs
        assert saved.descriptions == tuple(result.data_vars)
        for row, column in ((0, 0), (saved.height - 1, saved.width - 1)):
            centre = scene.transform * (column * stride[1] + patch / 2, row * stride[0] + patch / 2)
            np.testing.assert_allclose(saved.xy(row, column), centre, rtol=0, atol=1e-6)
        np.testing.assert_array_equal(saved.read(), result.to_dataarray())
        assert saved.tags()["method"] == "auto"
    return result


@pytest.mark.parametrize("stride", [(20, 30), (100, 30)])
@pytest.mark.parametrize(
    "placed", [PLACED, {**PLACED, "transform": PLACED["transform"] * rasterio.Affine.rotation(30)}, {}]
)
def test_a_geotiff_map_lies_over_its_input(tmp_path, scene, placed, stride):
    create(tmp_path / "scene.tif", scene[None], **placed).close()
    result = check_map_over_input(tmp_path / "scene.tif", tmp_path / "map.tif", 64, stride)
    np.testing.assert_array_equal(jaxtex.read_image(tmp_path / "map.tif", variable="c2"), result.c2)


@pytest.mark.skipif("JAXTEX_DATA" not in os.environ, reason="JAXTEX_DATA names no folder of sample files")
def test_a_map_of_a_public_scene_lies_over_it(tmp_path):
    source = Path(os.environ["JAXTEX_DATA"]) / "files" / "geo_large_int16.tif"
    result = check_map_over_input(source, tmp_path / "map.tif", 64, (64, 64))
    empty = jaxtex.read_image(source).isnull().coarsen(y=64, x=64, boundary="trim").all().values
    assert result.c2.isnull().values[empty].all()
    assert result.c2.notnull().any()  # few: the scene has only a handful of values, so most of it is flat


def test_a_sliced_map_of_latitudes_and_dates_is_placed_and_named(tmp_path, scene):
    coords = {"day": [3, 4], "lat": 40 + np.arange(130) / 100, "lon": np.arange(200) / 50}
    result = multifractal.estimate_map(xr.DataArray([scene, scene], coords), stride=16).isel(lon=slice(1, None, 2))
    jaxtex.save(result, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as saved:
        assert saved.crs.to_epsg() == 4326
        assert "c2 (day 4)" in saved.descriptions
        np.testing.assert_allclose(saved.xy(2, 1), [result.lon[1], result.lat[2]])
    with pytest.raises(InputError, match="evenly spaced"):
        jaxtex.save(result.isel(lon=[0, 1, 3]), tmp_path / "map.tif")


def test_an_image_keeps_its_place_when_cropped_and_saved(tmp_path):
    create(tmp_path / "a.tif", STORED[:2], **PLACED).close()
    crop = jaxtex.read_image(tmp_path / "a.tif")[:, 3:, 5:]
    jaxtex.save(crop, tmp_path / "crop.tif")
    xr.testing.assert_equal(jaxtex.read_image(tmp_path / "crop.tif"), crop)
