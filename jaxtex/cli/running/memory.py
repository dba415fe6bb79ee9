"""Tell running out of memory from other errors."""

import re

# XLA raises no MemoryError, and the type of its error differs between calls and releases.
_XLA_WORDS = re.compile(r"RESOURCE_EXHAUSTED|out of memory|bad_alloc", re.IGNORECASE)


class _OutOfMemoryError(MemoryError):
    """It says what to do already."""


def is_out_of_memory(error: BaseException) -> bool:
    from_xla = isinstance(error, RuntimeError) or type(error) is ValueError
    return isinstance(error, MemoryError) or (from_xla and bool(_XLA_WORDS.search(str(error))))


def out_of_memory(subject: object = None, error: BaseException | None = None) -> MemoryError:
    """The error to report for `subject`, such as a file."""
    if isinstance(error, _OutOfMemoryError):
        return error
    advice = "Use a smaller image or patch, fewer draws or workers, or a machine with more memory."
    return _OutOfMemoryError(f"{f'{subject}: ' if subject else ''}out of memory. {advice}")
