"""The simulated fields against theory, and the three forms of the penalty against each other."""

import jax
import numpy as np

from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import fbm

SIDE = 256
DOWN, ALONG = 2 * np.pi * np.fft.fftfreq(SIDE)[:, None], 2 * np.pi * np.fft.fftfreq(SIDE)


def slope_error(fields, hurst, periodic):
    radius = np.hypot(DOWN, ALONG)
    window = 1 if periodic else np.outer(np.hanning(SIDE), np.hanning(SIDE)) ** 2
    power = (abs(np.fft.fft2(fields * window)) ** 2).reshape(-1, SIDE, SIDE).mean(0)
    inside = (radius > 0.25) & (radius < 3)
    return f"{np.polyfit(np.log(radius[inside]), np.log(power[inside]), 1)[0] + 2 * hurst + 2:+.4f}"


def simulation():
    print_header("H", "periodic", "slope error, scalar", "slope error, flow", "divergence over vorticity")
    for hurst in cases((0, 1 / 3, 0.8, 2)):
        for periodic in (True, False):
            fields, flows = (fbm.simulate((8, SIDE, SIDE), hurst, vector=kind, periodic=periodic) for kind in (0, 1))
            u, v = np.fft.fft2(flows[0])
            divergence = np.linalg.norm(ALONG * u + DOWN * v) / np.linalg.norm(ALONG * v - DOWN * u)
            slopes = (slope_error(each, hurst, periodic) for each in (fields, flows))
            print_row(f"{hurst:.2f}", periodic, *slopes, f"{divergence:.0e}" if periodic else "")


def structure_functions():
    print_header("H", "periodic", "2H + 1", *(f"lag {lag}" for lag in (4, 16, 32)))
    for hurst in (1 / 3, 0.5, 0.8):
        for periodic in (True, False):
            flows = fbm.simulate((many(100), SIDE, SIDE), hurst, vector=True, periodic=periodic, amplitude=1)
            ratios = []
            for lag in (4, 16, 32):
                along, down = (
                    np.mean((turned[..., lag:] - turned[..., :-lag]) ** 2, (0, 2, 3)) for turned in (flows, flows.mT)
                )
                ratios.append(f"{(along[1] + down[0]) / (along[0] + down[1]):.2f}")
            print_row(f"{hurst:.2f}", periodic, f"{2 * hurst + 1:.2f}", *ratios)


def penalties():
    jax.config.update("jax_enable_x64", True)
    print_header("H", "field", "spectral", "spatial")
    for hurst in cases((1 / 3, 1, 2)):
        for vector in (False, True):
            field, errors = fbm.simulate(SIDE, hurst, vector=vector), []
            for form in ("spectral", "spatial"):
                options = {"hurst": hurst, "form": form, "vector": vector}
                value = fbm.penalty(fbm.analyse(field, **options), **options)
                errors.append(f"{abs(value / fbm.penalty(field, hurst, vector=vector) - 1):.0e}")
            print_row(f"{hurst:.2f}", "flow" if vector else "scalar", *errors)


if __name__ == "__main__":
    run(simulation, structure_functions, penalties)
