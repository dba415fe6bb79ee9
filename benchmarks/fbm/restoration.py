"""`fbm.restore` beside other methods."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import fftconvolve
from skimage import data, restoration

from benchmarks.fbm.fields import crop, gaussian_psf, holes, point_samples, with_noise
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import fbm

rng = np.random.default_rng(2)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def mean_and_error(values):
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def tuned_laplacian(image, clean, psf, margin=0):
    """The error of the periodic 5-point Laplacian penalty, at the weight that the clean image shows to be best."""
    padded, inside = np.pad(image, margin, "symmetric"), (slice(margin, -margin or None),) * 2

    def error(log_weight):
        return rms(restoration.wiener(padded, psf, np.exp(log_weight), clip=False)[inside] - clean)

    return minimize_scalar(error, bounds=(-12, 6)).fun


def denoise():
    from bm3d import bm3d

    def gains(clean):
        """PSNR in dB: ours, and our lead over the others."""
        clean = (clean - clean.min()) / np.ptp(clean)
        noise = 10 ** (-23.4 / 20)
        image = clean + rng.normal(0, noise, clean.shape)
        ours = rms(fbm.restore(image).restored.values - clean)
        others = tuned_laplacian(image, clean, np.ones((1, 1))), rms(bm3d(image, noise) - clean)
        return 20 * np.log10(np.array([1, *others]) / ours)

    print_header("128 × 128 at 23.4 dB", "jaxtex (dB)", "lead over the Laplacian", "lead over BM3D")
    for hurst in cases((0, 0.25, 0.5, 1)):
        found = np.transpose([gains(field) for field in fbm.simulate((many(8), 128, 128), hurst)])
        print_row(f"fBm, H = {hurst}", *map(mean_and_error, found))
    print_row("photograph", *(f"{gain:.2f}" for gain in gains(data.camera()[64:192, 192:320].astype(float))))


def fill():
    print_header("field", "hole radii", "noise", "RMSE over biharmonic's", "wins", "±2 sd covers")
    for name, field, radii, share in (
        ("crop", crop, (2, 6), 0),
        ("crop", crop, (4, 16), 0),
        ("crop", crop, (4, 16), 0.05),
        ("point samples", point_samples, (4, 16), 0),
    ):
        ratios, covered = [], []
        for _ in range(many(8)):
            clean, mask = field(256, 0.5, rng), holes((256, 256), 0.2, radii, rng)
            image = with_noise(clean, share, rng)
            result = fbm.restore(np.where(mask, np.nan, image))
            errors = (result.restored.values - clean)[mask]
            ratios.append(rms(errors) / rms((restoration.inpaint_biharmonic(image, mask) - clean)[mask]))
            covered.append(np.mean(abs(errors) < 2 * result.restored_sd.values[mask]))
        wins = f"{np.count_nonzero(np.less(ratios, 1))} of {len(ratios)}"
        cover = f"{np.mean(covered):.1%} ({min(covered):.0%}–{max(covered):.0%})"
        print_row(name, "{}–{}".format(*radii), f"{share:.0%}", mean_and_error(ratios), wins, cover)


def borders():
    print_header("H", "flagged", "RMS of error over `restored_sd`, outermost pixels", "±2 sd covers, all pixels")
    for hurst in cases((0.8, 1.4, 2, 3)):
        clean = np.stack([crop(128, hurst, rng) for _ in range(many(6))])
        result = fbm.restore([with_noise(image, 0.02, rng) for image in clean])
        errors = ((result.restored - clean) / result.restored_sd).values
        outermost = f"{rms([errors[:, [0, -1]], errors.mT[:, [0, -1]]]):.1f}"
        flagged = f"{np.count_nonzero(result.status)} of {len(clean)}"
        print_row(hurst, flagged, outermost, f"{np.mean(abs(errors) < 2):.0%}")


def deblur():
    print_header("blur", "RMSE over the blurred image's", "over the tuned Laplacian's", "±2 sd covers")
    for name, psf in (("Gaussian, 1.5 pixels", gaussian_psf(1.5)), ("diagonal streak, 11 pixels", np.eye(11) / 11)):
        rows = []
        for _ in range(many(4)):
            scene = crop(138, 0.5, rng)
            clean, image = scene[5:-5, 5:-5], with_noise(fftconvolve(scene, psf, "valid"), 0.01, rng)
            result = fbm.restore(image, psf=psf)
            errors, others = (
                result.restored.values - clean,
                (rms(image - clean), tuned_laplacian(image, clean, psf, 32)),
            )
            rows.append([*(rms(errors) / np.array(others)), np.mean(abs(errors) < 2 * result.restored_sd.values)])
        *ratios, covered = np.transpose(rows)
        print_row(name, *map(mean_and_error, ratios), f"{covered.mean():.1%}")


if __name__ == "__main__":
    run(denoise, fill, borders, deblur)
