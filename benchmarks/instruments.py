"""What instruments and GIS tools do to a scene. Each takes an image of unit variance, and a generator.

None shares code with `calibration`. Its generic steps were chosen with `CAMERAS` and `INSTRUMENTS` in view.
`HELD_OUT` is for final figures only: look at it while you tune, and it needs replacing.
"""

import io

import cv2
import numpy as np
from PIL import Image
from rasterio import Affine, warp
from scipy import fft, ndimage, signal
from skimage import exposure, restoration, transform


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


def gaussian(image, width):
    return ndimage.gaussian_filter(image, width, mode="wrap", truncate=6)


def grainy(image, share, rng):
    return noisy(share)(image, rng)


def in_fourier_space(image, response):
    return fft.ifft2(fft.fft2(image) * response(fft.fftfreq(image.shape[0])[:, None], fft.fftfreq(image.shape[1])))


def with_ramp_noise(image, rng):
    def ramp(v, u):
        return np.sqrt(radius := np.hypot(v, u)) * np.cos(np.pi * radius.clip(max=0.5)) ** 2

    grain = in_fourier_space(rng.normal(size=image.shape), ramp).real
    return gaussian(image, 0.7) + 0.05 * grain / grain.std()


def log_of_speckle(image, rng):
    waves = ndimage.gaussian_filter(rng.normal(size=(40, *image.shape)), 0.7, mode="wrap", axes=(1, 2))
    return 0.7 * image + np.log((waves**2).sum(0))


def zero_filled(image, rng):
    signal = 5 + image + 0.3 * (rng.normal(size=image.shape) + 1j * rng.normal(size=image.shape))
    return abs(in_fourier_space(signal, lambda v, u: (abs(v) < 0.25) & (abs(u) < 0.25)))


def eight_bits(image):
    return np.rint(128 + 32 * image).clip(0, 255).astype(np.uint8)


def through_codec(image, codec, **options):
    with io.BytesIO() as file:
        Image.fromarray(eight_bits(image)).save(file, codec, **options)
        return np.array(Image.open(file).convert("L"), float)


def unsharp(image):
    return 2.5 * image - 1.5 * gaussian(image, 1.5)


def with_hum(image, _):
    return image + 0.15 * np.sin(2 * np.pi * np.tensordot([0.07, 0.19], np.indices(image.shape), 1))


PROBE = -np.square(np.mgrid[-6:7, -6:7]).sum(0) / 20
INSTRUMENTS = {
    "CT noise 5%": with_ramp_noise,
    "noise, then blur": lambda x, rng: gaussian(grainy(x, 0.3, rng), 0.8),
    "log of speckle": log_of_speckle,
    "zero-filled MRI": zero_filled,
    "a sine wave": with_hum,
    "JPEG 2000, 10:1": lambda x, _: through_codec(x, "JPEG2000", quality_layers=[10], irreversible=True),
    "WebP 80": lambda x, _: through_codec(x, "WEBP", quality=80),
    "non-local means": lambda x, rng: restoration.denoise_nl_means(grainy(x, 0.1, rng), 5, 5, h=0.08, sigma=0.1),
    "median of 3": lambda x, rng: ndimage.median_filter(grainy(x, 0.05, rng), 3),
    "sharpened": lambda x, rng: unsharp(grainy(gaussian(x, 0.6), 0.02, rng)),
    "scanner lag": lambda x, rng: grainy(signal.lfilter([0.4], [1, -0.6], x), 0.01, rng),
    "AFM tip": lambda x, _: ndimage.grey_dilation(x, structure=PROBE),
}


def back_projected(image, _):
    angles = np.linspace(0, 180, len(image), endpoint=False)
    inner = transform.radon(image, angles, circle=False)
    return transform.iradon(inner, angles, output_size=len(image), filter_name="hann", circle=False)


def demosaicked(image, rng):
    mosaic = np.rint(30_000 + 4000 * grainy(image, 0.02, rng)).clip(0, 65_535).astype(np.uint16)
    return cv2.cvtColor(mosaic, cv2.COLOR_BayerBG2RGB)[..., 0].astype(float)


def deconvolved(image, rng):
    psf = gaussian(np.pad([[1.0]], 5), 1.2)
    seen = grainy(signal.convolve2d(image + 8, psf, "same", "wrap"), 0.02, rng)
    return restoration.richardson_lucy(seen.clip(0.1), psf, 15, clip=False)


def jittered(image, rng):
    rows, columns = np.indices(image.shape)
    return ndimage.map_coordinates(image, [rows, columns + rng.normal(0, 0.4, (len(image), 1))], mode="grid-wrap")


def dithered(image, _):
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.arange(0, 256, 6, np.uint8).repeat(3).tolist())
    return np.array(Image.fromarray(eight_bits(image)).convert("RGB").quantize(palette=palette).convert("L"), float)


def through_avif(image, _):
    import imagecodecs

    return imagecodecs.avif_decode(imagecodecs.avif_encode(eight_bits(image), 70, numthreads=1)).astype(float)


HELD_OUT = {
    "total variation": lambda x, rng: restoration.denoise_tv_chambolle(grainy(x, 0.1, rng), weight=0.08),
    "Richardson-Lucy": deconvolved,
    "filtered back-projection": back_projected,
    "demosaicking": demosaicked,
    "AVIF": through_avif,
    "error diffusion": dithered,
    "CLAHE": lambda x, _: exposure.equalize_adapthist(eight_bits(x), 64),
    "line jitter": jittered,
    "a ghost image": lambda x, rng: grainy(x + 0.4 * np.roll(x, (3, 7), (0, 1)), 0.02, rng),
    "gain of each pixel": lambda x, rng: (x + 5) * rng.uniform(0.98, 1.02, x.shape),
}
MARGIN = 32


def through(instrument, scenes, rng):
    """Without a margin, in which an instrument may show its own border."""
    seen = (instrument((scene - scene.mean()) / scene.std(), rng) for scene in scenes)
    return np.array([image[MARGIN:-MARGIN, MARGIN:-MARGIN] for image in seen], np.float32)
