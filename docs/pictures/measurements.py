"""Plots of the long tables that the benchmarks print. Each is kept as it was printed, in tables/."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

_METHODS = {"auto": "C0", "hankel": "C1", "regression": "C7"}


def _rows(name: str) -> list[dict[str, str]]:
    lines = (Path(__file__).parent / "tables" / f"{name}.txt").read_text(encoding="utf-8").splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|"))
    return [dict(zip(header, row, strict=True)) for row in rows]


def multifractal_accuracy() -> Figure:
    """From `python -m benchmarks.multifractal.accuracy`, without its pooled rows."""
    rows = [row for row in _rows("multifractal-accuracy") if not row["process"].startswith("**")]
    figure = Figure((10, 4), layout="constrained")
    panels = error, coverage = figure.subplots(1, 2)
    sides = sorted({int(row["N"]) for row in rows})
    for place, (method, colour) in enumerate(_METHODS.items()):
        x = [sides.index(int(row["N"])) + 0.2 * (place - 1) for row in rows]
        numbers = np.array([re.findall(r"[\d.]+", row[method]) for row in rows], float)
        for axes, values in zip(panels, numbers.T, strict=True):
            axes.plot(x, values, "o", color=colour, alpha=0.6, markersize=5, label=method)
            axes.set_xticks(range(len(sides)), map(str, sides))
    ticks = (0.002, 0.005, 0.01, 0.02, 0.05)
    error.set(yscale="log", xlabel="side of the image, pixels", ylabel="RMSE of c2", title="Error: lower is better")
    error.set_yticks(ticks, map(str, ticks))
    error.minorticks_off()
    error.legend(title="a dot for each process", loc="lower left")
    coverage.axhline(95, color="k", linewidth=0.8, zorder=0)
    coverage.set(xlabel="side of the image, pixels", ylabel="per cent", title="How often the 95% interval holds")
    return figure


def resampling() -> Figure:
    """From `python -m benchmarks.carma.applications resample`."""
    figure, rows = Figure((10, 3.6), layout="constrained"), _rows("resampling")
    kinds = {"step": "CARMA textures", "decimated": "photographs, decimated", "averaged": "photographs, area-averaged"}
    for axes, (word, title) in zip(figure.subplots(1, 3, sharex=True), kinds.items(), strict=True):
        chosen = {name: row for row in rows if word in (name := row["dB over the cubic spline"])}
        names = [name.replace("experiment", "exp.") if word == "step" else name.split(",")[0] for name in chosen]
        axes.barh(names, [float(row["jaxtex"]) for row in chosen.values()], label="jaxtex")
        if word == "averaged":
            axes.plot([float(row["Lanczos"]) for row in chosen.values()], names, "o", color="C1", label="Lanczos")
            axes.legend()
        axes.axvline(0, color="k", linewidth=0.8)
        axes.set(title=title, xlabel="dB over the cubic spline", ylim=(len(names) - 0.4, -0.6))
    return figure
