"""Coverage of the spectrum's bootstrap intervals, on random walks with c2 = −0.04 and H = 0.72."""

import warnings

import jaxtex
from benchmarks.multifractal_processes import draw
from benchmarks.reporting import print_header, print_row
from jaxtex import multifractal

TRUTHS = {"c1": 0.76, "c2": -0.04, "c3": 0, "zeta": 1.44, "h": 0.68, "D": 1.92}  # the last three at q = 2

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxtex.StatusWarning)
    print_header("N", *(f"{name} = {truth}" for name, truth in TRUTHS.items()))
    for side in (128, 256, 512):
        result = multifractal.spectrum(draw("crops", side, -0.04, 128, seed=side), q=[2]).sel(q=2)
        cells = []
        for name, truth in TRUTHS.items():
            covered = (result[f"{name}_low"] < truth) & (truth < result[f"{name}_high"])
            cells.append(f"{result[name].mean():.3f} ± {result[name].std():.3f} ({covered.mean():.0%})")
        print_row(side, *cells)
