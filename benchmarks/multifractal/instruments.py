"""What instruments and GIS tools do to a scene. Each camera takes an image of unit variance, and a generator."""

import io

import numpy as np
from PIL import Image
from rasterio import Affine, warp
from scipy import ndimage


def noisy(share):
    return lambda image, rng: image + rng.normal(0, share, image.shape)


def blurred(width, noise=0.0):
    return lambda image, rng: noisy(noise)(ndimage.gaussian_filter(image, width, mode="wrap", truncate=6), rng)


def grey_levels(image, count):
    return np.rint((count - 1) * (image - image.min()) / np.ptp(image))


def compressed(grey, quality):
    with io.BytesIO() as file:
        Image.fromarray(grey.astype(np.uint8)).save(file, "JPEG", quality=quality)
        return np.array(Image.open(file), float)


def reprojected(image, degrees=0.0, zoom=1.0, resampling="bilinear"):
    """Turned and zoomed about its centre by GDAL. Beyond its border the scene repeats."""
    margin = max(image.shape) // 4
    source, result = np.pad(image, margin, "wrap"), np.empty_like(image)
    centred = [Affine.translation(-grid.shape[1] / 2, -grid.shape[0] / 2) for grid in (source, result)]
    north_up = Affine.scale(10, -10)
    warp.reproject(
        source,
        result,
        src_transform=north_up * centred[0],
        dst_transform=north_up * Affine.rotation(degrees) * Affine.scale(1 / zoom) * centred[1],
        src_crs="EPSG:32633",
        dst_crs="EPSG:32633",
        resampling=warp.Resampling[resampling],
        XSCALE=1,  # or GDAL widens its kernel to the turned frame
        YSCALE=1,
    )
    return result


def with_shore(image, rng):
    angle, places = rng.uniform(0, np.pi), np.indices(image.shape) - rng.uniform(0.3, 0.7) * len(image)
    return image + np.clip(np.tensordot([np.sin(angle), np.cos(angle)], places, 1), 0, 1)


def with_discs(image, rng):
    places = np.indices(image.shape)
    for centre in len(image) * rng.uniform(0.1, 0.9, (4, 2, 1, 1)):
        depth = len(image) * rng.uniform(1 / 16, 1 / 8) - np.linalg.norm(places - centre, axis=0)
        image = image + rng.choice([-1, 1]) * np.clip(depth, 0, 1)
    return image


CAMERAS = {
    **{f"noise {share:.0%}": noisy(share) for share in (0.01, 0.03, 0.1)},
    "photon noise": lambda image, rng: rng.poisson(500 * np.maximum(image + 4, 0.1)).astype(float),
    **{f"blur {width}": blurred(width) for width in (0.7, 1.5)},
    "blur 0.7, noise 3%": blurred(0.7, 0.03),
    **{f"JPEG {q}": lambda image, _, q=q: compressed(grey_levels(image, 256), q) for q in (90, 75)},
    "6 bits": lambda image, _: grey_levels(image, 64),
    "coarse steps": lambda image, _: np.rint(image / np.diff(image).std()),
    "turned 2°": lambda image, _: reprojected(image, 2),
    "turned 7°, cubic": lambda image, _: reprojected(image, 7, resampling="cubic"),
    "zoomed 3%": lambda image, _: reprojected(image, zoom=1.03),
    "zoomed 2×, cubic": lambda image, _: reprojected(image, zoom=2, resampling="cubic"),
    "a shore": with_shore,
    "four discs": with_discs,
    "uneven light": lambda image, _: (image + 4) * np.linspace(0.65, 1.35, image.shape[1]),
}
