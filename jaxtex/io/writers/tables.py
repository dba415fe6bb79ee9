"""Results as rows, written as CSV or JSON."""

import csv
import json
import math
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxtex.data.georeference import ANCHORS, grid_mapping_name
from jaxtex.data.results import pixel_dims, summarise_draws
from jaxtex.data.status import flag_names

TABLE_SUFFIXES = (".csv", ".json")

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_ROWS_AT_ONCE = 2**14


class Table(NamedTuple):
    """Each column runs over rows first, and then over any further dimensions, such as a model's poles."""

    columns: dict[str, np.ndarray]
    labels: dict[str, list[list[Any]]]  # for each column, along each further dimension
    attrs: dict[str, Any]
    axes: dict[str, list[Any]]  # the labels of each further dimension, by its name


def as_table(result: xr.Dataset, file: str | None = None, *, with_pixels: bool = True) -> Table:
    """A row for each image or patch, or for each pixel where the result has values there. Draws are summarised."""
    summary = summarise_draws(result)
    if not with_pixels:
        summary = summary.drop_dims(pixel_dims(result))
    item_dims = summary.status.dims if "status" in summary else tuple(summary.dims)
    sizes = {dim: summary.sizes[dim] for dim in (*item_dims, *pixel_dims(summary))}
    places = [name for name, coord in summary.coords.items() if set(coord.dims) <= set(sizes) and name not in ANCHORS]
    names = dict.fromkeys([*sizes, *places, *summary.data_vars])
    names.pop(grid_mapping_name(summary.coords), None)
    named = {} if file is None or "file" in names else {"file": xr.DataArray(np.array(file))}
    named |= {str(name): summary[name] for name in names}
    labels = {name: [plain(values[dim]) for dim in values.dims if dim not in sizes] for name, values in named.items()}
    attrs = {str(name): plain(value) for name, value in summary.attrs.items()}
    axes = {str(dim): plain(summary[dim]) for dim in summary.dims if dim not in sizes}
    return Table({name: _column(values, sizes) for name, values in named.items()}, labels, attrs, axes)


def records(table: Table) -> Iterator[dict[str, Any]]:
    """Rows as JSON holds them: further dimensions are nested lists, their labels come last, and NaN is None."""
    for row in _rows(list(table.columns.values())):
        yield dict(zip(table.columns, row, strict=True)) | table.axes


def plain(values: Any) -> Any:
    """Python numbers, text and lists, with None for what is not finite."""
    array = np.asarray(values)
    if array.dtype.kind == "f":
        return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore[call-overload]
    if array.dtype.kind == "M":
        return np.datetime_as_string(array, unit="auto").tolist()
    return (array if array.dtype.kind in "biuU" else np.vectorize(_text, otypes=[object])(array)).tolist()


def write_tables(tables: Sequence[Table], path: Path) -> None:
    (_write_csv if path.suffix == ".csv" else _write_json)(tables, path)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _column(values: xr.DataArray, sizes: dict[Hashable, int]) -> np.ndarray:
    further = {dim: size for dim, size in values.sizes.items() if dim not in sizes}
    data = values.variable.set_dims({**sizes, **further}).values.reshape(math.prod(sizes.values()), *further.values())
    return np.array(plain(data)) if data.dtype == object else data


def _rows(columns: Sequence[np.ndarray]) -> Iterator[tuple[Any, ...]]:
    for start in range(0, len(columns[0]) if columns else 0, _ROWS_AT_ONCE):
        yield from zip(*(plain(column[start : start + _ROWS_AT_ONCE]) for column in columns), strict=True)


def _write_json(tables: Sequence[Table], path: Path) -> None:
    shared = {
        name: value
        for name, value in tables[0].attrs.items()
        if all(table.attrs.get(name) == value for table in tables)
    }
    with path.open("w", encoding="utf-8") as file:
        file.write(f'{{"attrs": {json.dumps(shared)},\n"rows": [')
        for number, record in enumerate(record for table in tables for record in records(table)):
            file.write(f"{',' * bool(number)}\n{json.dumps(record, allow_nan=False)}")
        file.write("\n]}\n")


def _write_csv(tables: Sequence[Table], path: Path) -> None:
    flat = [_flat_columns(table) for table in tables]
    header = _merged_header(flat)
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        for columns in flat:
            blank = np.full(len(next(iter(columns.values()), ())), "")
            writer.writerows(map(_as_text, row) for row in _rows([columns.get(name, blank) for name in header]))


def _flat_columns(table: Table) -> dict[str, np.ndarray]:
    """A column for each entry of a further dimension, such as `pole_real_y_0`, and the flags in words."""
    columns = {}
    for name, column in table.columns.items():
        for index in np.ndindex(column.shape[1:]):
            ending = "".join(f"_{values[position]}" for values, position in zip(table.labels[name], index, strict=True))
            columns[name + ending] = column[(slice(None), *index)]
    if "status" in columns and columns["status"].dtype.kind in "iu":
        kinds, kind_of_row = np.unique(columns["status"], return_inverse=True)
        columns["flags"] = np.array([" ".join(flag_names(kind)) for kind in kinds], object)[kind_of_row]
    return columns


def _merged_header(tables: Sequence[dict[str, np.ndarray]]) -> list[str]:
    """A column that only some files have, such as `band`, goes beside the one that it follows there."""
    header: list[str] = []
    for names in dict.fromkeys(map(tuple, tables)):
        for before, name in zip((None, *names), names, strict=False):
            if name not in header:
                header.insert(0 if before is None else header.index(before) + 1, name)
    return header


def _as_text(cell: Any) -> Any:
    """A spreadsheet takes a cell with a leading apostrophe for text, not for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
