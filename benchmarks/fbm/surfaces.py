"""H of measured surfaces and other real images. They are read from $JAXTEX_DATA/real."""

import os
from pathlib import Path

import numpy as np

import jaxtex
from benchmarks.reporting import cases, print_header, print_row, run
from jaxtex import fbm
from jaxtex.data.status import flag_names

FOLDER = Path(os.environ.get("JAXTEX_DATA", "none")) / "real"
SURFACES = ("matrix-3.txt", "surface_metropro.tif", "surface_opd.tif", "surface_spot.tif", "di-2.di")
OTHERS = ("example_ps.tiff", "texas_dem.tif", "landsat7.tif", "mammogram.png", "ct_abdomen.tif", "bom.nc")
SIDE = 256


def middle(name):
    image = jaxtex.read_image(FOLDER / name)
    image = image[(0,) * (image.ndim - 2)]
    return image[tuple(slice((side - SIDE) // 2, (side + SIDE) // 2) for side in image.shape)].astype(float)


def peer(heights, band):
    """From the slope of SurfaceTopography's areal spectrum."""
    from SurfaceTopography import Topography

    surface = Topography(np.nan_to_num(heights, nan=np.nanmean(heights)), heights.shape).detrend("height")
    k, density = surface.power_spectrum_from_area(reliable=False)
    inside = (k >= 2 * np.pi / band[1]) & (k <= 2 * np.pi / band[0]) & (density > 0)
    return -np.polyfit(np.log(k[inside]), np.log(density[inside]), 1)[0] / 2 - 1


def told(result):
    return f"{float(result.hurst):.2f} ± {float(result.hurst_sd):.2f}" + "*" * bool(result.status)


def beside_surface_topography():
    if not FOLDER.is_dir():
        return print("Skipped: set JAXTEX_DATA.")
    print_header("surface", "wavelengths", "SurfaceTopography", "jaxtex", "`blur`", "with `blur=0, noise=0`")
    for name in cases(SURFACES):
        heights = middle(name).values
        for band in ((4, 64), (2, 8)):
            own, plain = (fbm.estimate(heights, wavelengths=band, **more) for more in ({}, {"blur": 0, "noise": 0}))
            print_row(
                name,
                "{} to {}".format(*band),
                f"{peer(heights, band):.2f}",
                told(own),
                f"{float(own.blur):.2f}",
                told(plain),
            )
    return None


def by_default():
    if not FOLDER.is_dir():
        return print("Skipped: set JAXTEX_DATA.")
    print_header("image", "H", "`blur`", "wavelengths", "`anisotropy`", "flags")
    for name in cases(SURFACES + OTHERS):
        result = fbm.estimate(middle(name))
        band = f"{float(result.wavelength_short_pixels):.1f} to {float(result.wavelength_long_pixels):.0f}"
        flags = " ".join(flag_names(int(result.status)))
        print_row(name, told(result), f"{float(result.blur):.2f}", band, f"{float(result.anisotropy):.2f}", flags)
    return None


if __name__ == "__main__":
    run(beside_surface_topography, by_default)
