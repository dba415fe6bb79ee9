"""Scans from atomic force microscopes and profilometers, read by SurfaceTopography from the `surface` extra."""

import io
import re
import zipfile
from collections import Counter
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.images import real_values
from jaxtex.errors import InputError
from jaxtex.io.readers.bands import with_bands, with_pixel_size
from jaxtex.io.readers.request import Request, from_extra, without_warnings
from jaxtex.io.readers.unknown import named_refusal, unknown_format

_LIBRARIES = ("SurfaceTopography", "NuMPI", "igor2")
# SurfaceTopography's name for a format, ours, and its signature. Formats within TIFF, ZIP or HDF5 have none.
_FORMATS: dict[str, tuple[str, bytes | None]] = {
    "di": ("Bruker Nanoscope", rb"\\\*(?:EC |Force )?[Ff]ile list"),
    "gwy": ("Gwyddion", rb"GWYP"),
    "ibw": ("Igor", rb"(?:\x05\0|\0\x05).{54}\0{8}"),
    "opd": ("Wyko OPD", rb"..Directory\0"),
    "opdx": ("Dektak", rb"VCA DATA"),
    "metropro": ("Zygo MetroPro", rb"\x88\x1b\x03[\x6f-\x71]"),
    "sur": ("Digital Surf", rb"DIGITAL SURF"),
    "sdf": ("ISO 25178 SDF", rb"[ab]ISO-[12]\.0"),
    "vk": ("Keyence", rb"VK[3467]"),
    "zon": ("Keyence ZON", rb"KPK[01]"),
    "al3d": ("Alicona", rb"AliconaImaging"),
    "bcr": ("BCR", rb"f\0?i\0?l\0?e\0?f\0?o\0?r\0?m\0?a\0?t\0? \0?=\0? \0?b"),
    "ezd": ("Nanosurf", rb"\[DataSet\]\r\n"),
    "frt": ("FRT MicroProf", rb"FRTM_GLIDERV"),
    "mdt": ("NT-MDT", rb"\x01\xb0\x93\xff"),
    "mi": ("Molecular Imaging", rb"fileType +Image"),
    "wsxm": ("WSxM", rb"WSxM file copyright"),
    "ps": ("Park AFM", None),
    "jpk": ("JPK AFM", None),
    "lext": ("Olympus LEXT", None),
    "x3p": ("X3P", None),
    "plux": ("Sensofar", None),
    "datx": ("Zygo DATX", None),
}
# These would take any text or any bytes for a surface, or are read here without the extra.
_NEVER_GUESSED = ("asc", "xyz", "hgt", "mat", "nc", "h5", "npy", "npz")


def surface_format(start: bytes) -> str | None:
    return next((key for key, (_, mark) in _FORMATS.items() if mark and re.match(mark, start, re.DOTALL)), None)


def read_surface(request: Request, kind: str) -> xr.DataArray:
    with without_warnings(*_LIBRARIES):
        library = from_extra("SurfaceTopography", "surface", f"{_FORMATS[kind][0]} files")
        unknown: tuple[Any, ...] = library.Exceptions.UnsupportedFormatFeature, library.Exceptions.FileFormatMismatch
        # The library calls any X3P corrupt whose features it lacks. Damage would have failed the archive's checksums.
        unknown += (library.Exceptions.CorruptFile,) * (kind == "x3p")
        source = _plain_x3p(request.path) if kind == "x3p" else str(request.path)
        try:
            with library.open_topography(source, format=kind) as file:
                return _channel_image(file, request)
        except unknown as error:
            others = "a text matrix" if kind == "gwy" else ".gwy" if kind == "x3p" else ".gwy or X3P"
            raise InputError(
                f"this kind of {_FORMATS[kind][0]} file is unknown to SurfaceTopography ({error}). "
                f"Save it with Gwyddion as {others}."
            ) from error


def _plain_x3p(path: Path) -> io.BytesIO:
    """An archive as SurfaceTopography expects it. Many have their members in a folder, and some were unpacked."""
    if path.is_dir():
        files = filter(Path.is_file, [path / "main.xml", *path.glob("bindata/*")])
        members = {file.relative_to(path).as_posix(): file.read_bytes() for file in files}
    else:
        with zipfile.ZipFile(path) as source:
            names = [name for name in source.namelist() if not name.endswith("/")]
            folder = min((name for name in names if name.endswith("main.xml")), key=len).removesuffix("main.xml")
            members = {name.removeprefix(folder): source.read(name) for name in names if name.startswith(folder)}
    # It fails on an empty <Offset/>, and on dates in Record2, which says nothing of the heights.
    members["main.xml"] = re.sub(rb"(?s)<\w+\s*/>|<(\w+)>\s*</\1>|<Record2>.*</Record2>", b"", members["main.xml"])
    with zipfile.ZipFile(plain := io.BytesIO(), "w") as target:
        for name, content in members.items():
            target.writestr(name, content)
    plain.seek(0)
    return plain


def read_as_last_resort(request: Request, start: bytes) -> xr.DataArray:
    """Some instruments' files have no signature. A reader is tried on those that carry its suffix."""
    if refusal := named_refusal(start):
        raise refusal
    if find_spec("SurfaceTopography") is None:
        raise unknown_format(extra="surface")
    with without_warnings(*_LIBRARIES):
        for reader in from_extra("SurfaceTopography.IO", "surface", "surface scans").readers:
            if reader.format() not in _NEVER_GUESSED and request.path.suffix[1:].lower() in reader.file_extensions():
                file = None
                with suppress(Exception):  # it is not this reader's, and each says so in its own way
                    file = reader(str(request.path))
                if file is not None:
                    with file:
                        return _channel_image(file, request)
    raise unknown_format()


def _channel_image(file: Any, request: Request) -> xr.DataArray:
    channel = _chosen_channel(file, request)
    request.check_size(channel.nb_grid_pts[::-1])
    sizes = channel.physical_sizes
    scan = channel.topography(**({} if sizes is not None else {"physical_sizes": channel.nb_grid_pts}))
    image = with_bands(real_values(scan.heights()).T, request.band)  # the library's first axis is x
    if sizes is not None:
        image = with_pixel_size(image, np.divide(sizes, channel.nb_grid_pts)[::-1].tolist(), channel.unit or "")
    return image.assign_attrs({"units": channel.data_unit} if channel.data_unit else {})


def _chosen_channel(file: Any, request: Request) -> Any:
    """The heights, unless another channel is asked for. Trace and retrace may share a name, and are numbered."""
    channels, seen = {}, Counter[str]()
    for channel in file.channels:
        if channel.dim == 2 and channel.is_uniform:
            seen[name := str(channel.name)] += 1
            channels[name + f" {seen[name]}" * (seen[name] > 1)] = channel
    if not channels:
        raise InputError("it holds profiles or curves, and no image. Export a scan of an area.")
    heights = [name for name, channel in channels.items() if channel.is_height_channel]
    # A cantilever's deflection and amplitude are lengths too.
    heights = [name for name in heights if re.search("height|topo|z.?sensor", name, re.IGNORECASE)] or heights
    if request.variable is None and heights:
        default = [name for name in heights if channels[name].index == file.default_channel.index]
        return channels[(default or heights)[0]]
    return channels[request.choose({name: channel.nb_grid_pts[::-1] for name, channel in channels.items()})]
