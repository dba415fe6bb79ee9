"""Find the files that an input consists of or refers to, from its header alone."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from jaxtex.io import gdal
from jaxtex.io.paths import PathArgument, file_identities, first_bytes, sidecars

TIFF_SIGNATURE = rb"II[*+]\0|MM\0[*+]"
HDF5_SIGNATURE = rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n"
# They name no other file, so GDAL need not be imported to ask.
_WHOLE = re.compile(rb"\x93NUMPY|\x89PNG|\xff\xd8\xff|PK\x03\x04|CDF[\x01\x02]|MATLAB|GIF8|\x1f\x8b|.{128}DICM", re.S)
_LONGEST_HEADER = 2**20


def files_behind(inputs: Iterable[PathArgument]) -> list[Path]:
    """The inputs as they are spelt, and then their sidecars and sources, to any depth."""
    files = list(dict.fromkeys(map(Path, inputs)))
    seen = file_identities(files)
    for file in files:  # it grows
        parts: list[Path] = []
        with suppress(Exception):  # what is wrong with a file is for its reader to say
            parts += sidecars(file)
            for part in _parts(file.absolute()):
                parts.append(part)  # one by one, to keep those that come before an error
        for part in parts:
            if new := file_identities([part]) - seen:
                seen |= new
                files.append(part)
    return files


def _parts(path: Path) -> Iterable[Path]:
    if path.is_dir():
        return _in_folder(path)
    if not path.is_file() or _WHOLE.match(start := first_bytes(path)):
        return ()
    if gdal.is_mosaic(path):
        return (source for _, source, _ in gdal.mosaic_sources(path))
    if re.match(TIFF_SIGNATURE, start):
        return _of_tiff(path)
    if re.match(HDF5_SIGNATURE, start, re.DOTALL):
        return _of_hdf5(path)
    return _of_nrrd(path) if start.startswith(b"NRRD") else _listed_by_gdal(path)


def _in_folder(folder: Path) -> Iterator[Path]:
    """The slices of a DICOM volume, or all of a raster that is a folder. Results may lie beside the slices."""
    for file in folder.rglob("*"):
        with suppress(ValueError):
            if file.is_file() and first_bytes(file)[128:132] == b"DICM":
                yield file
    if gdal.driver_for(folder):
        yield from (file for file in folder.rglob("*") if file.is_file())


def _listed_by_gdal(path: Path) -> Iterator[Path]:
    with gdal.local_gdal() as drivers, gdal.open_raster(path, drivers - {"XYZ"}) as file:  # XYZ would read it all
        names = file.files
    yield from map(Path, names)


def _of_tiff(path: Path) -> Iterator[Path]:
    """The planes of an OME or Micro-Manager image may lie in several files."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        is_placed, description = file.is_geotiff, file.ome_metadata
        if file.is_micromanager and "_MMStack" in path.name:
            prefix = path.name.partition("_MMStack")[0] + "_MMStack"
            yield from (other for other in path.parent.glob("*.tif") if other.name.startswith(prefix))
    if is_placed:
        yield from _listed_by_gdal(path)
    for element in ElementTree.fromstring(description).iter() if description else ():
        yield from (path.parent / element.attrib[key] for key in ("FileName", "MetadataFile") if key in element.attrib)


def _of_hdf5(path: Path) -> Iterator[Path]:
    """Links, virtual arrays and arrays that are stored outside. HDF5 looks beside the file, and in this folder."""
    import h5py

    names: list[str] = []

    def note(_: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Group):
            links = (node.get(name, getlink=True) for name in node)
            names.extend(link.filename for link in links if isinstance(link, h5py.ExternalLink))
        elif isinstance(node, h5py.Dataset):
            names.extend(source.file_name for source in (node.virtual_sources() if node.is_virtual else ()))
            names.extend(name for name, *_ in node.external or ())

    with h5py.File(path, "r", locking=False) as file:
        note("", file)
        file.visititems(note)
    yield from (folder / name for name in set(names) - {"."} for folder in (path.parent, Path()))


def _of_nrrd(path: Path) -> Iterator[Path]:
    with path.open("rb") as file:
        header = re.split(r"\r?\n\r?\n", file.read(_LONGEST_HEADER).decode(errors="replace"))[0]
    if field := re.search(r"^data ?file: *(?:LIST.*?\n(.*)|([^\n]*))", header, re.DOTALL | re.MULTILINE):
        yield from (path.parent / name.strip() for name in (field[1] or field[2] or "").splitlines())
