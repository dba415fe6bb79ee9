"""Results as text: a short table for people, JSON lines for programs."""

import json
import string
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.results import is_map, is_p_value, item_label
from jaxtex.data.status import count_flags, flag_names
from jaxtex.io.paths import printable
from jaxtex.io.writers.tables import as_table, records

# Takes a result and the name of the file that it came from.
TablePrinter = Callable[[xr.Dataset, str], None]

_MOST_ROWS = 24
_KILOMETRES_A_DEGREE = 111.1
_PLAIN_SIZES = (1e-3, 1e6)  # beyond them four decimals show too little, or too much
_SMALLEST_P = 1e-15  # no approximation of a distribution's tail holds further out
_DIAGNOSTICS = (("r_hat", "R-hat", ".3f"), ("ess_bulk", "bulk ESS", ".0f"), ("ess_tail", "tail ESS", ".0f"))


def p_text(p: Any, *, sentence: bool = False) -> str:
    """A p-value, never as 0: "0.031" or "<1e-15" in a table, and "= 0.031" or "< 1e-15" in a sentence."""
    relation, number = ("<", f"{_SMALLEST_P:g}") if p < _SMALLEST_P else ("=", f"{float(p):.2g}")
    return f"{relation} {number}" if sentence else relation.strip("=") + number


def band_text(short: float, long: float, units: str) -> str:
    """Wavelengths in the units of the coordinates. Degrees say little, so their length on the ground is added."""
    ends = " to ".join(_length(end) for end in (short, long))
    if units == "degree":
        kilometres = " to ".join(f"{_KILOMETRES_A_DEGREE * end:.3g}" for end in (short, long))
        return f"{ends} degrees of latitude, about {kilometres} km"
    return ends if units == "1" else f"{ends} {short_units(units)}"


def short_units(units: str) -> str:
    return {"1": "", "pixel": "pixels", "degree": "degrees", "metre": "m"}.get(units, printable(units))


def _length(value: float) -> str:
    return f"{float(f'{value:.4g}'):g}"  # four digits, but 12800 for 1.28e+04


def print_json(result: xr.Dataset, name: str) -> None:
    """One line for each image or patch, with its coordinates. Values for each pixel are left to files."""
    for record in records(as_table(result, name, with_pixels=False)):
        print(json.dumps(record, allow_nan=False))


def print_items(summary: xr.Dataset, columns: Sequence[tuple[str, str]], spread_of: Sequence[str]) -> None:
    """A row for each item, or the percentiles of the variables `spread_of` when the items are many.

    A column is a title and a template over the item's variables, such as `("sd", "{c2_sd:.4f}")`. A p-value
    is printed by `p_text`, whatever its template says.
    """
    if is_map(summary) or summary.status.size > _MOST_ROWS:
        _print_distribution(summary, spread_of)
        return
    if "r_hat" in summary:
        diagnostics = [(title, f"{{{name}:{style}}}") for name, title, style in _DIAGNOSTICS]
        columns = [*columns, *diagnostics, ("divergences", "{divergences:d}")]
    dims = summary.status.dims
    rows = [["", *(title for title, _ in columns), "status"]]
    for index in np.ndindex(summary.status.shape):
        item = {
            str(name): value.values[()] for name, value in summary.isel(dict(zip(dims, index, strict=True))).items()
        }
        cells = [_filled(template, item) for _, template in columns]
        rows.append([item_label(summary, dims, index), *cells, ",".join(flag_names(int(item["status"]))) or "ok"])
    print_aligned(rows)


def print_rows(summary: xr.Dataset, columns: Sequence[tuple[str, str]], spread_of: Sequence[str]) -> None:
    """`print_items`, with the name and the area of each region if the result has regions."""
    if "region" in summary.dims:
        columns = [(f"area ({printable(summary.area.attrs['units'])})", "{area:.6g}"), *columns]
        summary = summary.reset_coords("area")
        if "region_name" in summary.coords:
            summary = summary.assign(
                shown_name=("region", [printable(str(name)) for name in summary.region_name.values])
            )
            columns = [("name", "{shown_name}"), *columns]
    print_items(summary, columns, spread_of)


def _filled(template: str, item: Mapping[str, Any]) -> str:
    return "".join(
        text + ("" if name is None else _number(name, item[name], style or ""))
        for text, name, style, _ in string.Formatter().parse(template)
    )


def _number(name: str, value: Any, style: str) -> str:
    return p_text(value) if is_p_value(name) else format(value, style)


def _print_distribution(result: xr.Dataset, names: Sequence[str]) -> None:
    status = result.status.values
    rows = [["", "5%", "median", "95%"]]
    for name in names:
        values = result[name].values
        if (measured := np.isfinite(values)).any():
            spread = np.percentile(values[measured], [5, 50, 95])
            style = ".4f" if _PLAIN_SIZES[0] <= abs(spread[1]) and abs(spread).max() <= _PLAIN_SIZES[1] else ".4g"
            rows.append([name, *(_number(name, value, style) for value in spread)])
    print_aligned(rows)
    flags = "".join(f", {count} {flag_names(flag)[0]}" for flag, count in count_flags(status).items())
    print(f"status: {np.count_nonzero(status == 0)} ok{flags}")
    if "r_hat" in result:
        worst = [
            f"{title} {(np.nanmax if name == 'r_hat' else np.nanmin)(result[name].values):{style}}"
            for name, title, style in _DIAGNOSTICS
        ]
        print(f"worst {', '.join(worst)}; {int(result.divergences.sum())} divergences")


def print_aligned(rows: Sequence[Sequence[str]]) -> None:
    # Plain text: a rich table would cut numbers short in a narrow terminal.
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
