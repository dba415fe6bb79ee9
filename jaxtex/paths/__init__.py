"""Check paths before the work starts, and write files whole or not at all."""

from jaxtex.paths.guard import guarded
from jaxtex.paths.inputs import PathArgument, file_identities, first_bytes, printable, reading
from jaxtex.paths.locks import exclusive
from jaxtex.paths.outputs import check_output, refuse_input, replacing
from jaxtex.paths.sidecars import sidecars

__all__ = [
    "PathArgument",
    "check_output",
    "exclusive",
    "file_identities",
    "first_bytes",
    "guarded",
    "printable",
    "reading",
    "refuse_input",
    "replacing",
    "sidecars",
]
