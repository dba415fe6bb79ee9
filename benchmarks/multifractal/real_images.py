"""Real images have no true c2. This counts their sound patches, and asks whether c2 stays put when they are spoilt."""

import os
from pathlib import Path

import numpy as np
import pywt.data
import skimage.data
from matplotlib import cbook

import jaxtex
from benchmarks.instruments import compressed, reprojected
from benchmarks.reporting import cases, print_header, print_row, run
from jaxtex import multifractal

FILES = (
    *("landsat7.tif", "s1_gcps.tif", "texas_dem.tif", "bom.nc", "rmi.hdf", "ct_abdomen.tif", "mammogram.png"),
    *("surface_metropro.tif", "surface_opd.tif", "surface_spot.tif", "matrix-3.txt"),
)
BAND = (3.2, 12.8)


def images():
    yield "terrain (matplotlib)", cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    yield "aerial photograph (PyWavelets)", pywt.data.aero()
    yield from ((f"{name} (scikit-image)", getattr(skimage.data, name)()) for name in ("grass", "gravel", "moon"))
    for name in FILES if "JAXTEX_DATA" in os.environ else ():
        image = jaxtex.read_image(Path(os.environ["JAXTEX_DATA"]) / "real" / name).values
        yield name, image[(len(image) // 2,) * (image.ndim - 2)]


def spoilt_copies(image, rng):
    known = np.isfinite(image)
    lowest, highest = image[known].min(), image[known].max()
    grey = np.rint(255 * (np.where(known, image, lowest) - lowest) / (highest - lowest))
    yield image + 0.03 * image[known].std() * rng.normal(size=image.shape)
    yield np.where(known, grey, np.nan)
    yield np.where(known, compressed(grey, 90), np.nan)
    yield reprojected(image, 0.5)  # so slight a turn that each patch keeps its ground


def real_images():
    print_header("image", "patches with an estimate", "sound", "noise 3%", "8 bits", "JPEG 90", "turned 0.5°")
    rng, shares = np.random.default_rng(0), []
    for name, image in cases(images()):
        image = np.asarray(image, np.float32)
        chosen, original = (multifractal.estimate_map(image, wavelengths=band) for band in (None, BAND))
        measured = int(chosen.c2.notnull().sum())
        shares.append([int((chosen.status == 0).sum()) / max(measured, 1)])
        for copy in spoilt_copies(image, rng):
            result = multifractal.estimate_map(copy.astype(np.float32), wavelengths=BAND)
            both = ((result.status == 0) & (original.status == 0)).values
            holds = ((result.c2_low <= original.c2) & (original.c2 <= result.c2_high)).values
            shares[-1].append(holds[both].mean() if both.any() else np.nan)
        print_row(name, f"{measured} of {chosen.c2.size}", *(f"{share:.0%}" for share in shares[-1]))
    for name, summary in (("**median**", np.nanmedian), ("**worst**", np.nanmin)):
        print_row(name, "", *(f"{share:.0%}" for share in summary(shares, 0)))


if __name__ == "__main__":
    run(real_images)
