"""Pictures of an fBm estimate, of its draws and of a restoration."""

import xarray as xr
from matplotlib.figure import Figure

from jaxtex.plot.restoration import draw_restorations
from jaxtex.plot.roughness import draw_roughness


def draw(result: xr.Dataset, image: xr.DataArray | None, title: str | None) -> Figure:
    figure, note = draw_restorations(result) if "restored" in result else draw_roughness(result, image)
    if title or note:
        figure.suptitle(" ".join(filter(None, [title, note])), parse_math=False)
    return figure
