"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, noun: str, *, visible: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of items just finished."""
    if not visible:
        yield lambda finished: None
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), noun, progress.TimeRemainingColumn())
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(noun, total=total)
        yield lambda finished: bar.advance(task, finished)
