"""What to tell a user whose file is sound, but in a format that nothing here reads."""

import re

from jaxtex.errors import InputError

SHAPEFILE, GEOPACKAGE = rb"\0\0\x27\x0a.{24}\xe8\x03\0\0", rb"SQLite format 3\0.{52}GP"
_GEOJSON = rb'(?:\xef\xbb\xbf)?\s*[\[{].*"type"\s*:\s*"(?:Feature|(?:Multi)?Polygon)'
_SHAPEFILE_TABLE = rb"\x03.[\x01-\x0c][\x01-\x1f].{8}\0{16}.{4}\w.{10}[CNFDL]"
_MICROSCOPY = "Export it as OME-TIFF, for instance with Fiji's Bio-Formats."
_VOLUME = "Convert it to NRRD or NIfTI, for instance with 3D Slicer."
_UNPACK = "Unpack it first."
_FORMATS = [
    (rb"ZISRAW", "Zeiss CZI", _MICROSCOPY),
    (rb"\xda\xce\xbe\x0a", "Nikon ND2", _MICROSCOPY),
    (rb"\x70\0\0\0.{4}\x2a", "Leica LIF", _MICROSCOPY),
    (rb"\0\0\0(?:\x03.{4}|\x04.{8})\0\0\0\x01", "Gatan DigitalMicrograph", _MICROSCOPY),
    (rb".{208}MAP ", "MRC", _MICROSCOPY),
    (rb"(?:ObjectType|NDims) *=", "MetaImage", _VOLUME),
    (rb"\x5c\x01\0\0|\0\0\x01\x5c", "Analyze, or NIfTI in two files", _VOLUME),
    (rb":NANONIS_VERSION:", "Nanonis", "Save it with Gwyddion as .gwy, or as a text matrix."),
    (rb"Gwyddion Simple Field", "Gwyddion's GSF", "Save it with Gwyddion as .gwy, or as a text matrix."),
    (rb"SIMPLE  =", "FITS", "Save the array as NPY or TIFF, for instance with Astropy."),
    (rb"\x0e\x03\x13\x01", "HDF4", "Convert it to NetCDF-4 or GeoTIFF."),
    (rb"CDF\x05", "NetCDF's CDF-5", "Convert it to NetCDF-4: nccopy -k nc4."),
    (rb"II\*\0.{4}CR|FUJIFILMCCD|IIRO|IIU\0", "a camera's raw data", "Develop it into a linear 16-bit TIFF."),
    (rb".{4}ftyp(?:hei|mif1|avif)", "HEIF or AVIF", "Export it as PNG or TIFF."),
    (rb"8BPS|gimp xcf|%PDF", "a document", "Export the image as PNG or TIFF."),
    (rb"\x80[\x02-\x05]", "a Python pickle", "Save the array with numpy.save."),
    (rb"\x1f\x8b|BZh|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar", "a compressed archive", _UNPACK),
]


def holds_outlines(kind: str) -> InputError:
    return InputError(
        f"this is {kind}: it holds outlines, and no pixels. Give it beside its image, to --regions or "
        "jaxtex.read_regions."
    )


def named_refusal(start: bytes) -> InputError | None:
    for signature, kind in ((SHAPEFILE, "a shapefile"), (GEOPACKAGE, "a GeoPackage"), (_GEOJSON, "GeoJSON")):
        if re.match(signature, start, re.DOTALL):
            return holds_outlines(kind)
    if re.match(_SHAPEFILE_TABLE, start, re.DOTALL):
        return InputError("this is a dBASE table, such as lies beside a shapefile. Name the .shp file.")
    if re.match(rb".{4}ftyp(?!hei|mif1|avif)|RIFF.{4}AVI |\x1a\x45\xdf\xa3", start, re.DOTALL):
        return InputError("this is a video. Measure its motion with jaxtex flow, or export its frames as TIFF.")
    if re.match(rb"CI\x2c\0|!!! This file can not be edited|#Camera Information Header", start):
        return InputError("this is a camera's film. Measure its motion with jaxtex flow, or export its frames as TIFF.")
    if re.match(rb"(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)(?:NRRD|P[1-3]\s|<VRTD)", start[:32].replace(b"\0", b"")):
        return InputError("it has a byte-order mark, which its format does not allow. Save it as plain ASCII text.")
    for signature, name, advice in _FORMATS:
        if re.match(signature, start, re.DOTALL):
            return InputError(f"its format is unknown to jaxtex: it looks like {name}. {advice}")
    return None


def unknown_format(start: bytes = b"", *, extra: str = "") -> InputError:
    """`extra` names one that is not installed, and might know the file."""
    hint = f" If it comes from an AFM or a profilometer, pip install 'jaxtex[{extra}]' may read it." * bool(extra)
    return named_refusal(start) or InputError(
        f"its format is unknown: it is no image that jaxtex or GDAL reads. Export it as TIFF, NPY or a text grid.{hint}"
    )
