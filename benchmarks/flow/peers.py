"""Pairs with a known flow, and the other packages that jaxtex is compared with. A flow is (u, v) in pixels, v down.

Each peer has the one setting that did best on the four pairs of Cai et al. (2019).
"""

import contextlib
import os
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

import jaxtex


def known_pairs():
    """Name, both frames and the true flow of each NAME_img1.tif, NAME_img2.tif and NAME_flow.flo in $JAXTEX_DATA/flow.

    Without that variable, one simulated pair stands in.
    """
    if "JAXTEX_DATA" not in os.environ:
        yield "simulated", *unpack(jaxtex.flow.simulate(256))
        return
    for path in sorted(Path(os.environ["JAXTEX_DATA"]).glob("flow/*_flow.flo")):
        name = path.name.removesuffix("_flow.flo")
        first, second = (jaxtex.read_image(path.with_name(f"{name}_img{n}.tif")).values.astype("f4") for n in (1, 2))
        truth = np.fromfile(path, "<f4")[3:].reshape(*first.shape, 2)
        yield name.split("_")[0], first, second, np.moveaxis(truth, -1, 0)


def unpack(pair):
    return pair["first"].values, pair["second"].values, vectors(pair)


def vectors(result):
    return np.stack([result.u, result.v])


def rmse(flow, truth):
    return float(np.sqrt(2 * np.mean((flow - truth) ** 2)))


def openpiv(first, second, windows=(32, 16, 8, 8, 8), overlap=0.75, median=1.0):
    """Multi-pass correlation with symmetric window deformation, smoothed after each pass and splined to the pixels."""
    from openpiv import filters, smoothn, validation, windef

    settings = windef.PIVSettings(
        windowsizes=windows,
        overlap=tuple(int(overlap * side) for side in windows),
        num_iterations=len(windows),
        deformation_method="symmetric",
        correlation_method="circular",
        normalized_correlation=True,
        median_threshold=median,
        sig2noise_validate=False,
    )

    def tidy(components):
        smooth = (smoothn.smoothn(np.nan_to_num(np.ma.filled(part, 0)), s=0.5)[0] for part in components)
        return [np.ma.array(part, mask=False) for part in smooth]

    frames = [255 * frame for frame in _unit_range(first, second)]
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(None):
        x, y, *found, peak_ratio = windef.first_pass(*frames, settings)
        found = [np.ma.array(part, mask=False) for part in found]
        outliers = validation.typical_validation(*found, peak_ratio, settings)
        found = tidy(filters.replace_outliers(*found, outliers, method="localmean", max_iter=4, kernel_size=2))
        for number in range(1, len(windows)):
            x, y, *found = windef.multipass_img_deform(*frames, number, x, y, *found, settings)[:4]
            found = tidy(found)
    # OpenPIV counts from the corner of the first pixel, not from its middle.
    splines = (RectBivariateSpline(y[:, 0] - 0.5, x[0] - 0.5, part.data) for part in found)
    return np.stack([spline(*map(np.arange, first.shape)) for spline in splines])


def dis(first, second):
    """OpenCV's dense inverse search, on frames of twice the size."""
    import cv2

    search = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    options = {"FinestScale": 0, "PatchSize": 6, "PatchStride": 2, "VariationalRefinementIterations": 80}
    for name, value in options.items():
        getattr(search, f"set{name}")(value)
    blurred = (ndimage.gaussian_filter(frame, 0.5) for frame in (first, second))
    doubled = _bytes(*(cv2.resize(frame, None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC) for frame in blurred))
    found = cv2.resize(search.calc(*doubled, None), first.shape[::-1], interpolation=cv2.INTER_AREA)
    return np.moveaxis(found, -1, 0) / 2


def plain_dis(first, second):
    """The same with its medium preset alone."""
    import cv2

    found = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(*_bytes(first, second), None)
    return np.moveaxis(found, -1, 0)


def ffpiv(first, second, side=16):
    """One pass of correlation windows, which is all that it offers, under a median filter and splined to the pixels."""
    import ffpiv

    windows = {"window_size": (side, side), "overlap": (3 * side // 4, 3 * side // 4)}
    x, y = ffpiv.coords(first.shape, **windows)
    found = (ndimage.median_filter(np.nan_to_num(part), 3) for part in ffpiv.piv(first, second, **windows))
    return np.stack([RectBivariateSpline(y - 0.5, x - 0.5, part)(*map(np.arange, first.shape)) for part in found])


def tv_l1(first, second):
    from skimage.registration import optical_flow_tvl1

    frames = (ndimage.gaussian_filter(frame, 0.6) for frame in _unit_range(first, second))
    return optical_flow_tvl1(*frames, attachment=15, tightness=0.1, num_iter=20)[::-1]


def _unit_range(first, second):
    frames = np.maximum(np.stack([first, second]), 0).astype(np.float32)
    return frames / frames.max()


def _bytes(first, second):
    return np.round(255 * _unit_range(first, second)).astype(np.uint8)
