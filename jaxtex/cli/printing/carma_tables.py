"""The tables that the commands of the carma family print."""

from itertools import product

import numpy as np
import xarray as xr

from jaxtex.carma.aliasing import axis_aliases
from jaxtex.carma.dataset import KINDS
from jaxtex.carma.model import AXES, Model
from jaxtex.cli.carma_options import step_text
from jaxtex.cli.printing.messages import printable
from jaxtex.cli.printing.tables import p_text, print_aligned, print_items
from jaxtex.data.results import is_map, summarise_draws
from jaxtex.data.status import UNUSABLE, flag_names


def roots_text(roots: np.ndarray) -> str:
    upper = [f"{root.real:.4g}" + f"±{root.imag:.5g}i" * bool(root.imag) for root in roots if root.imag >= 0]
    return ", ".join(upper) or "none"


def print_fit(result: xr.Dataset, name: str) -> None:
    summary = summarise_draws(result)
    attrs = summary.attrs
    subject = f"{summary.status.size} patches of {_size(summary)}" if is_map(summary) else f"{_size(summary)} pixels"
    print(f"{name}: {subject}, {step_text(attrs)}, likelihood {attrs['likelihood']}{', aperture' * attrs['aperture']}")
    levels = [level for level in ("intensity", "nugget") if level in summary]
    if summary.status.ndim == 0:
        _print_model(summary, levels)
        return
    columns = {}
    for axis, kind in product(AXES, KINDS):
        for slot in range(summary.sizes[kind]):
            root = summary.sel({"axis": axis, kind: slot}, drop=True)
            if (root[f"{kind}_imag"] >= 0).any():  # the lower half of a pair says nothing new
                columns[f"{axis} {kind} {slot}"] = root[f"{kind}_real"]
            if (root[f"{kind}_imag"] > 0).any():
                columns[f"{axis} {kind} {slot} ±i"] = root[f"{kind}_imag"]
    flat = summary.drop_dims(["axis", *KINDS]).assign({title: values.variable for title, values in columns.items()})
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
    print(f"{name}: {_size(result)} pixels, {step_text(result.attrs)}")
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


def _size(result: xr.Dataset) -> str:
    return "{} × {}".format(*result.attrs["image_shape"])


def _print_model(summary: xr.Dataset, levels: list[str]) -> None:
    rows = [["", "real", "sd", "imaginary", "sd"]]
    for axis in AXES:
        for kind in KINDS:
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
        model = Model.from_result(summary.assign(intensity=1.0))
        for axis, own, step in zip(AXES, (model.y, model.x), summary.attrs["step"], strict=True):
            for alias, _ in axis_aliases(own, float(step)):
                print(
                    f"fits equally well along {axis}: poles {roots_text(alias.poles)}; zeros {roots_text(alias.zeros)}"
                )
    flags = ",".join(flag_names(int(summary.status))) or "ok"
    whiteness = p_text(summary.p_value.item(), sentence=True)
    print(f"log-likelihood {summary.log_likelihood:.1f}, whiteness p {whiteness}, status {flags}")
