import numpy as np
import pytest
import xarray as xr

from jaxtex.plot.panels import colour_limits


@pytest.mark.parametrize(("flagged", "lowest"), [(20, -0.1), (90, -2)])
def test_doubtful_patches_set_the_colours_only_if_they_are_the_most(flagged, lowest):
    c2 = np.concatenate([np.full(flagged, -2.0), np.linspace(-0.1, 0, 100 - flagged)])
    result = xr.Dataset({"c2": ("x", c2), "status": ("x", (c2 < -1) * 256)})
    assert colour_limits(result, "c2")[0] == pytest.approx(lowest, abs=0.01)
