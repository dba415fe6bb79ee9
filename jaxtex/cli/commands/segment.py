"""`jaxtex segment`."""

from typing import Annotated

from typer import Context, Option

from jaxtex.cli import options
from jaxtex.cli.carma_options import PIXEL_SUFFIXES, PixelsPath, Step, one_or_two
from jaxtex.cli.examples import Camera, Examples, ExampleStep, Order, classifier_from, example_files


def command(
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
    output: PixelsPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Label each pixel by its texture, at any resolution."""
    from jaxtex import carma
    from jaxtex.cli.printing.carma_tables import print_shares
    from jaxtex.cli.running.files import run_on_files

    steps = one_or_two("--step", step)
    classifier = classifier_from(examples, example_step, order, aperture, band=band, variable=variable, nodata=nodata)
    run_on_files(
        context,
        files,
        lambda image: carma.segment(image, classifier, step=steps, window=window, progress=image.ndim > 2),
        print_shares,
        other_inputs=[examples, *example_files(examples)],
        suffixes=PIXEL_SUFFIXES,
        makes_pixels=True,
    )
