"""A known flow, seen 30° off axis through a lens with 3% distortion, and calibrated from a target.

The camera is a pinhole of its own, and shares no code with the calibration. Places are x + iy in metres, with y up,
and pixels are column + i row.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from benchmarks.reporting import cases, print_header, print_row, run
from jaxtex import flow

SHAPE = (256, 256)


def seen(
    places: np.ndarray, shape: tuple[int, int], tilt: float = 30, turn: float = 10, distortion: float = -0.03
) -> np.ndarray:
    """A pixel is about 1 mm. The distortion is that in the corners."""
    distance, places = 2e-3 * shape[1], np.conj(places * np.exp(1j * np.radians(turn)))
    depth = distance + places.real * np.sin(np.radians(tilt))
    ideal = 1e3 * distance * (places.real * np.cos(np.radians(tilt)) + 1j * places.imag) / depth
    middle = complex(shape[1] - 1, shape[0] - 1) / 2
    return middle + ideal * (1 + distortion * abs(ideal / middle) ** 2)


def target(shape: tuple[int, int], dots: int = 6, error: float = 0.0, **view: float) -> np.ndarray:
    """`(point, 4)`. The dots are found with an `error` of so many pixels along each axis."""
    steps = np.linspace(-0.35e-3, 0.35e-3, dots)
    places = (shape[1] * steps + 1j * shape[0] * steps[:, None]).ravel()
    pixels = seen(places, shape, **view) + error * np.random.default_rng(0).standard_normal(2 * dots**2).view(complex)
    return np.stack([pixels.real, pixels.imag, places.real, places.imag], 1)


def photographed(
    motion: Callable, shape: tuple[int, int], seed: int = 0, noise: float = 0.0, **view: float
) -> list[np.ndarray]:
    random, reach = np.random.default_rng(seed), 0.8 * max(shape)
    places, frames = 1e-3 * random.uniform(-reach, reach, 2 * int(0.2 * reach**2)).view(complex), []
    for half in (-0.5, 0.5):
        pixels = seen(places + half * motion(places), shape, **view)
        down, across = np.arange(shape[0])[:, None] - pixels.imag, np.arange(shape[1])[:, None] - pixels.real
        frames.append(np.exp(-(down**2)) @ np.exp(-(across**2)).T + noise * random.standard_normal(shape))
    return frames


def vortices(places: np.ndarray) -> np.ndarray:
    """Metres a frame: cells of 64 mm on a drift."""
    x, y = 2 * np.pi * places.real / 0.128, 2 * np.pi * places.imag / 0.128
    return 2e-3 - 1e-3j + 2.5e-3 * (np.sin(x) * np.cos(y) - 1j * np.cos(x) * np.sin(y))


def measure(dots: int, error: float = 0.1, **view: float) -> list[str]:
    frames = photographed(vortices, SHAPE, noise=0.01, **view)
    result = flow.estimate(*frames, calibration=target(SHAPE, dots, error, **view), uncertainty=True)
    places, valid = (result.x.values + 1j * result.y.values[:, None])[result.valid.values], result.valid.values
    truth, found = vortices(places), (result.u + 1j * result.v).values[valid]
    vorticity = ((vortices(places + 1e-7) - truth).imag - (vortices(places + 1e-7j) - truth).real) / 1e-7

    excess, inner = result.vorticity.values[valid] - vorticity, ndimage.binary_erosion(valid, iterations=8)[valid]

    def share(error: np.ndarray, of: np.ndarray) -> str:
        return f"{np.linalg.norm(error) / np.linalg.norm(of):.2%}"

    return [
        result.attrs["calibration"],
        f"{result.attrs['calibration_residual']:.2f}",
        share(found - truth, truth),
        share(excess, vorticity),
        share(excess[inner], vorticity[inner]),
        f"{excess @ vorticity / (vorticity @ vorticity):+.2%}",
        f"{np.mean(abs((found - truth).real) < 2 * result.u_sd.values[valid]):.0%}",
    ]


def off_axis() -> None:
    print_header(
        "view",
        "map",
        "residual, pixels",
        "rms error of the velocity",
        "of the vorticity",
        "8 pixels from the edge",
        "error of its amplitude",
        "u within 2 `u_sd`",
    )
    square_on = {"error": 0, "tilt": 0, "turn": 0, "distortion": 0}
    for name, dots, view in cases([("off axis", 8, {}), ("off axis", 2, {}), ("square on", 2, square_on)]):
        print_row(name, *measure(dots, **view))


if __name__ == "__main__":
    run(off_axis)
