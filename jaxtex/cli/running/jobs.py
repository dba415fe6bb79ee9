"""Make a command resumable, and give it a cluster if it asks for one."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from jaxtex.batch.checkpoints import Checkpoints
from jaxtex.batch.cluster import connect
from jaxtex.cli.printing.messages import tell
from jaxtex.version import __version__

_FREE_TO_CHANGE = ("workers", "scheduler")


@contextmanager
def long_job(
    context: typer.Context, destination: Path | None, inputs: Collection[Path]
) -> Iterator[tuple[Checkpoints | None, Any]]:
    """Yield the checkpoints beside `destination` and the dask client. The checkpoints go once the block succeeds."""
    checkpoints = None
    if destination is not None:
        settings = {name: value for name, value in context.params.items() if name not in _FREE_TO_CHANGE}
        folder = destination.with_name(f"{destination.name}.unfinished")
        checkpoints = Checkpoints(folder, {"jaxtex_version": __version__, "command": context.info_name, **settings})
        checkpoints.expect_files("inputs", inputs)
        if checkpoints.resumed:
            tell(f"resuming from {folder}")
    try:
        with connect(context.params.get("workers"), context.params.get("scheduler")) as client:
            yield checkpoints, client
    except BaseException:
        if checkpoints is not None and checkpoints.folder.exists():
            tell(f"The finished parts are in {checkpoints.folder}. The same command resumes from them.")
        raise
    if checkpoints is not None:
        checkpoints.remove()
