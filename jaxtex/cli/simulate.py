"""`jaxtex simulate`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from jaxtex.cli.options import Json, PlotPath, Seed
from jaxtex.errors import InputError

app = typer.Typer(help="Write a test image with known parameters.", no_args_is_help=True)


def _multifractal_command(process: str) -> Callable[..., None]:
    def command(
        size: Annotated[int, Option(help="Pixels a side.")] = 512,
        c2: Annotated[float, Option("--c2", help="Multifractality, between -1 and 0.")] = -0.04,
        hurst: Annotated[float, Option(help="Hurst exponent, between 0 and 1.")] = 0.72,
        seed: Seed = 0,
        output: Annotated[
            Path | None, Option("--output", "-o", metavar="OUT", help=f".tif, .npy or .png.  [default: {process}.tif]")
        ] = None,
        plot: PlotPath = None,
        as_json: Json = False,
    ) -> None:
        from jaxtex import arguments, multifractal
        from jaxtex.cli.outputs import check_outputs, write_data, write_figure
        from jaxtex.io.saving import IMAGE_SUFFIXES

        path = output or Path(f"{process}.tif")
        if output is None and path.exists():
            raise InputError(f"{path} exists. Name a file with -o, which may be this one.")
        check_outputs(path, plot, suffixes=IMAGE_SUFFIXES)
        side = arguments.whole_number("--size", size, minimum=2)
        image = multifractal.simulate(side, c2, hurst=hurst, process=process, seed=seed)
        write_data(image, path)
        description = f"{process}, {size} × {size} pixels, c2 = {c2:g}, H = {hurst:g}, seed {seed}"
        if plot is not None:
            from jaxtex.plot.figures import show_image

            write_figure(show_image(image, description), plot)
        record = {"file": str(path), "process": process, "size": size, "c2": c2, "hurst": hurst, "seed": seed}
        print(json.dumps(record) if as_json else f"{path}: {description}")

    return command


app.command("mrw", help="A multifractal random walk.")(_multifractal_command("mrw"))
app.command("cascade", help="A log-normal cascade.")(_multifractal_command("cascade"))
