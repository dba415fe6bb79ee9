"""What the `jaxtex simulate` commands share."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxtex.errors import InputError

Size = Annotated[int, Option(help="Pixels a side.")]
ImagePath = Annotated[
    Path | None,
    Option("--output", "-o", metavar="OUT", help=".tif, .npy or .png.  [default: the command's name, .tif]"),
]


def write_simulation(
    draw: Callable[[int], Any],
    settings: Mapping[str, Any],
    description: str,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Write the image `draw(size)`. `settings` has the `process`, `size` and `seed`; `description` tells the rest."""
    from jaxtex.cli.running.outputs import check_outputs, write_data, write_figure
    from jaxtex.data import arguments
    from jaxtex.io.paths import exclusive
    from jaxtex.io.saving import IMAGE_SUFFIXES

    path = output or Path(f"{settings['process']}.tif")
    if output is None and path.exists():
        raise InputError(f"{path} exists. Name a file with -o, which may be this one.")
    check_outputs(path, plot, suffixes=IMAGE_SUFFIXES)
    with exclusive(path):
        image = draw(arguments.whole_number("--size", settings["size"], minimum=2))
        write_data(image, path)
    caption = "{process}, {size} × {size} pixels, {0}, seed {seed}".format(description, **settings)
    if plot is not None:
        from jaxtex.plot.figures import show_image

        write_figure(show_image(image, caption), plot)
    print(json.dumps({"file": str(path), **settings}) if as_json else f"{path}: {caption}")
