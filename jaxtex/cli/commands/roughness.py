"""`jaxtex roughness`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from jaxtex.cli import options
from jaxtex.cli.areas import Areas

if TYPE_CHECKING:
    import xarray as xr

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


def command(
    context: Context,
    files: options.Files,
    patch: options.Patch = None,
    stride: options.Stride = None,
    mask: options.Mask = None,
    regions: options.Regions = None,
    wavelengths: options.Wavelengths = None,
    noise: Annotated[float | None, Option(help="Standard deviation of the noise.  [default: estimated]")] = None,
    blur: Annotated[float | None, Option(help="Gaussian blur in pixels; 0 for none.  [default: estimated]")] = None,
    psf: Annotated[Path | None, Option(metavar="FILE", help="The point-spread function of a known blur.")] = None,
    band: options.Band = None,
    variable: options.Variable = None,
    nodata: options.Nodata = None,
    nuts: options.Nuts = False,
    chains: options.Chains = None,
    draws: options.Draws = None,
    warmup: options.Warmup = None,
    seed: options.SamplerSeed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    output: options.ResultPath = None,
    plot: options.PlotPath = None,
    as_json: options.Json = False,
) -> None:
    """Measure or map the Hurst exponent H and the fractal dimension."""
    sampler = options.dependent_options("--nuts", nuts, chains=chains, draws=draws, warmup=warmup, seed=seed)
    options.dependent_options("--patch", patch is not None, stride=stride)

    from jaxtex import fbm, read_image
    from jaxtex.cli.running.files import run_on_files

    areas = Areas.of(files, mask, regions, patch)
    settings: dict[str, Any] = {"patch": patch, "stride": stride, "wavelengths": wavelengths, **sampler}
    settings |= {"noise": noise, "blur": blur, "psf": None if psf is None else read_image(psf)}

    def measure(image: "xr.DataArray") -> "xr.Dataset":
        verb: Any = fbm.sample if nuts else fbm.estimate
        many = patch is not None or regions is not None or image.ndim > 2
        return verb(image, progress=many, **areas.keywords(image), **settings)

    run_on_files(context, files, measure, print_table, other_inputs=[*areas.inputs, *([psf] if psf else [])])


def print_table(result: "xr.Dataset", name: str) -> None:
    from jaxtex.cli.printing.tables import print_rows
    from jaxtex.data.results import is_map, summarise_draws

    summary = summarise_draws(result)
    size = "{} × {}".format(*summary.attrs["image_shape"])
    print(f"{name}: " + (f"{summary.status.size} patches of {size}" if is_map(summary) else f"{size} pixels"))
    if summary.status.ndim == 0:
        _print_one(summary)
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


def _print_one(summary: "xr.Dataset") -> None:
    from jaxtex.cli.printing.tables import band_text
    from jaxtex.data.status import flag_names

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
        lines["chains"] = text.format_map(values)
    lines["status"] = ",".join(flag_names(values["status"])) or "ok"
    for title, text in lines.items():
        print(f"  {title:<19}{text}".rstrip())


def _units(values: "xr.DataArray") -> str:
    from jaxtex.cli.printing.tables import short_units

    return short_units(str(values.attrs["units"]))


def _titled(title: str, values: "xr.DataArray") -> str:
    return f"{title} ({units})" if (units := _units(values)) else title
