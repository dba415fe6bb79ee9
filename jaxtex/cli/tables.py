"""Results as text: a short table for people, JSON lines for programs."""

import json
import string
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data.results import is_map, is_p_value, item_label, pixel_dims, summarise_draws
from jaxtex.data.status import UNUSABLE, count_flags, flag_names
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
    return ends if units == "1" else f"{ends} {_short_units(units)}"


def _short_units(units: str) -> str:
    return {"1": "", "pixel": "pixels", "degree": "degrees", "metre": "m"}.get(units, printable(units))


def _size(result: xr.Dataset) -> str:
    return "{} × {}".format(*result.attrs["image_shape"])


def _subject(summary: xr.Dataset) -> str:
    return f"{summary.status.size} patches of {_size(summary)}" if is_map(summary) else f"{_size(summary)} pixels"


def _flags(status: Any) -> str:
    return ",".join(flag_names(status)) or "ok"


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
        columns = [*columns, *diagnostics, ("divergences", "{divergences:d}"), ("evaluations", "{evaluations:,}")]
    dims = summary.status.dims
    rows = [["", *(title for title, _ in columns), "status"]]
    for index in np.ndindex(summary.status.shape):
        item = {
            str(name): value.values[()] for name, value in summary.isel(dict(zip(dims, index, strict=True))).items()
        }
        cells = [_filled(template, item) for _, template in columns]
        rows.append([item_label(summary, dims, index), *cells, _flags(item["status"])])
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
        print(f"{int(result.evaluations.sum()):,} evaluations by {result.attrs['sampler']}")


def print_aligned(rows: Sequence[Sequence[str]]) -> None:
    # Plain text: a rich table would cut numbers short in a narrow terminal.
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


# multifractal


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


def print_c2(result: xr.Dataset, name: str) -> None:
    summary = summarise_draws(result)
    attrs = summary.attrs
    method = attrs["method"] + ", pooled" * ("pool_strength" in attrs)
    scales = ", scales {} to {}".format(*attrs["scales"]) if "wavelength_short" in attrs else ""
    print(f"{name}: {_subject(summary)}, method {method}{scales}")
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
    rows = [["wavelengths (pixels)", "c2", "sd"]]
    for short, long, c2, sd in zip(
        *(summary.attrs[f"by_band_{key}"] for key in ("short", "long", "c2", "c2_sd")), strict=True
    ):
        rows.append([f"{short:.3g} to {long:.3g}", f"{c2:.4f}", f"{sd:.4f}"])
    print_aligned(rows)


def _print_spectrum(summary: xr.Dataset) -> None:
    print_items(summary, _SPECTRUM_COLUMNS, spread_of=("c1", "c2", "c3"))
    if summary.status.size == 1:
        whole = summary.squeeze().sel(q=summary.q % 1 == 0)
        rows = [[key, *(f"{value:.3f}" for value in whole[key].values)] for key in ("zeta", "h", "D")]
        print_aligned([["q", *(f"{q:g}" for q in whole.q.values)], *rows])


# roughness and restore


# The variable, its title, and the formats of its value and of its error.
_QUANTITIES = (
    ("hurst", "H", ".3f", ".3f"),
    ("fractal_dimension", "fractal dimension", ".3f", ".3f"),
    ("amplitude", "amplitude", ".4g", ".2g"),
    ("noise", "noise", ".3g", ".2g"),
    ("blur", "blur", ".2f", ".2f"),
    ("anisotropy", "anisotropy", ".2f", ".2f"),
    ("anisotropy_direction", "direction", ".0f", ".0f"),
)


def print_roughness(result: xr.Dataset, name: str) -> None:

    summary = summarise_draws(result)
    print(f"{name}: {_subject(summary)}")
    if summary.status.ndim == 0:
        _print_one_surface(summary)
        return
    shown = [quantity for quantity in _QUANTITIES if quantity[0] in summary]
    columns = [
        (_titled(title, summary[key]), f"{{{key}:{style}}} ± {{{key}_sd:{error_style}}}")
        for key, title, style, error_style in shown
    ]
    columns.append(
        (_titled("wavelengths", summary.wavelength_short), "{wavelength_short:.3g} to {wavelength_long:.4g}")
    )
    spread_of = ["hurst", "hurst_sd", *(key for key, *_ in shown[1:-1]), "wavelength_short", "wavelength_long"]
    print_rows(summary, columns, spread_of)
    if ((summary.hurst < 0) | (summary.hurst > 1)).any():
        print("Where H is outside 0 to 1, the fractal dimension stays at its limit of 3 or 2.")


def _print_one_surface(summary: xr.Dataset) -> None:

    values = {str(key): array.item() for key, array in summary.data_vars.items()}
    lines = {
        title: f"{values[key]:{style}} ± {values[f'{key}_sd']:{error_style}} {_units(summary[key])}"
        for key, title, style, error_style in _QUANTITIES
        if key in values
    }
    if not 0 <= values["hurst"] <= 1:
        lines["fractal dimension"] = f"{values['fractal_dimension']:g}, its limit: H is outside 0 to 1"
    if values["blur"] == 0 < values["blur_sd"]:
        lines["blur"] = f"none found (under {2 * values['blur_sd']:.2f} pixels)"
    if values["anisotropy"] - 1 <= 2 * values["anisotropy_sd"]:
        lines["direction"] = "none found"
    lines["wavelengths"] = "{wavelength_short_pixels:.3g} to {wavelength_long_pixels:.3g} pixels".format_map(values)
    if (units := summary.wavelength_short.attrs["units"]) != "pixel":
        lines["wavelengths"] += f", or {band_text(values['wavelength_short'], values['wavelength_long'], units)}"
    if "r_hat" in values:
        text = "R-hat {r_hat:.3f}, bulk ESS {ess_bulk:.0f}, tail ESS {ess_tail:.0f}, {divergences} divergences"
        lines["chains"] = f"{text}, {{evaluations:,}} evaluations".format_map(values)
    lines["status"] = _flags(values["status"])
    for title, text in lines.items():
        print(f"  {title:<19}{text}".rstrip())


def _units(values: xr.DataArray) -> str:

    return _short_units(str(values.attrs["units"]))


def _titled(title: str, values: xr.DataArray) -> str:
    return f"{title} ({units})" if (units := _units(values)) else title


_RESTORATION_COLUMNS = (
    ("H", "{hurst:.3f} ± {hurst_sd:.3f}"),
    ("amplitude", "{amplitude:.4g} ± {amplitude_sd:.2g}"),
    ("noise", "{noise:.4g} ± {noise_sd:.2g}"),
)


def print_restoration(result: xr.Dataset, name: str) -> None:
    if "filled" in result:  # its pixels may not be in memory
        filled = int(result.filled.sum())
    else:
        filled = int((~np.isfinite(result.observed.values) & np.isfinite(result.restored.values)).sum())
    print(f"{name}: {_size(result)} pixels" + f", {filled} filled" * bool(filled))
    print_items(result.drop_dims(pixel_dims(result)), _RESTORATION_COLUMNS, spread_of=("hurst", "amplitude", "noise"))
    if "outside" in result and (left := int(result.outside.sum())):
        print(
            f"{left} missing pixels were left: they reach the border through one another, so they are no holes. "
            "--fill all fills them, and with --noise 0 it keeps the valid pixels."
        )


# carma, resample, classify and segment


_AXES, _ROOTS = ("y", "x"), ("pole", "zero")


def roots_text(roots: np.ndarray) -> str:
    upper = [f"{root.real:.4g}" + f"±{root.imag:.5g}i" * bool(root.imag) for root in roots if root.imag >= 0]
    return ", ".join(upper) or "none"


def print_poles(result: xr.Dataset, name: str) -> None:
    summary = summarise_draws(result)
    attrs = summary.attrs
    likelihood = attrs["likelihood"] + ", aperture" * attrs["aperture"]
    print(f"{name}: {_subject(summary)}, {_step_text(attrs)}, likelihood {likelihood}")
    levels = [level for level in ("intensity", "nugget") if level in summary]
    if summary.status.ndim == 0:
        _print_model(summary, levels)
        return
    columns = {}
    for axis, kind in product(_AXES, _ROOTS):
        for slot in range(summary.sizes[kind]):
            root = summary.sel({"axis": axis, kind: slot}, drop=True)
            if (root[f"{kind}_imag"] >= 0).any():  # the lower half of a pair says nothing new
                columns[f"{axis} {kind} {slot}"] = root[f"{kind}_real"]
            if (root[f"{kind}_imag"] > 0).any():
                columns[f"{axis} {kind} {slot} ±i"] = root[f"{kind}_imag"]
    flat = summary.drop_dims(["axis", *_ROOTS]).assign({title: values.variable for title, values in columns.items()})
    print_items(flat, [(title, f"{{{title}:.4g}}") for title in (*columns, *levels)], spread_of=(*columns, *levels))


def print_resampled(result: xr.Dataset, name: str) -> None:
    print("{}: {} pixels to {} × {}".format(name, _size(result), *result.resampled.shape[-2:]))
    columns = (("poles", "{poles}"), ("zeros", "{zeros}"), ("model's share", "{model_share:g}"))
    gain = "held-out gain over the spline", "{held_out_gain:+.2f} dB"
    print_items(result.drop_vars("resampled"), (*columns, gain), spread_of=("poles", "zeros", "held_out_gain"))


def print_labels(result: xr.Dataset, name: str) -> None:
    """A line for each image, since the files are often many."""
    for index in np.ndindex(result.status.shape):
        label, status = str(result.label.values[index]), int(result.status.values[index])
        verdict = ",".join(flag_names(status))
        if not status & UNUSABLE:
            best = result.probability.values[index].max()
            evidence = f"{printable(label)} (probability {'over 0.99' if best > 0.99 else f'{best:.2f}'})"
            verdict = f"{verdict}; the nearest class is {printable(label)}" if status else evidence
        print(f"{name}{list(index) or ''}: {verdict}")


def print_shares(result: xr.Dataset, name: str) -> None:
    print(f"{name}: {_size(result)} pixels, {_step_text(result.attrs)}")
    labels = result.label.values
    rows = [["label", "texture", "pixels", "mean agreement", "unfamiliar"]]
    for index, texture in [*enumerate(result.texture.values), *[(-1, "none")] * bool((labels < 0).any())]:
        own = labels == index
        agreement, unfamiliarity = (result[variable].values[own] for variable in ("agreement", "unfamiliarity"))
        rows.append(
            [
                str(index),
                printable(str(texture)),
                f"{own.mean():.1%}",
                f"{agreement.mean():.2f}" if np.isfinite(agreement).any() else "",
                f"{np.mean(unfamiliarity > 1):.0%}" if np.isfinite(unfamiliarity).any() else "",
            ]
        )
    print_aligned(rows)


def _print_model(summary: xr.Dataset, levels: list[str]) -> None:
    rows = [["", "real", "sd", "imaginary", "sd"]]
    for axis in _AXES:
        for kind in _ROOTS:
            names = [f"{kind}_{part}{ending}" for part in ("real", "imag") for ending in ("", "_sd")]
            for real, real_sd, imaginary, imaginary_sd in zip(
                *(summary[name].sel(axis=axis).values for name in names), strict=True
            ):
                if imaginary >= 0:
                    paired = [f"±{imaginary:.4g}", f"{imaginary_sd:.2g}"] if imaginary else ["", ""]
                    rows.append([f"{axis} {kind}", f"{real:.4g}", f"{real_sd:.2g}", *paired])
                elif "r_hat" in summary and imaginary > -2 * imaginary_sd:  # real in many of the draws
                    rows.append([f"{axis} {kind}", f"{real:.4g}", f"{real_sd:.2g}", "", ""])
    rows += [
        [level, f"{summary[level].item():.4g}", f"{summary[f'{level}_sd'].item():.2g}", "", ""] for level in levels
    ]
    print_aligned(rows)
    if "r_hat" in summary:
        print_items(summary, (), ())
        return
    if summary.alias_imag.notnull().any():
        from jaxtex.carma.aliasing import axis_aliases
        from jaxtex.carma.model import Model

        model = Model.from_result(summary.assign(intensity=1.0))
        for axis, own, step in zip(_AXES, (model.y, model.x), summary.attrs["step"], strict=True):
            for alias, _ in axis_aliases(own, float(step)):
                print(
                    f"fits equally well along {axis}: poles {roots_text(alias.poles)}; zeros {roots_text(alias.zeros)}"
                )
    flags = _flags(summary.status)
    whiteness = p_text(summary.p_value.item(), sentence=True)
    print(f"log-likelihood {summary.log_likelihood:.1f}, whiteness p {whiteness}, status {flags}")


def _step_text(attrs: Any) -> str:
    y, x = attrs["step"]
    return f"step {y:g}{f' × {x:g}' * bool(x != y)} {attrs.get('step_units', '')}".strip()
