"""`jaxtex resample`, `jaxtex classify` and `jaxtex segment`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from jaxtex.cli import options
from jaxtex.cli.carma_options import ORDER_HELP, Aperture, Step, one_or_two, order_from
from jaxtex.cli.messages import remind_to_save, tell
from jaxtex.errors import InputError

if TYPE_CHECKING:
    from jaxtex.carma import Classifier

Examples = Annotated[
    Path,
    Option(
        metavar="PATH",
        readable=False,
        help="A folder that holds a folder of images, or one image, for each class. Or a saved classifier.",
    ),
]
ExampleStep = Annotated[str | None, Option(metavar="T", help="Pixel size of the examples, as --step.")]
Order = Annotated[str | None, Option(metavar="P,Q", help=f"{ORDER_HELP}  [default: 2,1]")]
Camera = Annotated[
    bool | None,
    Option("--aperture/--points", help="Pixels are means over their area, or point samples.  [default: try both]"),
]
PixelsPath = Annotated[
    Path | None,
    Option("--output", "-o", metavar="OUT", help=".tif, .png, .npy, .nc or .npz. {name} stands for each input's name."),
]

_PIXEL_SUFFIXES = (".tif", ".tiff", ".png", ".npy", ".nc", ".npz", ".csv", ".json")
_SIDECARS = (".xml", ".ovr", ".prj", ".tfw", ".pgw", ".jgw", ".wld", ".hdr", ".md", ".db")


def resample(
    context: Context,
    files: options.Files,
    factor: Annotated[str, Option(metavar="F", help="How many times finer: one number, or Y,X.")] = "2",
    aperture: Aperture = False,
    band: options.Band = None,
    variable: options.Variable = None,
    output: PixelsPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Interpolate images by any factor, with a texture model."""
    import numpy as np

    from jaxtex import carma
    from jaxtex.cli.carma_tables import print_resampled
    from jaxtex.cli.files import run_on_files

    factors: Any = one_or_two("--factor", factor)

    def measure(image: Any) -> Any:
        result = carma.resample(image, factors, aperture=aperture, progress=image.ndim > 2)
        if output and output.suffix.lower() == ".png" and image.dtype in (np.uint8, np.uint16):
            # Other types are stretched over the range of a PNG, which would change the grey levels.
            result["resampled"] = result.resampled.round().clip(0, np.iinfo(image.dtype).max).astype(image.dtype)
        return result

    run_on_files(
        context,
        files,
        measure,
        print_resampled,
        band=band,
        variable=variable,
        output=output,
        plot=plot,
        as_json=as_json,
        suffixes=_PIXEL_SUFFIXES,
    )
    remind_to_save(output, plot, as_json)


def classify(
    context: Context,
    examples: Examples,
    files: Annotated[list[Path] | None, Argument(metavar="FILE", readable=False, help="Images to label.")] = None,
    step: Step = None,
    example_step: ExampleStep = None,
    order: Order = None,
    aperture: Camera = None,
    save: Annotated[Path | None, Option(metavar="JSON", help="Save the classifier, for --examples.")] = None,
    band: options.Band = None,
    variable: options.Variable = None,
    output: options.ResultPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Label images by their texture, at any resolution."""
    if not files and save is None:
        raise InputError("Name the images to label, or a file for --save.")
    options.dependent_options("images to label", bool(files), step=step, output=output, plot=plot)

    from jaxtex.carma import classification, classifier_file
    from jaxtex.cli.carma_tables import print_labels
    from jaxtex.cli.files import run_on_files
    from jaxtex.cli.outputs import check_outputs
    from jaxtex.io.saving import DATA_SUFFIXES

    steps, inputs = one_or_two("--step", step), [examples, *_example_files(examples), *(files or ())]
    check_outputs(save, None, inputs=inputs, suffixes=classifier_file.SUFFIXES)
    classifier = _classifier(examples, example_step, order, aperture, band, variable)
    if save is not None:
        classifier.save(save)
        tell(f"wrote {save}")
    if files:
        run_on_files(
            context,
            files,
            lambda image: classification.classify(classifier, image, steps),
            print_labels,
            band=band,
            variable=variable,
            output=output,
            plot=plot,
            as_json=as_json,
            other_inputs=[*inputs, *filter(None, [save])],
            suffixes=DATA_SUFFIXES,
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
    output: PixelsPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Label each pixel by its texture, at any resolution."""
    from jaxtex import carma
    from jaxtex.cli.carma_tables import print_shares
    from jaxtex.cli.files import run_on_files

    steps = one_or_two("--step", step)
    classifier = _classifier(examples, example_step, order, aperture, band, variable)
    run_on_files(
        context,
        files,
        lambda image: carma.segment(image, classifier, step=steps, window=window, progress=image.ndim > 2),
        print_shares,
        band=band,
        variable=variable,
        output=output,
        plot=plot,
        as_json=as_json,
        other_inputs=[examples, *_example_files(examples)],
        suffixes=_PIXEL_SUFFIXES,
    )
    remind_to_save(output, plot, as_json)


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
            raise InputError(f"{folder}: this class has no examples.")
        labels |= dict.fromkeys(entries(folder), folder.name)
    if len(set(labels.values())) < 2:
        raise InputError(f"{path}: it must hold a folder of images for each class, and two classes or more.")
    return labels


def _classifier(
    path: Path, step: str | None, order: str | None, aperture: bool | None, band: int | None, variable: str | None
) -> "Classifier":
    from jaxtex import carma, read_image
    from jaxtex.carma.examples import each_image

    if not path.is_dir():
        classifier = carma.Classifier.load(path)
        options.dependent_options("a folder of examples", False, example_step=step, order=order, aperture=aperture)
        return classifier
    classifier, steps = carma.Classifier(order_from(order or "2,1"), aperture), one_or_two("--example-step", step)
    pairs = [
        (image, label)
        for file, label in _example_files(path).items()
        for image in each_image(read_image(file, band=band, variable=variable))
    ]
    return classifier.fit([image for image, _ in pairs], [label for _, label in pairs], [steps] * len(pairs))
