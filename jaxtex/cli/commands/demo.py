"""`jaxtex demo`."""

from pathlib import Path

from jaxtex.cli.commands.multifractal import print_table
from jaxtex.cli.options import Json, PlotPath, ResultPath


def command(output: ResultPath = None, plot: PlotPath = Path("jaxtex-demo.png"), as_json: Json = False) -> None:
    """Map c2 over an aerial photograph and draw it."""
    import pywt.data

    from jaxtex import multifractal
    from jaxtex.cli.running.outputs import check_outputs, deliver

    check_outputs(output, plot)
    photograph = pywt.data.aero()
    result = multifractal.estimate_map(photograph, patch=64, stride=8, progress=True)
    deliver(result, photograph, "aerial photograph (pywt.data.aero)", output, plot, as_json, print_table)
