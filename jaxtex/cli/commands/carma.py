"""`jaxtex carma` and `jaxtex simulate carma`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from jaxtex.cli import options
from jaxtex.cli.carma_options import ORDER_HELP, Aperture, Step, numbers, one_or_two, order_from
from jaxtex.cli.commands.simulate import ImagePath, Size, write_simulation

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT_AXIS = "-0.2+1j", "-1"


def command(
    context: Context,
    files: options.Files,
    step: Step = None,
    order: Annotated[str, Option(metavar="P,Q", help=ORDER_HELP)] = "2,1",
    likelihood: Annotated[str, Option(help="auto, exact, or the paper's whitening.")] = "auto",
    margin: Annotated[int | None, Option(help="For whitening: rows to leave out. 0 is the paper's formula.")] = None,
    aperture: Aperture = False,
    nugget: Annotated[bool, Option("--nugget", help="Also fit white noise on the pixels.")] = False,
    patch: options.Patch = None,
    stride: options.Stride = None,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    nuts: options.Nuts = False,
    chains: options.Chains = None,
    draws: Annotated[int | None, Option(help="With --nuts: draws a chain.  [default: 500]")] = None,
    warmup: Annotated[int | None, Option(help="With --nuts: warm-up steps a chain.  [default: 150]")] = None,
    seed: options.SamplerSeed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    output: options.ResultPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Fit a continuous ARMA texture: its poles and zeros."""
    sampler = options.dependent_options("--nuts", nuts, chains=chains, draws=draws, warmup=warmup, seed=seed)
    options.dependent_options("--patch", patch is not None, stride=stride)

    from jaxtex import carma
    from jaxtex.cli.printing.carma_tables import print_fit
    from jaxtex.cli.running.files import run_on_files

    settings: dict[str, Any] = {"step": one_or_two("--step", step), "order": order_from(order), "margin": margin}
    settings |= {"likelihood": likelihood, "aperture": aperture, "nugget": nugget, "patch": patch, "stride": stride}

    def measure(image: "xr.DataArray") -> "xr.Dataset":
        verb: Any = carma.sample if nuts else carma.estimate
        return verb(image, **settings, **sampler, progress=patch is not None or image.ndim > 2)

    run_on_files(context, files, measure, print_fit)


def simulate(
    size: Size = 512,
    poles: Annotated[
        str | None, Option(help="Such as -0.05,-0.2+1j. Conjugates are added.  [default: -0.2+1j, with the zero -1]")
    ] = None,
    zeros: Annotated[str | None, Option(help="As --poles, and fewer.")] = None,
    x_poles: Annotated[str | None, Option(help="Poles along x, if they differ from those along y.")] = None,
    x_zeros: Annotated[str | None, Option(help="With --x-poles: zeros along x.")] = None,
    intensity: Annotated[float, Option(help="Intensity of the driving noise.")] = 1.0,
    step: Annotated[str, Option(metavar="T", help="Pixel size: one number, or Y,X.")] = "1",
    aperture: Aperture = False,
    nugget: Annotated[float, Option(help="Variance of white noise on the pixels.")] = 0.0,
    seed: options.Seed = 0,
    output: ImagePath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """A continuous ARMA texture, sampled at any step."""
    options.dependent_options("--x-poles", x_poles is not None, x_zeros=x_zeros)

    from jaxtex import carma
    from jaxtex.cli.printing.carma_tables import roots_text

    along_y = (_DEFAULT_AXIS[0], zeros or _DEFAULT_AXIS[1]) if poles is None else (poles, zeros)
    y = carma.Axis(_roots("--poles", along_y[0]), _roots("--zeros", along_y[1]))
    x = y if x_poles is None else carma.Axis(_roots("--x-poles", x_poles), _roots("--x-zeros", x_zeros))
    camera: dict[str, Any] = {"step": one_or_two("--step", step), "aperture": aperture, "nugget": nugget, "seed": seed}
    settings = {"process": "carma", "size": size, "intensity": intensity, **camera}
    for kind in ("pole", "zero"):
        for part in ("real", "imag"):
            settings[f"{kind}_{part}"] = [getattr(getattr(axis, f"{kind}s"), part).tolist() for axis in (y, x)]
    description = f"poles {roots_text(y.poles)} along y and {roots_text(x.poles)} along x, step {step}"
    model = carma.Model(y, x, intensity)
    write_simulation(lambda side: carma.simulate(model, side, **camera), settings, description, output, plot, as_json)


def _roots(option: str, text: str | None) -> list[complex]:
    def root(word: str) -> complex:
        return complex(word.replace(" ", "").replace("i", "j"))

    listed = numbers(option, text, root, "-0.05,-0.2+1j") if text else []
    return listed + [root.conjugate() for root in listed if root.conjugate() not in listed]
