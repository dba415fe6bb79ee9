"""Join the commands, and turn errors and warnings into lines on standard error."""

import io
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from jaxtex.cli.commands import carma, classify, demo, devices, flow, multifractal, resample, restore, segment
from jaxtex.cli.printing.messages import tell
from jaxtex.errors import InputError
from jaxtex.version import __version__

app = typer.Typer(
    help="Measure texture and motion in scientific images, with error bars.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_simulate = typer.Typer(help="Write a test image with known parameters.", no_args_is_help=True)
_simulate.command("mrw", help="A multifractal random walk.")(multifractal.simulator("mrw"))
_simulate.command("cascade", help="A log-normal cascade.")(multifractal.simulator("cascade"))
_simulate.command("log-poisson", help="A log-Poisson cascade.")(multifractal.simulator("log-poisson"))
_simulate.command("carma")(carma.simulate)
_simulate.command("fbm")(restore.simulate)
_simulate.command("flow")(flow.simulate)
app.add_typer(_simulate, name="simulate")
for _module in (multifractal, carma, resample, classify, segment, restore, flow, demo, devices):
    app.command(_module.__name__.rpartition(".")[2])(_module.command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxtex {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    _keep_compiled_code()


def main() -> None:
    """Exit with 0 when done, 2 for bad input or usage, and 1 for anything else."""
    warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
    logging.lastResort = logging.NullHandler()  # decoders log what they then raise
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ["MPLBACKEND"] = "agg"  # pictures go to files, so no display is needed
    try:
        app(prog_name="jaxtex")
    except (InputError, OSError, MemoryError) as error:
        tell(f"error: {str(error) or 'out of memory'}")
        sys.exit(2 if isinstance(error, InputError) else 1)


def _keep_compiled_code() -> None:
    """Turn on JAX's cache on disk, which spares later runs the compilation. JAX reads these when it is imported."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtex"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # no home to write in: slower, and otherwise the same
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
