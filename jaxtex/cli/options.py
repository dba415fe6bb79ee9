"""Options that several commands share."""

import glob
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Context, Option

from jaxtex.errors import InputError


def expanded(files: list[Path] | None) -> list[Path] | None:
    """The files that match each pattern, which no shell on Windows looks for. A file's own name stays itself."""
    found = [[] if Path(file).exists() else sorted(glob.glob(str(file), recursive=True)) for file in files or ()]  # noqa: PTH207
    return files and [Path(name) for file, names in zip(files, found, strict=True) for name in names or [str(file)]]


Files = Annotated[
    list[Path],
    Argument(
        metavar="FILE",
        readable=False,
        callback=expanded,
        help="Images: TIFF, GeoTIFF, PNG, NetCDF, NPY, text, DICOM and more.",
    ),
]
Band = Annotated[int | None, Option(help="Use only this band or colour, counting from 1.")]
Variable = Annotated[str | None, Option(help="The image to read from a file that holds several.")]
Nodata = Annotated[float | None, Option(help="The value that marks missing pixels, if the file does not declare it.")]
Plane = Annotated[
    str | None,
    Option(metavar="AXES", help="The two axes that are the image, from 0, such as 0 1; or axial, coronal or sagittal."),
]
Mask = Annotated[Path | None, Option(metavar="FILE", readable=False, help="Ignore the pixels where this is not 0.")]
Regions = Annotated[
    Path | None,
    Option(metavar="FILE", readable=False, help="A row for each region of a label image or of a file of outlines."),
]
Margin = Annotated[
    str | None, Option(metavar="WIDTH", help="With --regions: leave out a rim inside each, in pixels or such as 3mm.")
]
Wavelengths = Annotated[
    tuple[str, str] | None,
    Option(metavar="SHORT LONG", help="The band to measure, in pixels or such as 2mm 16mm.  [default: from the image]"),
]
ResultPath = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="OUT",
        help="Save the result: .nc, .tif, .csv, .json or .npz. {name} stands for each input's name.",
    ),
]
PlotPath = Annotated[Path | None, Option("--plot", metavar="PNG", help="Draw a picture (.png, .pdf or .svg).")]
Json = Annotated[bool, Option("--json", help="Print one JSON object a line instead of the table.")]
Seed = Annotated[int, Option(help="Seed of the random numbers.")]

Patch = Annotated[int | None, Option(help="Make a map over square patches of this many pixels a side.")]
Stride = Annotated[int | None, Option(help="Pixels from one patch to the next.  [default: the patch]")]
Workers = Annotated[int | None, Option(metavar="N", help="Start a local dask cluster of this many processes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use the dask cluster that has this scheduler.")]
Nuts = Annotated[bool, Option("--nuts", help="Sample the posterior and print its diagnostics.")]
Sampler = Annotated[
    str | None,
    Option(help="Like --nuts, by nuts, hmc, metropolis or lockstep.  [default: nuts, or lockstep for a batch]"),
]
Chains = Annotated[int | None, Option(help="With --nuts: chains.  [default: 4]")]
Draws = Annotated[int | None, Option(help="With --nuts: draws a chain.  [default: 1000]")]
Warmup = Annotated[int | None, Option(help="With --nuts: warm-up steps a chain.  [default: 300]")]
SamplerSeed = Annotated[int | None, Option(help="With --nuts: seed.  [default: 0]")]
Size = Annotated[int, Option(help="Pixels a side.")]
ImagePath = Annotated[
    Path | None,
    Option("--output", "-o", metavar="OUT", help=".tif, .npy or .png.  [default: the command's name, .tif]"),
]


class Shared(NamedTuple):
    """The options that mean the same in every command that has them."""

    band: int | None
    variable: str | None
    nodata: float | None
    plane: str | None
    patch: int | None
    as_json: bool
    output: Path | None
    plot: Path | None
    mask: Path | None
    regions: Path | None

    @classmethod
    def of(cls, context: Context) -> "Shared":
        given: dict[str, Any] = {name: context.params.get(name) for name in cls._fields}
        given |= {name: Path(given[name]) for name in ("output", "plot", "mask", "regions") if given[name] is not None}
        return cls(**given)


def dependent_options(flag: str, present: bool, **options: object) -> dict[str, Any]:
    """The options that were given, which mean nothing without `flag`."""
    given = {name: value for name, value in options.items() if value is not None}
    if given and not present:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} needs {flag}. Add that, or leave this option out.")
    return given


def sampling(nuts: bool, sampler: str | None, **options: object) -> dict[str, Any]:
    """The options of a `sample` verb, or nothing if no draws are wanted."""
    wanted = nuts or sampler is not None
    given = dependent_options("--nuts", wanted, **options)
    return {"sampler": "auto" if sampler is None else sampler, **given} if wanted else {}
