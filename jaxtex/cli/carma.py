"""`jaxtex carma`, `resample`, `classify`, `segment` and `simulate carma`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from jaxtex.cli import options
from jaxtex.cli.messages import tell
from jaxtex.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from jaxtex.carma import Classifier

Step = Annotated[
    str | None, Option(metavar="T", help="Pixel size: one number, or Y,X.  [default: from the file, or else 1]")
]
Aperture = Annotated[bool, Option("--aperture", help="Pixels are means over their area, as a camera's are.")]
PixelsPath = Annotated[
    Path | None,
    Option("--output", "-o", metavar="OUT", help=".tif, .png, .npy, .nc or .npz. {name} stands for each input's name."),
]

_PIXEL_SUFFIXES = (".tif", ".tiff", ".png", ".npy", ".nc", ".npz", ".csv", ".json")

_ORDER_HELP = "Poles and zeros: P,Q for both axes, P,Q,P,Q for y and x, or bic to choose."


Examples = Annotated[
    Path,
    Option(
        metavar="PATH",
        readable=False,
        help="A folder that holds a folder of images, or one image, for each class. Or a saved classifier.",
    ),
]
ExampleStep = Annotated[str | None, Option(metavar="T", help="Pixel size of the examples, as --step.")]
Order = Annotated[str | None, Option(metavar="P,Q", help=f"{_ORDER_HELP}  [default: 2,1]")]
Camera = Annotated[
    bool | None,
    Option("--aperture/--points", help="Pixels are means over their area, or point samples.  [default: try both]"),
]

_SIDECARS = (".xml", ".ovr", ".prj", ".tfw", ".pgw", ".jgw", ".wld", ".hdr", ".md", ".db")


_DEFAULT_AXIS = "-0.2+1j", "-1"


def estimate(
    context: Context,
    files: options.Files,
    step: Step = None,
    order: Annotated[str, Option(metavar="P,Q", help=_ORDER_HELP)] = "2,1",
    likelihood: Annotated[str, Option(help="auto, exact, or the paper's whitening.")] = "auto",
    margin: Annotated[int | None, Option(help="For whitening: rows to leave out. 0 is the paper's formula.")] = None,
    aperture: Aperture = False,
    nugget: Annotated[bool, Option("--nugget", help="Also fit white noise on the pixels.")] = False,
    patch: options.Patch = None,
    stride: options.Stride = None,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    plane: options.Plane = None,
    nuts: options.Nuts = False,
    sampler: options.Sampler = None,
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
    sampling = options.sampling(nuts, sampler, chains=chains, draws=draws, warmup=warmup, seed=seed)
    options.dependent_options("--patch", patch is not None, stride=stride)

    from jaxtex import carma
    from jaxtex.cli.running import run_on_files
    from jaxtex.cli.tables import print_poles

    settings: dict[str, Any] = {"step": _one_or_two("--step", step), "order": _order_from(order), "margin": margin}
    settings |= {"likelihood": likelihood, "aperture": aperture, "nugget": nugget, "patch": patch, "stride": stride}

    def measure(image: "xr.DataArray") -> "xr.Dataset":
        verb: Any = carma.sample if sampling else carma.estimate
        return verb(image, **settings, **sampling, progress=patch is not None or image.ndim > 2)

    run_on_files(context, files, measure, print_poles)


def simulate(
    size: options.Size = 512,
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
    output: options.ImagePath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """A continuous ARMA texture, sampled at any step."""
    options.dependent_options("--x-poles", x_poles is not None, x_zeros=x_zeros)

    from jaxtex import carma
    from jaxtex.cli.outputs import write_simulation
    from jaxtex.cli.tables import roots_text

    along_y = (_DEFAULT_AXIS[0], zeros or _DEFAULT_AXIS[1]) if poles is None else (poles, zeros)
    y = carma.Axis(_roots("--poles", along_y[0]), _roots("--zeros", along_y[1]))
    x = y if x_poles is None else carma.Axis(_roots("--x-poles", x_poles), _roots("--x-zeros", x_zeros))
    camera: dict[str, Any] = {"step": _one_or_two("--step", step), "aperture": aperture, "nugget": nugget, "seed": seed}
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

    listed = _numbers(option, text, root, "-0.05,-0.2+1j") if text else []
    return listed + [root.conjugate() for root in listed if root.conjugate() not in listed]


def resample(
    context: Context,
    files: options.Files,
    factor: Annotated[str, Option(metavar="F", help="How many times finer: one number, or Y,X.")] = "2",
    aperture: Aperture = False,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    plane: options.Plane = None,
    output: PixelsPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Interpolate images by any factor, with a texture model."""
    import numpy as np

    from jaxtex import carma
    from jaxtex.cli.running import run_on_files
    from jaxtex.cli.tables import print_resampled

    factors: Any = _one_or_two("--factor", factor)

    def measure(image: Any) -> Any:
        result = carma.resample(image, factors, aperture=aperture, progress=image.ndim > 2)
        if output and output.suffix.lower() == ".png" and image.dtype in (np.uint8, np.uint16):
            # Other types are stretched over the range of a PNG, which would change the grey levels.
            result["resampled"] = result.resampled.round().clip(0, np.iinfo(image.dtype).max).astype(image.dtype)
        return result

    run_on_files(context, files, measure, print_resampled, suffixes=_PIXEL_SUFFIXES, makes_pixels=True)


def classify(
    context: Context,
    examples: Examples,
    files: Annotated[
        list[Path] | None, Argument(metavar="FILE", readable=False, callback=options.expanded, help="Images to label.")
    ] = None,
    step: Step = None,
    example_step: ExampleStep = None,
    order: Order = None,
    aperture: Camera = None,
    save: Annotated[Path | None, Option(metavar="JSON", help="Save the classifier, for --examples.")] = None,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    plane: options.Plane = None,
    output: options.ResultPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Label images by their texture, at any resolution."""
    if not files and save is None:
        raise InputError("Name the images to label, or a file for --save.")
    options.dependent_options("images to label", bool(files), step=step, output=output, plot=plot)

    from jaxtex.carma.classes import classifier_file
    from jaxtex.cli.outputs import check_outputs
    from jaxtex.cli.running import run_on_files
    from jaxtex.cli.tables import print_labels

    steps, inputs = _one_or_two("--step", step), [examples, *_example_files(examples), *(files or ())]
    check_outputs(save, None, inputs=inputs, suffixes=classifier_file.SUFFIXES)
    classifier = _classifier_from(
        examples, example_step, order, aperture, band=band, variable=variable, nodata=nodata, plane=plane
    )
    if save is not None:
        classifier.save(save)
        tell(f"wrote {save}")
    if files:
        run_on_files(
            context,
            files,
            lambda image: classifier.classify(image, steps),
            print_labels,
            other_inputs=[*inputs, *filter(None, [save])],
        )


def segment(
    context: Context,
    files: options.Files,
    examples: Examples,
    step: Step = None,
    example_step: ExampleStep = None,
    order: Order = None,
    aperture: Camera = None,
    window: Annotated[int, Option(help="Pixels over which the evidence is averaged.")] = 24,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    plane: options.Plane = None,
    output: PixelsPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Label each pixel by its texture, at any resolution."""
    from jaxtex import carma
    from jaxtex.cli.running import run_on_files
    from jaxtex.cli.tables import print_shares

    steps = _one_or_two("--step", step)
    classifier = _classifier_from(
        examples, example_step, order, aperture, band=band, variable=variable, nodata=nodata, plane=plane
    )
    run_on_files(
        context,
        files,
        lambda image: carma.segment(image, classifier, step=steps, window=window, progress=image.ndim > 2),
        print_shares,
        other_inputs=[examples, *_example_files(examples)],
        suffixes=_PIXEL_SUFFIXES,
        makes_pixels=True,
    )


def _numbers(option: str, text: str, kind: Callable[[str], Any], example: str) -> list[Any]:
    try:
        return [kind(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{option} takes numbers such as {example}, not {text!r}.") from None


def _one_or_two(option: str, text: str | None) -> tuple[float, float] | None:
    from jaxtex.carma.model import step_pair

    if text is None:
        return None
    values = _numbers(option, text, float, "2 or 2,1.5")
    return step_pair(values if len(values) > 1 else values[0], option)


def _order_from(text: str) -> Any:
    from jaxtex.carma.parameters import checked_orders

    if text.lower() == "bic":
        return "bic"
    values = _numbers("--order", text, int, "2,1 or 2,1,3,0")
    if len(values) not in (2, 4):
        raise InputError(f"--order takes P,Q or P,Q,P,Q or bic, not {text!r}.")
    return checked_orders((values[:2], values[-2:]))


def _example_files(path: Path) -> dict[Path, str]:
    """Each example with its label. A saved classifier has none."""
    if not path.is_dir():
        return {}

    def entries(folder: Path) -> list[Path]:
        return [
            entry
            for entry in sorted(folder.iterdir())
            if entry.name[0] != "." and entry.suffix.lower() not in _SIDECARS
        ]

    folders = [entry for entry in entries(path) if entry.is_dir()]
    labels = {} if folders else {file: file.stem for file in entries(path)}
    for folder in folders:
        if not entries(folder):
            raise InputError(f"{folder}: this class has no examples. Add some, or remove the folder.")
        labels |= dict.fromkeys(entries(folder), folder.name)
    if len(set(labels.values())) < 2:
        raise InputError(f"{path}: it must hold a folder of images for each class, and two classes or more.")
    return labels


def _classifier_from(
    path: Path, step: str | None, order: str | None, aperture: bool | None, **reading: Any
) -> "Classifier":
    """`reading` holds the options of `read_image`, which apply to the examples too."""
    from jaxtex import carma, read_image
    from jaxtex.carma.classes.examples import each_image

    if not path.is_dir():
        classifier = carma.Classifier.load(path)
        options.dependent_options("a folder of examples", False, example_step=step, order=order, aperture=aperture)
        return classifier
    classifier, steps = carma.Classifier(_order_from(order or "2,1"), aperture), _one_or_two("--example-step", step)
    pairs = [
        (image, label)
        for file, label in _example_files(path).items()
        for image in each_image(read_image(file, **reading))
    ]
    return classifier.fit([image for image, _ in pairs], [label for _, label in pairs], [steps] * len(pairs))
