"""A progress bar on standard error."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Protocol

from jaxtex.data.devices import device_name

_LOG_EVERY = 60  # seconds between lines, where standard error is a log and cannot show a moving bar

_hidden = ContextVar("hidden", default=False)


class Advance(Protocol):
    def __call__(self, finished: int, *, earlier: bool = False) -> None:
        """Count finished items. Those of an `earlier` run do not count towards the rate."""


@contextmanager
def without_bars() -> Iterator[None]:
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


@contextmanager
def progress_bar(total: int, noun: str, *, visible: bool) -> Iterator[Advance]:
    if not visible or _hidden.get():
        yield lambda finished, *, earlier=False: None
        return
    from rich import progress
    from rich.console import Console

    console, device = Console(stderr=True), device_name()
    columns = (progress.BarColumn(20), progress.TextColumn("{task.description}", markup=False))
    done, new = 0, 0
    start = logged = time.monotonic()
    with progress.Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(f"0/{total} {noun} on {device}", total=total)

        def advance(finished: int, *, earlier: bool = False) -> None:
            nonlocal done, new, logged
            done, new, now = done + finished, new + finished * (not earlier), time.monotonic()
            text = f"{done}/{total} {noun} on {device}"
            if new and now > start:
                rate = new / (now - start)
                text += f", {rate:{'.0f' if rate >= 100 else '.2g' if rate < 10 else '.1f'}}/s"
                text += f", {timedelta(seconds=round((total - done) / rate))} left"
            bar.update(task, completed=done, description=text)
            if not console.is_terminal and now - logged > _LOG_EVERY:
                logged = now
                console.print(text, markup=False, highlight=False)

        yield advance
