"""`jaxtex roughness`, `jaxtex restore` and `jaxtex simulate fbm`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from jaxtex.cli import options
from jaxtex.cli.areas import Areas

if TYPE_CHECKING:
    import xarray as xr


def roughness(
    context: Context,
    files: options.Files,
    patch: options.Patch = None,
    stride: options.Stride = None,
    mask: options.Mask = None,
    regions: options.Regions = None,
    margin: options.Margin = None,
    wavelengths: options.Wavelengths = None,
    noise: Annotated[float | None, Option(help="Standard deviation of the noise.  [default: estimated]")] = None,
    blur: Annotated[float | None, Option(help="Gaussian blur in pixels; 0 for none.  [default: estimated]")] = None,
    psf: Annotated[Path | None, Option(metavar="FILE", help="The point-spread function of a known blur.")] = None,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    plane: options.Plane = None,
    nuts: options.Nuts = False,
    sampler: options.Sampler = None,
    chains: options.Chains = None,
    draws: options.Draws = None,
    warmup: options.Warmup = None,
    seed: options.SamplerSeed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    output: options.ResultPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Measure or map the Hurst exponent H and the fractal dimension."""
    sampling = options.sampling(nuts, sampler, chains=chains, draws=draws, warmup=warmup, seed=seed)
    options.dependent_options("--patch", patch is not None, stride=stride)
    rim = options.dependent_options("--regions", regions is not None, margin=margin)

    from jaxtex import fbm, read_image
    from jaxtex.cli.running import run_on_files
    from jaxtex.cli.tables import print_roughness

    areas = Areas.of(files, mask, regions, patch)
    settings: dict[str, Any] = {"patch": patch, "stride": stride, "wavelengths": wavelengths, **rim, **sampling}
    settings |= {"noise": noise, "blur": blur, "psf": None if psf is None else read_image(psf)}

    def measure(image: "xr.DataArray") -> "xr.Dataset":
        verb: Any = fbm.sample if sampling else fbm.estimate
        many = patch is not None or regions is not None or image.ndim > 2
        return verb(image, progress=many, **areas.keywords(image), **settings)

    run_on_files(context, files, measure, print_roughness, other_inputs=[*areas.inputs, *([psf] if psf else [])])


_LONG_JOB = 2**22  # pixels


def restore(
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
    realisations: Annotated[int, Option(metavar="N", help="Add N random images that the data allow.")] = 0,
    seed: Annotated[int | None, Option(help="With --realisations: seed.  [default: 0]")] = None,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    plane: options.Plane = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    output: options.ResultPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Denoise images, fill their holes and undo a known blur."""
    from jaxtex import fbm, read_image
    from jaxtex.cli.running import run_on_files
    from jaxtex.cli.tables import print_restoration

    settings: dict[str, Any] = {"hurst": hurst, "amplitude": amplitude, "noise": noise, "draws": draws}
    settings |= options.dependent_options("--realisations", bool(realisations), seed=seed)
    settings |= {"fill": fill, "realisations": realisations, "psf": None if psf is None else read_image(psf)}
    run_on_files(
        context,
        files,
        lambda image: fbm.restore(image, progress=image.ndim > 2 or image.size > _LONG_JOB, **settings),
        print_restoration,
        other_inputs=[] if psf is None else [psf],
        makes_pixels=True,
        by_windows=fill == "holes",
    )


def simulate(
    size: options.Size = 512,
    hurst: Annotated[float, Option(help="Hurst exponent, 0 or more.")] = 0.5,
    periodic: Annotated[bool, Option(help="Whether opposite borders join.")] = True,
    seed: options.Seed = 0,
    output: options.ImagePath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Fractional Brownian motion."""
    from jaxtex import fbm
    from jaxtex.cli.outputs import write_simulation

    def draw(side: int) -> Any:
        return fbm.simulate(side, hurst, periodic=periodic, seed=seed)

    settings = {"process": "fbm", "size": size, "hurst": hurst, "periodic": periodic, "seed": seed}
    write_simulation(draw, settings, f"H = {hurst:g}", output, plot, as_json)
