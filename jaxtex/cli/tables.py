"""Results as text: a short table for people, JSON lines for programs."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.results import is_map, item_label, summarise_draws
from jaxtex.status import count_flags, flag_names

_MOST_ROWS = 24
_DIAGNOSTICS = (("r_hat", "R-hat", ".3f"), ("ess_bulk", "bulk ESS", ".0f"), ("ess_tail", "tail ESS", ".0f"))


def print_json(result: xr.Dataset, name: str) -> None:
    """One line for each image or patch, with its coordinates. NaN becomes null."""
    summary = summarise_draws(result)
    columns = {
        str(key): summary[key].variable.set_dims(summary.status.sizes).values.ravel()
        for key in (*summary.status.dims, *summary.data_vars)
    }
    for row in zip(*columns.values(), strict=True):
        record = {key: _json_value(value) for key, value in zip(columns, row, strict=True)}
        print(json.dumps({"file": name, **record}, allow_nan=False, default=str))


def print_table(result: xr.Dataset, name: str) -> None:
    summary = summarise_draws(result)
    attrs = summary.attrs
    size = "{} × {}".format(*attrs["image_shape"])
    subject = f"{summary.status.size} patches of {size}" if is_map(summary) else f"{size} pixels"
    print(f"{name}: {subject}, method {attrs['method']}, scales {attrs['scales'][0]} to {attrs['scales'][1]}")
    if is_map(summary) or summary.status.size > _MOST_ROWS:
        _print_distribution(summary)
    else:
        _print_items(summary)


def _print_items(result: xr.Dataset) -> None:
    dims, sampled = result.status.dims, "r_hat" in result
    diagnostics = [*_DIAGNOSTICS, ("divergences", "divergences", "d")] if sampled else []
    rows = [["", "c1", "c2", "sd", "95% interval of c2", *(title for _, title, _ in diagnostics), "status"]]
    for index in np.ndindex(result.status.shape):
        item = {name: variable.values[index] for name, variable in result.data_vars.items()}
        rows.append(
            [
                item_label(result, dims, index),
                *(f"{item[name]:.4f}" for name in ("c1", "c2", "c2_sd")),
                f"[{item['c2_low']:.4f}, {item['c2_high']:.4f}]",
                *(format(item[name], style) for name, _, style in diagnostics),
                ",".join(flag_names(int(item["status"]))) or "ok",
            ]
        )
    _print_aligned(rows)


def _print_distribution(result: xr.Dataset) -> None:
    status, measured = result.status.values, np.isfinite(result.c2.values)
    rows = [["", "5%", "median", "95%"]]
    for name in ("c1", "c2", "c2_sd"):
        rows.append([name, *(f"{value:.4f}" for value in np.percentile(result[name].values[measured], [5, 50, 95]))])
    _print_aligned(rows)
    flags = "".join(f", {count} {flag_names(flag)[0]}" for flag, count in count_flags(status).items())
    print(f"status: {np.count_nonzero(status == 0)} ok{flags}")
    if "r_hat" in result:
        worst = [
            f"{title} {(np.nanmax if name == 'r_hat' else np.nanmin)(result[name].values):{style}}"
            for name, title, style in _DIAGNOSTICS
        ]
        print(f"worst {', '.join(worst)}; {int(result.divergences.sum())} divergences")


def _print_aligned(rows: Sequence[Sequence[str]]) -> None:
    # Plain text: a rich table would cut numbers short in a narrow terminal.
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def _json_value(value: Any) -> Any:
    plain = value.item() if isinstance(value, np.number) else value
    return None if isinstance(plain, float) and not math.isfinite(plain) else plain
