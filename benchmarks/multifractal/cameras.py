"""c2 and c1 of known textures, as instruments deliver them."""

import numpy as np
import xarray as xr

from benchmarks.instruments import CAMERAS, reprojected
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import multifractal

TRUTHS = (0, -0.04, -0.08)
IMAGES_FOR_EACH_C2 = {64: 64, 128: 32, 256: 16, 512: 8}


def scores(result, truth):
    """RMSE × 1000, then the shares that mislead, that are flagged, and that raise a false alarm."""
    sound, missed = result.status == 0, ~((result.c2_low <= truth) & (truth <= result.c2_high))
    alarms = (sound & (result.p_value < 0.05)).where(truth == 0)
    shares = ((sound & missed).mean(), (~sound).mean(), alarms.mean())
    return f"{1000 * np.sqrt(((result.c2 - truth) ** 2).mean()):.1f}", *(f"{share:.1%}" for share in shares)


def cameras():
    print_header("N", "camera", "RMSE × 1000", "misleading", "flagged", "false alarms", "the same four for hankel")
    for side, count in cases(IMAGES_FOR_EACH_C2.items()):
        walks = np.concatenate(
            [multifractal.simulate((many(count), side, side), c2, seed=side + n) for n, c2 in enumerate(TRUTHS)]
        )
        truth, rng, found = xr.DataArray(np.repeat(TRUTHS, many(count)), dims="image"), np.random.default_rng(side), []
        for name, camera in CAMERAS.items():
            images = np.array([camera(walk, rng) for walk in walks], np.float32)
            found.append([multifractal.estimate(images, method=method) for method in ("auto", "hankel")])
            print_row(side, name, *scores(found[-1][0], truth), ", ".join(scores(found[-1][1], truth)))
        auto, hankel = (xr.concat(each, "camera") for each in zip(*found, strict=True))
        print_row(side, "**all**", *scores(auto, truth), ", ".join(scores(hankel, truth)))


def reprojection():
    print_header("fBm, turned by", "mean c2", "sound patches", "of which p < 0.05")
    scene = multifractal.simulate(512, 0)
    for degrees in cases((2, 0, 0.5, 7, 30)):
        result = multifractal.estimate_map(reprojected(scene, degrees).astype(np.float32))
        sound = result.status.values == 0
        print_row(f"{degrees}°", f"{result.c2.mean():.4f}", sound.sum(), (result.p_value.values[sound] < 0.05).sum())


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
    run(cameras, reprojection, regularity)
