"""Import the libraries of an extra, and keep what libraries say about sound files from the user."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from jaxtex.errors import InputError
from jaxtex.io.gdal import WARNING_FILTERS


def from_extra(package: str, extra: str, kind: str) -> Any:
    try:
        return import_module(package)
    except ImportError as error:
        raise InputError(f"reading {kind} needs the {extra} extra: pip install 'jaxtex[{extra}]'.") from error


@contextmanager
def without_warnings(*packages: str) -> Iterator[None]:
    """Their warnings concern metadata that does not touch the pixels, such as a date of the wrong form."""
    with WARNING_FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="|".join((*packages, r"jaxtex\.io\.readers")))
        yield


@contextmanager
def captured_log(name: str) -> Iterator[list[str]]:
    """Yield a list that gathers what a library logs in this thread, which would otherwise be printed."""
    messages, thread = [], threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger(name)
    logger.addFilter(keep)
    try:
        yield messages
    finally:
        logger.removeFilter(keep)
