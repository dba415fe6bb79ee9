"""Check paths before the work starts, and write files whole or not at all."""

from jaxtex.io.paths.guard import guarded
from jaxtex.io.paths.inputs import (
    PLACEHOLDER,
    PathArgument,
    file_identities,
    first_bytes,
    named_after,
    printable,
    reading,
)
from jaxtex.io.paths.locks import exclusive
from jaxtex.io.paths.outputs import check_output, refuse_input, replacing
from jaxtex.io.paths.sidecars import sidecars, world_files

__all__ = [
    "PLACEHOLDER",
    "PathArgument",
    "check_output",
    "exclusive",
    "file_identities",
    "first_bytes",
    "guarded",
    "named_after",
    "printable",
    "reading",
    "refuse_input",
    "replacing",
    "sidecars",
    "world_files",
]
