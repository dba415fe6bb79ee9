"""`jaxtex demo`."""

from pathlib import Path

from jaxtex.cli.options import Json, PlotPath, ResultPath


def command(output: ResultPath = None, plot: PlotPath = Path("jaxtex-demo.png"), as_json: Json = False) -> None:
    """Map c2 over real terrain and draw it."""
    import numpy as np
    from matplotlib import cbook

    from jaxtex import multifractal
    from jaxtex.cli.printing.multifractal_tables import print_table
    from jaxtex.cli.running.outputs import check_outputs, deliver

    check_outputs(output, plot)
    with np.load(str(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as terrain:
        heights = terrain["elevation"]
    result = multifractal.estimate_map(heights, patch=64, stride=8, progress=True)
    deliver(result, heights, "terrain at the Jacksboro fault, Tennessee", output, plot, as_json, print_table)
