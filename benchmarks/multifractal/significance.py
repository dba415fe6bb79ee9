"""How often p < 0.05: false alarms on fractional Brownian motion, and power on weak multifractal random walks."""

from benchmarks.reporting import cases, print_header, print_row, run
from jaxtex import multifractal

CASES = ((0, 0.3), (0, 0.72), (-0.005, 0.72), (-0.02, 0.3), (-0.02, 0.72))
IMAGES_WITH_C2_ZERO = {64: 2048, 128: 512, 256: 192}  # and a quarter as many for the power


def significance():
    print_header("N", "method", *(f"c2 = {c2}, H = {hurst}" for c2, hurst in CASES))
    for side, count in cases(IMAGES_WITH_C2_ZERO.items()):
        sets = [
            multifractal.simulate(
                (count // 4 if c2 else count, side, side), c2, hurst=hurst, seed=side + position
            ).astype("f4")
            for position, (c2, hurst) in enumerate(CASES)
        ]
        for method in ("auto", "hankel"):
            print_row(
                side, method, *(f"{(multifractal.estimate(x, method=method).p_value < 0.05).mean():.1%}" for x in sets)
            )


if __name__ == "__main__":
    run(significance)
