"""`jaxtex classify`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from jaxtex.cli import options
from jaxtex.cli.carma_options import Step, one_or_two
from jaxtex.cli.examples import Camera, Examples, ExampleStep, Order, classifier_from, example_files
from jaxtex.cli.printing.messages import tell
from jaxtex.errors import InputError


def command(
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
    nodata: options.Nodata = None,
    output: options.ResultPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Label images by their texture, at any resolution."""
    if not files and save is None:
        raise InputError("Name the images to label, or a file for --save.")
    options.dependent_options("images to label", bool(files), step=step, output=output, plot=plot)

    from jaxtex.carma.classes import classifier_file
    from jaxtex.cli.printing.carma_tables import print_labels
    from jaxtex.cli.running.files import run_on_files
    from jaxtex.cli.running.outputs import check_outputs

    steps, inputs = one_or_two("--step", step), [examples, *example_files(examples), *(files or ())]
    check_outputs(save, None, inputs=inputs, suffixes=classifier_file.SUFFIXES)
    classifier = classifier_from(examples, example_step, order, aperture, band=band, variable=variable, nodata=nodata)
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
