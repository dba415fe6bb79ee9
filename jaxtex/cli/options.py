"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

ResultPath = Annotated[Path | None, Option("--output", "-o", metavar="OUT", help="Save the result as NetCDF (.nc).")]
PlotPath = Annotated[Path | None, Option("--plot", metavar="PNG", help="Draw a picture (.png, .pdf or .svg).")]
Json = Annotated[bool, Option("--json", help="Print one JSON object a line instead of the table.")]
Seed = Annotated[int, Option(help="Seed of the random numbers.")]
