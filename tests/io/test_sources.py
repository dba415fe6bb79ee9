from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr

import jaxtex
from jaxtex import InputError
from jaxtex.data import results
from jaxtex.io.sources import files_behind

PIXELS = np.arange(600, dtype="u1").reshape(20, 30)
MOSAIC = """<VRTDataset rasterXSize="30" rasterYSize="20"><VRTRasterBand dataType="Byte" band="1"><SimpleSource>
<SourceFilename relativeToVRT="1">{}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"""


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("tile.tif", PIXELS)


def behind(name):
    return {path.name for path in files_behind([name])[1:]}


def result_of(image):
    return results.pixel_dataset(image, {"z": image.values}, {"z": {}}, {"jaxtex_format": 1})


def test_mosaics_are_followed_to_any_depth_with_the_sidecars_of_their_tiles():
    Path("sub").mkdir()
    Path("sub/inner.vrt").write_text(MOSAIC.format("../tile.tif"))
    Path("outer.vrt").write_text(MOSAIC.format("sub/inner.vrt"))
    Path("sub/link.vrt").symlink_to("../outer.vrt")
    Path("loop.vrt").write_text(MOSAIC.format("loop.vrt"))
    Path("tile.tfw").touch()
    assert behind("outer.vrt") == behind("sub/link.vrt") == {"inner.vrt", "tile.tif", "tile.tfw"}
    assert behind("loop.vrt") == behind("absent.vrt") == set()


def test_hdf5_links_virtual_arrays_and_outside_storage():
    with h5py.File("all.h5", "w") as file:
        layout = h5py.VirtualLayout((2, 2), "f4")
        layout[:] = h5py.VirtualSource("virtual.nc", "z", (2, 2))
        file.create_virtual_dataset("group/virtual", layout)
        file["group/linked"] = h5py.ExternalLink("linked.nc", "z")
        file.create_dataset("outside", (2, 2), "f4", external=[("raw.npy", 128, 16)])
    for name in ("virtual.nc", "linked.nc", "raw.npy"):
        Path(name).touch()
    assert behind("all.h5") == {"virtual.nc", "linked.nc", "raw.npy"}


def test_headers_that_name_other_files():
    Path("one.nhdr").write_text("NRRD0004\ntype: uchar\ndata file: tile.tif\nbyte skip: -1\n")
    Path("list.nhdr").write_text("NRRD0004\ndatafile: LIST 2\ntile.tif\none.nhdr\n")
    planes = '<OME xmlns="x"><Image><Pixels><TiffData><UUID FileName="tile.tif"/></TiffData></Pixels></Image></OME>'
    tifffile.imwrite("first.ome.tif", PIXELS, description=planes, metadata=None)
    rasterio.open("cube.img", "w", "ENVI", 30, 20, 1, dtype="uint8").close()
    assert behind("one.nhdr") == behind("first.ome.tif") == {"tile.tif"}
    assert behind("list.nhdr") == {"tile.tif", "one.nhdr"}
    assert "cube.hdr" in behind("cube.img")


def test_a_folder_stands_for_its_slices_but_not_for_results_beside_them():
    Path("scan/series").mkdir(parents=True)
    for name in ("scan/1.png", "scan/series/2"):
        Path(name).write_bytes(bytes(128) + b"DICM")
    Path("scan/table.csv").write_text("a,b\n")
    assert behind("scan") == {"1.png", "2"}


def test_save_overwrites_nothing_that_was_read():
    Path("inner.vrt").write_text(MOSAIC.format("tile.tif"))
    Path("outer.vrt").write_text(MOSAIC.format("inner.vrt"))
    Path("hard.tif").hardlink_to("tile.tif")
    image, before = jaxtex.read_image("outer.vrt"), Path("tile.tif").read_bytes()
    masked = results.with_inputs(result_of(xr.DataArray(PIXELS, dims=("y", "x"))), None, [image])
    for data in (image[2:], result_of(image), result_of(image).isel(x=slice(9)), result_of(image).z, masked):
        for name in ("tile.tif", "hard.tif"):
            with pytest.raises(InputError, match="never overwritten"):
                jaxtex.save(data, name)
    assert Path("tile.tif").read_bytes() == before


def test_save_removes_no_sidecar_that_was_read():
    Path("tile.tif").rename("out.tif.msk")
    with pytest.raises(InputError, match=r"would remove out\.tif\.msk"):
        jaxtex.save(jaxtex.read_image("out.tif.msk"), "out.tif")


def test_a_loaded_result_may_replace_its_own_file():
    jaxtex.save(result_of(jaxtex.read_image("tile.tif")), "result.nc")
    jaxtex.save(jaxtex.load("result.nc").assign_attrs(note="seen"), "result.nc")
    assert jaxtex.load("result.nc").note == "seen"
