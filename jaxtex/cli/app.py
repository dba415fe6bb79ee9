"""Join the commands, and turn errors and warnings into lines on standard error."""

import atexit
import gc
import io
import logging
import os
import re
import sys
from contextlib import redirect_stdout, suppress
from typing import Annotated

import typer

from jaxtex.cli import carma, devices, fbm, flow, multifractal
from jaxtex.cli.cache import keep_compiled_code, route_warnings
from jaxtex.cli.messages import PlainText, is_out_of_memory, out_of_memory, tell, warn
from jaxtex.errors import InputError
from jaxtex.io.paths import NO_ROOM
from jaxtex.version import __version__

_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_LAST_XARRAY_TO_IMPORT_DASK = 2026, 9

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
_simulate.command("fbm")(fbm.simulate)
_simulate.command("flow")(flow.simulate)
app.add_typer(_simulate, name="simulate")
app.command("multifractal")(multifractal.estimate)
app.command()(fbm.roughness)
app.command("carma")(carma.estimate)
for _command in (carma.resample, carma.classify, carma.segment, fbm.restore):
    app.command()(_command)
app.command("flow")(flow.estimate)
app.command()(multifractal.demo)
app.command()(devices.devices)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxtex {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    keep_compiled_code()


def main() -> None:
    """Exit with 0 when done, 2 for bad input or usage, and 1 for anything else."""
    route_warnings(warn)
    logging.lastResort = logging.NullHandler()  # decoders log what they then raise
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ["MPLBACKEND"] = "agg"  # pictures go to files, so no display is needed
    if "xarray" not in sys.modules and "jax" not in sys.modules:  # the process is the command's own
        _start_quickly()
    try:
        with redirect_stdout(PlainText(sys.stdout)):
            try:
                app(_words(sys.argv[1:]), prog_name="jaxtex")
            finally:
                sys.stdout.flush()
    except InputError as error:
        tell(f"error: {error}")
        sys.exit(2)
    except OSError as error:
        _report(error)
        sys.exit(1)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        tell(f"error: {out_of_memory(error=error)}")
        sys.exit(1)


def _words(typed: list[str]) -> list[str]:
    """The command line for Typer. Left to read it, Typer would expand every pattern on Windows, even that of --mask.

    It also knows no option that takes one word or two, as --plane does.
    """
    words: list[str] = []
    for word in typed:
        if re.search(r"\0--plane[\0=]-?\d+\0-?\d+$", "\0".join(["", *words[-2:], word])):
            words[-1] += f",{word}"
        else:
            words.append(os.path.expandvars(os.path.expanduser(word)) if os.name == "nt" else word)  # noqa: PTH111
    return words


def _start_quickly() -> None:
    # Imports make many objects and no garbage, and the last collection frees what the system would free anyway.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    if not any(word.startswith(("--workers", "--scheduler")) for word in sys.argv):
        _hide_dask()


def _hide_dask() -> None:
    """Older releases of xarray import dask, and much of SciPy, only to ask whether an array is one of its.

    Later ones look in `sys.modules` instead, and would take this entry for dask itself.
    """
    from importlib.metadata import version

    if tuple(map(int, version("xarray").split(".")[:2])) <= _LAST_XARRAY_TO_IMPORT_DASK:
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]


def _report(error: OSError) -> None:
    if not isinstance(error, BrokenPipeError):  # whoever read the table has seen enough
        is_bare = type(error) is OSError and error.errno in NO_ROOM
        tell(f"error: {error}" + ". Free some space, or choose another disk." * is_bare)
    try:
        sys.stdout.flush()
    except OSError:  # Python would try once more as it ends, and print a traceback
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
