"""Real images have no true c2. This counts their sound patches, and asks whether c2 stays put when they are spoilt."""

import os
from pathlib import Path

import numpy as np
import pywt.data
import skimage.data
import xarray as xr
from matplotlib import cbook

import jaxtex
from benchmarks.instruments import HELD_OUT, INSTRUMENTS, MARGIN, through
from benchmarks.reporting import cases, print_header, print_row, run
from jaxtex import multifractal

FILES = (
    *("landsat7.tif", "s1_gcps.tif", "texas_dem.tif", "bom.nc", "rmi.hdf", "ct_abdomen.tif", "mammogram.png"),
    *("surface_metropro.tif", "surface_opd.tif", "surface_spot.tif", "matrix-3.txt"),
)
SIDE = 128 + 2 * MARGIN


def images():
    yield "terrain (matplotlib)", cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    yield "aerial photograph (PyWavelets)", pywt.data.aero()
    yield from ((f"{name} (scikit-image)", getattr(skimage.data, name)()) for name in ("grass", "gravel", "moon"))
    for name in FILES if "JAXTEX_DATA" in os.environ else ():
        image = jaxtex.read_image(Path(os.environ["JAXTEX_DATA"]) / "real" / name).values
        yield name, image[(len(image) // 2,) * (image.ndim - 2)]


def crops(rng):
    """Two from each image, with no gap, and not mostly flat."""
    for _, image in cases(images(), 3):
        windows = np.lib.stride_tricks.sliding_window_view(np.asarray(image, float), (SIDE, SIDE))
        drawn = windows[tuple(rng.integers(windows.shape[:2], size=(60, 2)).T)]
        yield from drawn[np.isfinite(drawn).all((1, 2)) & ((np.diff(drawn) == 0).mean((1, 2)) < 0.5)][:2]


def through_instruments():
    rng = np.random.default_rng(1)
    scenes = list(crops(rng))
    original = multifractal.estimate(through(lambda image, _: image, scenes, rng))
    print(f"{len(scenes)} crops, of which {(original.status == 0).mean():.0%} are sound")
    print(f"median c2 {original.c2.median():.3f}, and median sd {original.c2_sd.median():.3f}")
    print_header(
        "instruments",
        "median shift of c2",
        "sound in both",
        "their median shift",
        "of those, outside the original's interval",
    )
    for name, devices in {"twelve": INSTRUMENTS, "ten held out": HELD_OUT}.items():
        found = xr.concat([multifractal.estimate(through(device, scenes, rng)) for device in devices.values()], "kind")
        shifts, both = abs(found.c2 - original.c2), (found.status == 0) & (original.status == 0)
        outside = ((found.c2 < original.c2_low) | (found.c2 > original.c2_high)).where(both)
        print_row(
            name,
            f"{shifts.median():.3f}",
            f"{both.mean():.0%}",
            f"{shifts.where(both).median():.3f}",
            f"{outside.mean():.1%}",
        )


def sound_patches():
    print_header("image", "patches with an estimate", "sound", "median c2", "median sd")
    for name, image in cases(images()):
        found = multifractal.estimate_map(np.asarray(image, np.float32))
        measured = int(found.c2.notnull().sum())
        sound = f"{(found.status == 0).sum() / measured:.0%}"
        print_row(
            name, f"{measured} of {found.c2.size}", sound, f"{found.c2.median():.3f}", f"{found.c2_sd.median():.3f}"
        )


def despeckled():
    if "JAXTEX_DATA" not in os.environ:
        return
    raw, smooth = (
        multifractal.estimate(np.lib.stride_tricks.sliding_window_view(image, (128, 128))[::128, ::128])
        for image in (
            jaxtex.read_image(Path(os.environ["JAXTEX_DATA"]) / "real" / f"sar_grd{ending}.png").values
            for ending in ("", "_despeckled")
        )
    )
    apart, sound = abs(raw.c2 - smooth.c2) > 2 * np.hypot(raw.c2_sd, smooth.c2_sd), (raw.status | smooth.status) == 0
    print_header("tiles", "sound in both", "of those, over 2 sd apart", "median c2: raw", "despeckled")
    medians = (f"{found.c2.median():.3f} ± {found.c2_sd.median():.3f}" for found in (raw, smooth))
    print_row(apart.size, int(sound.sum()), int((apart & sound).sum()), *medians)


if __name__ == "__main__":
    run(through_instruments, sound_patches, despeckled)
