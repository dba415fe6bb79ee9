"""A flow: its vorticity with arrows, and its energy spectrum."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import ndimage

from jaxtex.errors import InputError
from jaxtex.flow.dataset import pixel_positions
from jaxtex.plot import panels
from jaxtex.results import item_label, pixel_dims
from jaxtex.status import flag_names

_ARROWS = 26  # along the longer side
_RINGS = 40


def draw(result: xr.Dataset, image: xr.DataArray | None, title: str | None) -> Figure:
    """Of several pairs, the first is drawn."""
    dims, batch = pixel_dims(result), result.status.dims
    if len(dims) != 2 or min(result.sizes[dim] for dim in dims) < 4:
        raise InputError("A picture of a flow needs at least 4 vectors along y and along x.")
    pair = result.isel(dict.fromkeys(batch, 0)).transpose(..., *dims)
    figure, (axes,) = panels.grid(1, 2 + (image is not None), pair.u.shape[0] / pair.u.shape[1])
    if image is not None:
        panels.draw_image(axes[0], image[(0,) * (image.ndim - 2)])
    _draw_vorticity(axes[-2], pair)
    _draw_spectrum(axes[-1], pair)
    if not pair.valid.all():
        colour = axes[-2].images[0].cmap.get_bad()
        figure.legend(handles=[Patch(color=colour, label="not valid")], loc="outside lower center", frameon=False)
    notes = flag_names(int(pair.status))
    if result.status.size > 1:
        notes.insert(0, f"{item_label(result, batch, (0,) * len(batch))}, the first of {result.status.size}")
    figure.suptitle((title or "Flow") + f" ({', '.join(notes)})" * bool(notes), parse_math=False)
    return figure


def energy_spectrum(pair: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """k in radians a pixel, and E(k), whose integral is half the variance of the valid vectors. Both may be empty."""
    valid = pair.valid.values.astype(bool)
    # The window fades out towards borders and gaps, whose edges would spread energy over all k.
    window = np.outer(*(np.hanning(side + 2)[1:-1] for side in valid.shape))
    gaps = ndimage.binary_opening(~valid, np.ones((3, 3)))
    if gaps.any():
        window *= 1 - np.exp(-((ndimage.distance_transform_edt(~gaps) / (0.05 * min(valid.shape))) ** 4))
    if not valid.any() or not window.any():
        return np.empty(0), np.empty(0)
    flow = np.stack([pair.u, pair.v]).astype(float)
    flow -= np.average(flow, axis=(1, 2), weights=window)[:, None, None]
    power = (abs(np.fft.fft2(window * flow)) ** 2).sum(0) / (2 * window.size * np.sum(window**2))
    steps = [abs(np.diff(positions).mean()) for positions in pixel_positions(pair)]
    along_y, along_x = (2 * np.pi * np.fft.fftfreq(side, step) for side, step in zip(valid.shape, steps, strict=True))
    radius = np.hypot(along_y[:, None], along_x)
    edges = np.geomspace(0.99 * max(along_y[1], along_x[1]), np.pi / max(steps), _RINGS + 1)
    count, total, moment = (np.histogram(radius, edges, weights=weights)[0] for weights in (None, power, radius))
    k = moment[count > 0] / count[count > 0]
    return k, 2 * np.pi * k * total[count > 0] / count[count > 0] / (along_y[1] * along_x[1])


def _draw_vorticity(axes: Axes, pair: xr.Dataset) -> None:
    valid = pair.valid.astype(bool)
    panels.draw_raster(axes, pair.vorticity.where(valid), "RdBu_r", [1, 1])
    picture = axes.images[0]
    limit = 1.3 * max(map(abs, picture.get_clim()))
    picture.set_clim(-limit, limit)
    axes.figure.colorbar(picture, ax=axes, extend="both", shrink=0.85, label=pair.vorticity.attrs.get("units"))
    left, right, bottom, top = picture.get_extent()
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
    key = f"an arrow as long as their spacing: {unit:.2g} {pair.u.attrs.get('units', '')}"
    axes.set_xlabel(f"{axes.get_xlabel()}\n{key}", parse_math=False)


def _draw_spectrum(axes: Axes, pair: xr.Dataset) -> None:
    k, energy = energy_spectrum(pair)
    axes.set(title="energy spectrum", xlabel="k (radians a pixel)", ylabel="E(k)")
    if not (energy > 0).any():
        return
    axes.loglog(k, energy, label="measured")
    cut_off = 1 / float(pair.smoothing)
    axes.axvspan(min(cut_off, k[-1]), k[-1], color="0.92", label="damped by the prior")
    resolved = k <= max(cut_off, k[0])
    axes.loglog(k, 2 * np.max((energy * k ** (5 / 3))[resolved]) * k ** (-5 / 3), ":", color="grey", label="$k^{-5/3}$")
    axes.set_ylim(bottom=max(energy.min(), 1e-9 * energy.max()))
    axes.legend(frameon=False, fontsize="small", loc="lower left")
