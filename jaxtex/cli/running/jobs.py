"""Make a command resumable, and give it a cluster if it asks for one."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import typer

from jaxtex.cli.printing.messages import tell, warn
from jaxtex.cli.running.cache import route_warnings
from jaxtex.engine.checkpoints import UNFINISHED, Checkpoints
from jaxtex.engine.cluster import connect
from jaxtex.io.paths import exclusive
from jaxtex.io.sources import files_behind
from jaxtex.version import __version__

_FREE_TO_CHANGE = ("workers", "scheduler")
_FURTHER_OUTPUTS = ("plot", "statistics")


@contextmanager
def long_job(
    context: typer.Context, destination: Path | None, inputs: Collection[Path]
) -> Iterator[tuple[Checkpoints | None, Any]]:
    """Yield the checkpoints beside `destination` and the dask client. The checkpoints go once the block succeeds.

    Until then, another run that would write the same files is refused.
    """
    outputs = filter(None, [destination, *map(context.params.get, _FURTHER_OUTPUTS)])
    with ExitStack() as stack:
        for output in {Path(output).resolve(): Path(output) for output in outputs}.values():
            stack.enter_context(exclusive(output))
        checkpoints = stack.enter_context(_resumable(context, destination, inputs)) if destination else None
        client = stack.enter_context(connect(context.params.get("workers"), context.params.get("scheduler")))
        if context.params.get("workers") is not None:
            client.run(route_warnings, warn)
        yield checkpoints, client


@contextmanager
def _resumable(context: typer.Context, destination: Path, inputs: Collection[Path]) -> Iterator[Checkpoints]:
    settings = {name: value for name, value in context.params.items() if name not in _FREE_TO_CHANGE}
    folder = destination.with_name(destination.name + UNFINISHED)
    checkpoints = Checkpoints(folder, {"jaxtex_version": __version__, "command": context.info_name, **settings})
    checkpoints.expect_files("inputs", files_behind(inputs))
    if checkpoints.resumed:
        tell(f"resuming from {folder}")
    try:
        yield checkpoints
    except BaseException:
        if checkpoints.has_steps:
            tell(f"The finished parts are in {folder}. The same command resumes from them.")
        else:
            checkpoints.remove()
        raise
    checkpoints.remove()
