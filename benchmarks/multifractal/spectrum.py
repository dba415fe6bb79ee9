"""Coverage of the spectrum's bootstrap intervals, on random walks with c2 = −0.04 and H = 0.72."""

from benchmarks.multifractal.processes import draw
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import multifractal

TRUTHS = {"c1": 0.76, "c2": -0.04, "c3": 0, "zeta": 1.44, "h": 0.68, "D": 1.92}  # the last three at q = 2


def coverage():
    print_header("N", *(f"{name} = {truth}" for name, truth in TRUTHS.items()))
    for side in cases((128, 256, 512)):
        result = multifractal.spectrum(draw("crops", side, -0.04, many(128), seed=side), q=[2]).sel(q=2)
        cells = []
        for name, truth in TRUTHS.items():
            covered = (result[f"{name}_low"] < truth) & (truth < result[f"{name}_high"])
            cells.append(f"{result[name].mean():.3f} ± {result[name].std():.3f} ({covered.mean():.0%})")
        print_row(side, *cells)


if __name__ == "__main__":
    run(coverage)
