"""c2 and c1 of known textures, as instruments deliver them."""

import numpy as np
import xarray as xr

from benchmarks.instruments import CAMERAS, HELD_OUT, INSTRUMENTS, MARGIN, through
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import multifractal

TRUTHS, STRONG = (0, -0.04, -0.08), (-0.08, -0.15, -0.3)
IMAGES_FOR_EACH_C2 = {64: 64, 128: 32, 256: 16, 512: 8}


def scores(result, truth):
    """RMSE × 1000, then the shares that mislead, that are flagged, and that raise a false alarm."""
    sound, missed = result.status == 0, ~((result.c2_low <= truth) & (truth <= result.c2_high))
    alarms = (sound & (result.p_value < 0.05)).where(truth == 0)
    shares = ((sound & missed).mean(), (~sound).mean(), alarms.mean())
    return f"{1000 * np.sqrt(((result.c2 - truth) ** 2).mean()):.1f}", *(f"{share:.1%}" for share in shares)


def table(devices, sizes, margin):
    print_header("N", "instrument", "RMSE × 1000", "misleading", "flagged", "false alarms", "the same four for hankel")
    for side, count in cases(sizes.items()):
        shape = many(count), side + 2 * margin, side + 2 * margin
        walks = np.concatenate([multifractal.simulate(shape, c2, seed=side + n) for n, c2 in enumerate(TRUTHS)])
        truth, rng, found = xr.DataArray(np.repeat(TRUTHS, many(count)), dims="image"), np.random.default_rng(side), []
        for name, device in devices.items():
            images = through(device, walks, rng) if margin else np.float32([device(walk, rng) for walk in walks])
            found.append([multifractal.estimate(images, method=method) for method in ("auto", "hankel")])
            print_row(side, name, *scores(found[-1][0], truth), ", ".join(scores(found[-1][1], truth)))
        auto, hankel = (xr.concat(each, "camera") for each in zip(*found, strict=True))
        print_row(side, "**all**", *scores(auto, truth), ", ".join(scores(hankel, truth)))


def held_out():
    table(HELD_OUT, {128: 24, 256: 8}, MARGIN)


def instruments():
    table(INSTRUMENTS, {128: 24, 256: 12}, MARGIN)


def cameras():
    table(CAMERAS, IMAGES_FOR_EACH_C2, 0)


def strong():
    print_header("N", *(f"c2 = {c2}" for c2 in STRONG))
    for side, count in cases({64: 256, 128: 64, 256: 16}.items()):
        found = {
            c2: multifractal.estimate(multifractal.simulate((many(count), side, side), c2).astype("f4"))
            for c2 in STRONG
        }
        print_row(
            side,
            *(
                f"{one.c2.mean():.3f} ({((one.c2_low < c2) & (c2 < one.c2_high)).mean():.0%})"
                for c2, one in found.items()
            ),
        )


def point_samples(side, hurst, rng):
    """fBm with all its aliases, from its spectrum folded over 17² squares and the integral beyond them."""
    frequency = np.fft.fftfreq(2 * side)
    folds = np.arange(-8, 9)[:, None, None]
    density = sum(
        ((frequency[:, None] + down) ** 2 + (frequency + folds) ** 2).clip(1e-9) ** (-hurst - 1) for down in folds
    )
    density = density.sum(0) + np.pi * (17 / np.sqrt(np.pi)) ** (-2 * hurst) / hurst
    density[0, 0] = 0
    return np.fft.ifft2(np.fft.fft2(rng.normal(size=density.shape)) * np.sqrt(density)).real[:side, :side]


def regularity():
    print_header("H", "fBm", "map: bias", "±2 sd covers", "separate patches: bias", "±2 sd covers")
    rng = np.random.default_rng(0)
    for hurst in cases((0.1, 0.3, 0.5, 0.7, 0.9)):
        smooth = multifractal.simulate(512, 0, hurst=hurst, seed=1)
        kinds = {
            "band-limited": smooth,
            "with line offsets": smooth + rng.normal(size=(512, 1)),
            "point samples": point_samples(512, hurst, rng),
        }
        for name, scene in kinds.items():
            scene, cells = scene.astype(np.float32), []
            for result in (
                multifractal.estimate_map(scene),
                multifractal.estimate(scene.reshape(8, 64, 8, 64).swapaxes(1, 2)),
            ):
                cells += [
                    f"{result.c1.mean() - hurst:+.3f}",
                    f"{(abs(result.c1 - hurst) < 2 * result.c1_sd).mean():.0%}",
                ]
            print_row(hurst, name, *cells)


if __name__ == "__main__":
    run(held_out, instruments, cameras, strong, regularity)
