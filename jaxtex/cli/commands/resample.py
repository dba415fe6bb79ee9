"""`jaxtex resample`."""

from typing import Annotated, Any

from typer import Context, Option

from jaxtex.cli import options
from jaxtex.cli.carma_options import PIXEL_SUFFIXES, Aperture, PixelsPath, one_or_two


def command(
    context: Context,
    files: options.Files,
    factor: Annotated[str, Option(metavar="F", help="How many times finer: one number, or Y,X.")] = "2",
    aperture: Aperture = False,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    output: PixelsPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Interpolate images by any factor, with a texture model."""
    import numpy as np

    from jaxtex import carma
    from jaxtex.cli.printing.carma_tables import print_resampled
    from jaxtex.cli.running.files import run_on_files

    factors: Any = one_or_two("--factor", factor)

    def measure(image: Any) -> Any:
        result = carma.resample(image, factors, aperture=aperture, progress=image.ndim > 2)
        if output and output.suffix.lower() == ".png" and image.dtype in (np.uint8, np.uint16):
            # Other types are stretched over the range of a PNG, which would change the grey levels.
            result["resampled"] = result.resampled.round().clip(0, np.iinfo(image.dtype).max).astype(image.dtype)
        return result

    run_on_files(context, files, measure, print_resampled, suffixes=PIXEL_SUFFIXES, makes_pixels=True)
