"""`jaxtex restore` and `jaxtex simulate fbm`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from jaxtex.cli import options
from jaxtex.cli.commands.simulate import ImagePath, Size, write_simulation

if TYPE_CHECKING:
    import xarray as xr

_COLUMNS = (
    ("H", "{hurst:.3f} ± {hurst_sd:.3f}"),
    ("amplitude", "{amplitude:.4g} ± {amplitude_sd:.2g}"),
    ("noise", "{noise:.4g} ± {noise_sd:.2g}"),
)
_LONG_JOB = 2**22  # pixels


def command(
    context: Context,
    files: options.Files,
    hurst: Annotated[float | None, Option(help="Hurst exponent, from -0.5 to 4.  [default: estimated]")] = None,
    amplitude: Annotated[float | None, Option(help="Amplitude of the power law.  [default: estimated]")] = None,
    noise: Annotated[float | None, Option(help="Standard deviation of the noise.  [default: estimated]")] = None,
    psf: Annotated[Path | None, Option(metavar="FILE", help="Undo the blur by this point-spread function.")] = None,
    draws: Annotated[int, Option(help="Random fills behind restored_sd. 0 leaves it out, and is faster.")] = 32,
    fill: Annotated[
        str,
        Option(help="all, or holes: fill only what valid pixels enclose, in a file of any size, and keep the rest."),
    ] = "all",
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    output: options.ResultPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Denoise images, fill their holes and undo a known blur."""
    from jaxtex import fbm, read_image
    from jaxtex.cli.running.files import run_on_files

    settings: dict[str, Any] = {"hurst": hurst, "amplitude": amplitude, "noise": noise, "draws": draws}
    settings |= {"fill": fill, "psf": None if psf is None else read_image(psf)}
    run_on_files(
        context,
        files,
        lambda image: fbm.restore(image, progress=image.ndim > 2 or image.size > _LONG_JOB, **settings),
        _print_table,
        other_inputs=[] if psf is None else [psf],
        makes_pixels=True,
        by_windows=fill == "holes",
    )


def _print_table(result: "xr.Dataset", name: str) -> None:
    import numpy as np

    from jaxtex.cli.printing.tables import print_items
    from jaxtex.data.results import pixel_dims

    if "filled" in result:  # its pixels may not be in memory
        filled = int(result.filled.sum())
    else:
        filled = int((~np.isfinite(result.observed.values) & np.isfinite(result.restored.values)).sum())
    print("{}: {} × {} pixels".format(name, *result.attrs["image_shape"]) + f", {filled} filled" * bool(filled))
    print_items(result.drop_dims(pixel_dims(result)), _COLUMNS, spread_of=("hurst", "amplitude", "noise"))


def simulate(
    size: Size = 512,
    hurst: Annotated[float, Option(help="Hurst exponent, 0 or more.")] = 0.5,
    periodic: Annotated[bool, Option(help="Whether opposite borders join.")] = True,
    seed: options.Seed = 0,
    output: ImagePath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Fractional Brownian motion."""
    from jaxtex import fbm

    def draw(side: int) -> Any:
        return fbm.simulate(side, hurst, periodic=periodic, seed=seed)

    settings = {"process": "fbm", "size": size, "hurst": hurst, "periodic": periodic, "seed": seed}
    write_simulation(draw, settings, f"H = {hurst:g}", output, plot, as_json)
