"""The tables that `jaxtex multifractal` prints."""

import numpy as np
import xarray as xr

from jaxtex.cli.printing.tables import band_text, print_aligned, print_items, print_rows
from jaxtex.data.results import is_map, summarise_draws

_C2 = (("c2", "{c2:.4f}"), ("sd", "{c2_sd:.4f}"), ("95% interval of c2", "[{c2_low:.4f}, {c2_high:.4f}]"))
_CAMERA = (
    ("wavelengths", "{wavelength_short_pixels:.3g} to {wavelength_long_pixels:.3g}"),
    ("noise", "{noise:.2g}"),
    ("blur", "{blur:.2f}"),
)
_SPECTRUM_COLUMNS = tuple(
    (f"{name} [95% interval]", f"{{{name}:.4f}} [{{{name}_low:.4f}}, {{{name}_high:.4f}}]")
    for name in ("c1", "c2", "c3")
)


def print_table(result: xr.Dataset, name: str) -> None:
    summary = summarise_draws(result)
    attrs = summary.attrs
    size = "{} × {}".format(*attrs["image_shape"])
    subject = f"{summary.status.size} patches of {size}" if is_map(summary) else f"{size} pixels"
    method = attrs["method"] + ", pooled" * ("pool_strength" in attrs)
    scales = ", scales {} to {}".format(*attrs["scales"]) if "wavelength_short" in attrs else ""
    print(f"{name}: {subject}, method {method}{scales}")
    shared = _print_band(summary)
    if "zeta" in summary:
        _print_spectrum(summary)
        return
    columns = [("c1", "{c1:.3f} ± {c1_sd:.3f}" if "c1_sd" in summary else "{c1:.4f}"), *_C2]
    columns += [("p (c2 = 0)", "{p_value}")] * ("p_value" in summary)
    spread = ["c1", "c2", "c2_sd"]
    if not shared:
        columns, spread = [*columns, *_CAMERA], [*spread, "wavelength_short_pixels", "noise", "blur"]
    print_rows(summary, columns, spread)
    if np.size(attrs.get("by_band_c2", ())) > 1:
        _print_by_band(summary)


def _print_band(summary: xr.Dataset) -> bool:
    """The wavelengths and the camera, if all items share them."""
    attrs = summary.attrs
    if "wavelength_short" in attrs:
        print(_band_text(attrs, attrs["wavelength_units"]))
    if "noise" not in summary:
        return True
    names = ["noise", "blur", *(f"wavelength_{end}{unit}" for end in ("short", "long") for unit in ("", "_pixels"))]
    rows = np.stack([summary[name].values.ravel() for name in names], -1)
    rows = rows[np.isfinite(rows).all(-1)]
    if not len(rows) or (rows != rows[0]).any():
        return False
    found = dict(zip(names, rows[0], strict=True))
    units = summary.noise.attrs["units"]
    noise = f"{found['noise']:.2g}" + f" {units}" * (units != "1")
    print(
        f"{_band_text(found, summary.wavelength_short.attrs['units'])}; noise {noise}, blur {found['blur']:.2f} pixels"
    )
    return True


def _band_text(found: dict, units: str) -> str:
    text = "wavelengths {wavelength_short_pixels:.3g} to {wavelength_long_pixels:.3g} pixels".format_map(found)
    if units == "pixel":
        return text
    return f"{text} ({band_text(found['wavelength_short'], found['wavelength_long'], units)})"


def _print_by_band(summary: xr.Dataset) -> None:
    print("c2 from band to band:")
    rows = [["wavelengths (pixels)", "c2", "sd", ""]]
    for short, long, c2, sd in zip(
        *(summary.attrs[f"by_band_{key}"] for key in ("short", "long", "c2", "c2_sd")), strict=True
    ):
        used = np.isclose(short, summary.wavelength_short_pixels.item())
        rows.append([f"{short:.3g} to {long:.3g}", f"{c2:.4f}", f"{sd:.4f}", "used" * bool(used)])
    print_aligned(rows)


def _print_spectrum(summary: xr.Dataset) -> None:
    print_items(summary, _SPECTRUM_COLUMNS, spread_of=("c1", "c2", "c3"))
    if summary.status.size == 1:
        whole = summary.squeeze().sel(q=summary.q % 1 == 0)
        rows = [[key, *(f"{value:.3f}" for value in whole[key].values)] for key in ("zeta", "h", "D")]
        print_aligned([["q", *(f"{q:g}" for q in whole.q.values)], *rows])
