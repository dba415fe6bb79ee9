"""Open an HDF5 file and find its arrays, also those that it keeps in other files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxtex.errors import InputError


def open_hdf5(path: Path) -> Any:
    import h5py

    return h5py.File(path, "r", locking="best-effort")


def contents(group: Any, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Every array by its path, or None for a link to a file that is lost. h5py's own walk follows no link."""
    import h5py

    for name in group:
        link = group.get(name, getlink=True)
        node = None if isinstance(link, h5py.SoftLink) else group.get(name)
        if isinstance(node, h5py.Group) and node not in (*above, group):
            yield from ((f"{name}/{inner}", array) for inner, array in contents(node, (*above, group)))
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            yield name, node
        elif node is None and isinstance(link, h5py.ExternalLink):
            yield f"{name} (in {link.filename}, which is missing)", None


def check_readable(array: Any) -> None:
    """HDF5 reads the lost parts of a virtual array as its fill value, and a missing filter looks like damage."""
    import h5py

    folder = Path(array.file.filename).parent
    for name in {source.file_name for source in array.virtual_sources()} - {"."} if array.is_virtual else ():
        if "%" not in name and not any(
            path.is_file() for path in (folder / name, folder / Path(name).name, Path(name))
        ):
            raise InputError(f"some of its pixels are kept in {name}, which is missing. Put that file back.")
    settings = array.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"its compression (HDF5 filter {code} {text_of(name)[:40]}) is unknown to h5py. Install hdf5plugin and "
                "set HDF5_PLUGIN_PATH to its plugins, or save the file with gzip."
            )


def text_of(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
