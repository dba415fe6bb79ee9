"""A flow: its vorticity with arrows, its speed, and its energy spectrum."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtex.data.results import item_label, pixel_dims
from jaxtex.data.status import Status, flag_names
from jaxtex.errors import InputError
from jaxtex.flow.runs.spectrum import SMALLEST_SIDE, energy_spectrum
from jaxtex.plot import flow_panels, flow_statistics, panels

_ARROWS = 26  # along the longer side
_WHY_EMPTY = {
    Status.MISSING: "nearly all pixels are masked or missing",
    Status.FLAT: "a frame is blank",
    Status.UNMATCHED: "the frames do not match.\nThey are unrelated, wrongly paired,\nor too far apart",
    Status.STILL_PATTERN: "a still pattern hides the motion.\nSubtract the background",
}


def draw(result: xr.Dataset, image: xr.DataArray | None, title: str | None) -> Figure:
    """Of several pairs, the first is drawn."""
    dims, batch = pixel_dims(result), result.status.dims
    if len(dims) != 2 or min(result.sizes[dim] for dim in dims) < SMALLEST_SIDE:
        raise InputError(f"A picture of a flow needs at least {SMALLEST_SIDE} vectors along y and along x.")
    pair = result.isel(dict.fromkeys(batch, 0)).transpose(..., *dims)
    if "uu" in pair:
        return flow_statistics.draw(pair, title)
    figure, grid = flow_panels.grid(*((1, 3) if image is None else (2, 2)), pair.u.shape)
    *_, vorticity, speed, spectrum = grid.ravel()
    if image is not None:
        panels.draw_image(grid[0, 0], image[(0,) * (image.ndim - 2)])
    valid = pair.valid.astype(bool)
    if valid.any():
        _draw_vorticity(vorticity, pair, valid)
        flow_panels.draw_field(speed, np.hypot(pair.u, pair.v).where(valid), "speed", pair.u.attrs.get("units"))
        (k, energy), size = energy_spectrum(pair), pair.attrs.get("pixel_size", 1)
        flow_panels.draw_spectra(spectrum, k / size, {"measured": energy * size}, pair)
        if not valid.all():
            flow_panels.add_legend(figure, speed, "not valid")
    else:
        causes = (text for flag, text in _WHY_EMPTY.items() if flag & int(pair.status))
        flow_panels.explain(
            [vorticity, speed, spectrum], f"No vector is valid:\n{next(causes, 'no tracer shows the motion')}."
        )
    notes = flag_names(int(pair.status))
    if result.status.size > 1:
        notes.insert(0, f"{item_label(result, batch, (0,) * len(batch))}, the first of {result.status.size}")
    flow_panels.add_title(figure, (title or "Flow") + f" ({', '.join(notes)})" * bool(notes))
    return figure


def _draw_vorticity(axes: Axes, pair: xr.Dataset, valid: xr.DataArray) -> None:
    flow_panels.draw_field(axes, pair.vorticity.where(valid), "", pair.vorticity.attrs.get("units"), signed=True)
    left, right, bottom, top = axes.images[0].get_extent()
    axes.set_title(f"vorticity (red: {'clockwise' if axes.get_ylim()[1] == top else 'anticlockwise'})")
    step = -(-max(valid.shape) // _ARROWS)
    rows, columns = (np.arange(min(step, side) // 2, side, step) for side in valid.shape)
    u, v = (pair[name].where(valid).values[np.ix_(rows, columns)] for name in "uv")
    if not np.nan_to_num(np.hypot(u, v)).any():
        return
    along_x, along_y = (right - left) / valid.shape[1], (bottom - top) / valid.shape[0]
    unit = np.nanpercentile(np.hypot(u, v), 85) or np.nanmax(np.hypot(u, v))  # an arrow that reaches the next one
    x, y = left + (columns + 0.5) * along_x, top + (rows + 0.5) * along_y
    axes.quiver(x, y, u * along_x, v * along_y, angles="xy", scale_units="xy", scale=unit / step, pivot="middle")
    key = f"arrows that touch: {unit:.2g} {flow_panels.typeset(pair.u.attrs.get('units'))}"
    axes.set_xlabel(f"{axes.get_xlabel()}\n{key}", parse_math=False)
