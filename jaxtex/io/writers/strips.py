"""Write a result that is computed as it is indexed, and may be larger than memory, some rows at a time."""

import xarray as xr

from jaxtex.data.masking import is_in_memory

_ROWS = 256  # the height of a GeoTIFF's tiles


def is_deferred(variable: xr.Variable) -> bool:
    """Whether a field of floats is neither in memory nor in dask, which streams by itself."""
    return variable.ndim >= 2 and variable.dtype.kind == "f" and variable.chunks is None and not is_in_memory(variable)


def strips(height: int) -> list[slice]:
    return [slice(top, min(top + _ROWS, height)) for top in range(0, height, _ROWS)]
