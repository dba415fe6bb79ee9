"""`jaxtex multifractal`, `jaxtex demo`, and the simulators of this family."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from jaxtex.cli import options
from jaxtex.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def estimate(
    context: Context,
    files: options.Files,
    patch: options.Patch = None,
    stride: options.Stride = None,
    pool: Annotated[bool, Option("--pool", help="With --patch: estimate neighbouring patches jointly.")] = False,
    spectrum: Annotated[bool, Option("--spectrum", help="Measure zeta(q), D(h) and c1 to c3 instead.")] = False,
    method: Annotated[str, Option(help="auto, or the paper's hankel, dft or regression.")] = "auto",
    scales: Annotated[tuple[int, int] | None, Option(metavar="J1 J2", help="The first and last scale.")] = None,
    wavelengths: options.Wavelengths = None,
    mask: options.Mask = None,
    regions: options.Regions = None,
    margin: options.Margin = None,
    wavelet: Annotated[str, Option(help="An orthogonal wavelet of PyWavelets.")] = "db2",
    integrate: Annotated[float, Option(help="Fractional integration of the leaders of a rough image.")] = 0.0,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    plane: options.Plane = None,
    nuts: options.Nuts = False,
    sampler: options.Sampler = None,
    chains: options.Chains = None,
    draws: options.Draws = None,
    warmup: options.Warmup = None,
    seed: Annotated[int | None, Option(help="With --nuts or --spectrum: seed.  [default: 0]")] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    output: options.ResultPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Estimate or map the multifractality c2, or its spectrum."""
    sampling = options.sampling(nuts, sampler, chains=chains, draws=draws, warmup=warmup)
    seeded = options.dependent_options("--nuts or --spectrum", bool(sampling) or spectrum, seed=seed)
    options.dependent_options("--patch", patch is not None, stride=stride, pool=pool or None)
    rim = options.dependent_options("--regions", regions is not None, margin=margin)
    if spectrum and (sampling or patch is not None or method != "auto" or wavelengths or regions):
        raise InputError(
            "--spectrum measures whole images by regression, so it takes no --patch, --nuts or --method. "
            "Use --scales for --wavelengths, and --mask for --regions."
        )

    from jaxtex import multifractal
    from jaxtex.cli.areas import Areas
    from jaxtex.cli.running import run_on_files
    from jaxtex.cli.tables import print_c2

    areas = Areas.of(files, mask, regions, patch)

    def measure(image: "xr.DataArray") -> "xr.Dataset":
        settings: dict[str, Any] = {"scales": scales, "wavelet": wavelet, "integrate": integrate, **seeded}
        settings |= {"progress": patch is not None or image.ndim > 2, **areas.keywords(image)}
        if spectrum:
            return multifractal.spectrum(image, **settings)
        settings |= {"method": method, "wavelengths": wavelengths, **rim}
        if sampling:
            return multifractal.sample(image, patch=patch, stride=stride, pool=pool, **sampling, **settings)
        if patch is not None:
            return multifractal.estimate_map(image, patch=patch, stride=stride, pool=pool, **settings)
        return multifractal.estimate(image, **settings)

    run_on_files(context, files, measure, print_c2, other_inputs=areas.inputs)


def simulator(process: str) -> Callable[..., None]:
    def command(
        size: options.Size = 512,
        c2: Annotated[float, Option("--c2", help="Multifractality, between -1 and 0.")] = -0.04,
        hurst: Annotated[float, Option(help="Hurst exponent, between 0 and 1.")] = 0.72,
        seed: options.Seed = 0,
        output: options.ImagePath = None,
        plot: options.PlotPath = None,
        as_json: options.Json = False,
    ) -> None:
        from jaxtex import multifractal
        from jaxtex.cli.outputs import write_simulation

        def draw(side: int) -> Any:
            return multifractal.simulate(side, c2, hurst=hurst, process=process, seed=seed)

        settings = {"process": process, "size": size, "c2": c2, "hurst": hurst, "seed": seed}
        write_simulation(draw, settings, f"c2 = {c2:g}, H = {hurst:g}", output, plot, as_json)

    return command


def demo(
    output: options.ResultPath = None, plot: options.PlotPath = Path("jaxtex-demo.png"), as_json: options.Json = False
) -> None:
    """Map c2 over real terrain and draw it."""
    import numpy as np
    from matplotlib import cbook

    from jaxtex import multifractal
    from jaxtex.cli.outputs import check_outputs, deliver
    from jaxtex.cli.tables import print_c2

    check_outputs(output, plot)
    with np.load(str(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as terrain:
        heights = terrain["elevation"]
    result = multifractal.estimate_map(heights, patch=64, stride=8, progress=True)
    deliver(result, heights, "terrain at the Jacksboro fault, Tennessee", output, plot, as_json, print_c2)
