"""Pictures of CARMA results."""

from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from scipy import signal

from jaxtex.carma import kriging
from jaxtex.carma.model import AXES, Axis, Model
from jaxtex.carma.simulation import simulate
from jaxtex.carma.state_space import log_unit_ratio
from jaxtex.data.images import as_data_array
from jaxtex.data.results import is_map, item_label, summarise_draws
from jaxtex.data.status import UNUSABLE, Status, flag_names
from jaxtex.plot import panels

_MOST_ROWS = 4
_LONGEST_SIDE = 512  # of the part of an image that stands beside its synthesis
_SEGMENT = 256
_COLOURS = {"y": "C0", "x": "C1"}
_MOST_DRAWS = 500

Row = Callable[[np.ndarray, xr.Dataset, xr.DataArray | None], None]


def draw(result: xr.Dataset, pixels: xr.DataArray | None, title: str | None) -> Figure:
    """A row of panels for each of the first images."""
    row, count, heading = _kind_of(result)
    dims = result.status.dims[:-2] if is_map(result) else result.status.dims
    shape = tuple(result.sizes[dim] for dim in dims)
    panels.check_leading_shape(pixels, shape)
    indices = list(np.ndindex(shape))
    figure, grid = panels.grid(min(len(indices), _MOST_ROWS), max(1, count + (pixels is not None)))
    for axes, index in zip(grid, indices, strict=False):
        image = None if pixels is None else pixels[index]
        if image is not None:
            panels.draw_image(axes[0], image[:_LONGEST_SIDE, :_LONGEST_SIDE] if row is _fit else image)
        row(axes, result.isel(dict(zip(dims, index, strict=True))), image)
        if index:
            axes[0].set_ylabel(f"{item_label(result, dims, index)}\n{axes[0].get_ylabel()}", parse_math=False)
    if is_map(result):
        panels.add_flag_legend(figure, result.status.values)
    note = f" (first {_MOST_ROWS} of {len(indices)})" * (len(indices) > _MOST_ROWS)
    figure.suptitle((title or heading) + note, parse_math=False)
    return figure


def _kind_of(result: xr.Dataset) -> tuple[Row, int, str]:
    if "resampled" in result:
        return _resampled, 1, "Resampling"
    if "agreement" in result:
        return _draw_segments, 2 + ("unfamiliarity" in result), "Segmentation"
    if "label" in result:
        return _draw_evidence, _evidence_panels(result), "Classification"
    return (_map, 4, "Slowest pole of each axis") if is_map(result) else (_fit, 3, "Continuous ARMA texture")


def _resampled(axes: np.ndarray, result: xr.Dataset, _: xr.DataArray | None) -> None:
    panels.draw_image(axes[-1], result.resampled)
    axes[-1].set_title("resampled to {} × {}".format(*result.resampled.shape))


def _map(axes: np.ndarray, result: xr.Dataset, image: xr.DataArray | None) -> None:
    slowest = summarise_draws(result).isel(pole=0)
    parts = [(axis, name, word) for axis in AXES for name, word in (("pole_real", "real"), ("pole_imag", "imaginary"))]
    for panel, (axis, name, word) in zip(axes[-4:], parts, strict=True):
        panels.draw_map(panel, slowest.sel(axis=axis), name, "viridis", f"{axis}: {word} part")
        if image is not None:
            panel.set(xlim=axes[0].get_xlim(), ylim=axes[0].get_ylim())


def _fit(axes: np.ndarray, result: xr.Dataset, image: xr.DataArray | None) -> None:
    flags = ", ".join(flag_names(int(result.status)))
    if int(result.status) & UNUSABLE:
        for panel in axes[-3:]:
            panel.set_axis_off()
        axes[-3].set_title(f"no estimate: {flags}")
        return
    one = result.isel(chain=0, draw=-1, missing_dims="ignore")
    model, nugget = Model.from_result(one), float(one.get("nugget", 0))
    steps, aperture = tuple(map(float, result.attrs["step"])), bool(result.attrs["aperture"])
    shape = np.minimum(result.attrs["image_shape"], _LONGEST_SIDE)
    synthesis = simulate(model, shape.tolist(), step=(steps[0], steps[1]), aperture=aperture, nugget=nugget, seed=1)
    panels.draw_image(axes[-3], as_data_array(synthesis))
    axes[-3].set_title("synthesised from the model")
    _draw_roots(axes[-2], result)
    axes[-2].set_title("poles × and zeros ○" + f"\n{flags}" * bool(flags), fontsize="small" if flags else None)
    _draw_spectra(axes[-1], model, steps, aperture, nugget, result.attrs["image_shape"], image)
    axes[-1].set(xlabel=f"frequency ({result.pole_real.attrs.get('units', '')})", title="spectrum along each axis")


def _draw_roots(axes: Axes, result: xr.Dataset) -> None:
    for axis, colour in _COLOURS.items():
        own = result.sel(axis=axis)
        for kind, marker in (("pole", "x"), ("zero", "o")):
            real, imaginary = (own[f"{kind}_{part}"].values.ravel() for part in ("real", "imag"))
            style: dict[str, Any] = {"color": colour, "marker": marker, "fillstyle": "none", "linestyle": ""}
            if "draw" in own.dims:
                axes.plot(real[-_MOST_DRAWS:], imaginary[-_MOST_DRAWS:], markersize=3, alpha=0.3, **style)
                continue
            errors = [np.nan_to_num(2 * own[f"{kind}_{part}_sd"].values, posinf=0) for part in ("imag", "real")]
            axes.errorbar(real, imaginary, *errors, markersize=9 if axis == "y" else 6, elinewidth=0.8, **style)
        axes.plot([], [], color=colour, label=axis)
    axes.axhline(0, color="0.8", zorder=0)
    axes.axvline(0, color="0.8", zorder=0)
    axes.set(xlabel="real part", ylabel="imaginary part", box_aspect=1)
    axes.legend(frameon=False, fontsize="small")


def _draw_spectra(
    axes: Axes,
    model: Model,
    steps: tuple[float, ...],
    aperture: bool,
    nugget: float,
    shape: list[int],
    image: xr.DataArray | None,
) -> None:
    """The mean periodogram of the lines along each axis, and its expectation under the model."""
    covariances = [
        kriging.covariance(
            Axis(axis.poles * step, axis.zeros * step), np.arange(min(length, _SEGMENT)), 1.0 if aperture else None
        )
        for axis, step, length in zip((model.y, model.x), steps, shape, strict=True)
    ]
    intensity = model.intensity * np.exp(log_unit_ratio((model.y.order, model.x.order), steps, np))
    for index, (name, colour) in enumerate(_COLOURS.items()):
        size = len(covariances[index])
        window = signal.get_window("hann", size)
        tapered = covariances[index] * np.correlate(window, window, "full")[size - 1 :] / (window @ window)
        expected = intensity * covariances[1 - index][0] * (2 * np.fft.rfft(tapered).real - tapered[0]) + nugget
        frequencies = 2 * np.pi * np.fft.rfftfreq(size, steps[index])
        if image is not None:
            lines = np.moveaxis(image.values, index, 1)[:: max(1, image.shape[1 - index] // _LONGEST_SIDE)].astype(
                float
            )
            power = signal.welch(lines - lines.mean(), window=window, detrend=False, return_onesided=False)[1].mean(0)
            axes.plot(
                frequencies[1:], power[1 : len(frequencies)], ".", color=colour, alpha=0.5, label=f"{name}, image"
            )
        axes.loglog(frequencies[1:], expected[1:], color=colour, linewidth=1, label=f"{name}, model")
    axes.set(ylabel="power", box_aspect=1)
    axes.legend(frameon=False, fontsize="small")


# Classification and segmentation


_MOST_EXAMPLES = 2
_MOST_BARS = 8


def _evidence_panels(result: xr.Dataset) -> int:
    """Beside the image. A result that was read from a file has no examples, and one of release 0.1 no scores."""
    return _MOST_EXAMPLES * _has_examples(result) + ("probability" in result)


def _draw_evidence(axes: np.ndarray, result: xr.Dataset, image: xr.DataArray | None) -> None:
    label, status = str(result.label.item()), int(result.status)
    if status & UNUSABLE:
        for panel in axes[image is not None :]:
            panel.set_axis_off()
        axes[0].set_title(f"no label: {', '.join(flag_names(status))}")
        return
    if image is not None or "probability" not in result:
        axes[0].set_title("like none of the classes" if status & Status.UNFAMILIAR else label, parse_math=False)
    if "probability" not in result:
        return
    ranked = result.probability.sortby(-result.probability)
    _draw_probabilities(axes[-1], ranked[:_MOST_BARS], float(result.unfamiliarity))
    if _has_examples(result):
        sides = (
            np.multiply(result.attrs["image_shape"], result.attrs["step"])
            if {"image_shape", "step"} <= {*result.attrs}
            else np.inf
        )
        names = ranked.texture.values.tolist()
        shown = [
            _draw_example(panel, name, result.encoding["examples"][name], sides)
            for panel, name in zip(axes[-1 - _MOST_EXAMPLES : -1], names, strict=False)
        ]
        if image is not None and np.isfinite(sides).all() and (share := shown[0] / sides).min() < 0.9:
            corner = (0.5 - share[1] / 2, 0.5 - share[0] / 2)
            outline = Rectangle(corner, share[1], share[0], transform=axes[0].transAxes, fill=False, color="C1")
            axes[0].legend(
                [axes[0].add_patch(outline)],
                ["size of the first example"],
                loc="upper center",
                bbox_to_anchor=(0.5, -0.17),
                frameon=False,
            )


def _draw_segments(axes: np.ndarray, result: xr.Dataset, image: xr.DataArray | None) -> None:
    labels, agreement, *rest = axes[image is not None :]
    count = result.sizes["texture"]
    colours = mpl.colormaps["tab10" if count <= 10 else "tab20"]
    panels.draw_raster(labels, result.label.where(result.label >= 0) % colours.N, colours.name, [1, 1])
    labels.images[0].set(clim=(-0.5, colours.N - 0.5), interpolation="nearest")
    handles = [Patch(color=colours(index % colours.N)) for index in range(count)]
    names = [str(name).replace("$", r"\$") for name in result.texture.values]
    labels.legend(
        handles, names, loc="upper left", bbox_to_anchor=(1, 1), ncols=-(-count // 12), frameon=False, fontsize="small"
    )
    labels.set_title("label")
    _draw_scale(agreement, result.agreement, "viridis", (0, 1), "share of the votes")
    for panel in rest:
        _draw_scale(panel, result.unfamiliarity, "RdBu_r", (0, 2), "unfamiliarity: no match above 1")


def _has_examples(result: xr.Dataset) -> bool:
    examples = result.encoding.get("examples", {})
    return bool(examples) and all(picture is not None for picture in examples.values())


def _draw_example(axes: Axes, name: Any, picture: Any, sides: Any) -> np.ndarray:
    """No more of the ground than the image's `sides` cover. Returns the sides that it shows."""
    rows, columns = np.clip(np.round(sides / np.array(picture.steps)), 1, picture.pixels.shape).astype(int)
    axes.imshow(picture.pixels[:rows, :columns], "gray", vmin=0, vmax=255)
    axes.set(xticks=[], yticks=[], xlabel=f"{rows} × {columns} pixels at step {max(picture.steps):.3g}")
    axes.set_title(f"example of {name}", parse_math=False)
    return np.multiply((rows, columns), picture.steps)


def _draw_probabilities(axes: Axes, ranked: xr.DataArray, unfamiliarity: float) -> None:
    rows = np.arange(len(ranked))
    bars = axes.barh(rows, ranked.values, color="0.6" if unfamiliarity > 1 else "C0")
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.set_yticks(rows, [str(name) for name in ranked.texture.values], parse_math=False)
    axes.set(xlim=(0, 1.2), xticks=[0, 0.5, 1], ylim=(max(len(rows), 4) - 0.4, -0.6), box_aspect=1)
    axes.set_xlabel("probability, if it is one of the classes")
    axes.set_title(
        f"unfamiliarity {unfamiliarity:.2f}: no match above 1" if np.isfinite(unfamiliarity) else "", fontsize="medium"
    )


def _draw_scale(axes: Axes, values: xr.DataArray, colours: str, limits: tuple[float, float], title: str) -> None:
    panels.draw_raster(axes, values, colours, [1, 1])
    axes.images[0].set_clim(*limits)
    axes.figure.colorbar(axes.images[0], ax=axes, shrink=0.85)
    axes.set_title(title)
