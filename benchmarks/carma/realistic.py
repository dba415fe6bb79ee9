"""CARMA fits of images that jaxtex did not make: SciPy's filters through a camera, and photographs."""

import jax
import numpy as np
from scipy import ndimage, optimize, signal, stats

from benchmarks.carma.models import EXPERIMENTS, photographs, to_8_bits
from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import carma
from jaxtex.data.status import Status

SIDE, STEP, CELLS, SETTLING = 128, 2.0, 8, 40  # pixels, their size, fine cells along each, and pixels thrown away
MODEL = EXPERIMENTS[1]
# The standard deviations of the lens's blur, in pixels, and of the sensor's noise, as a share of the image's.
CAMERAS = {"area means, 8 bits": (0, 0), "and 5% noise": (0, 0.05), "and a lens blur of half a pixel": (0.5, 0.05)}


def photographed(blur, noise, seed):
    random = np.random.default_rng(seed)
    fine = random.normal(size=((SIDE + SETTLING) * CELLS,) * 2)
    for index, axis in enumerate((MODEL.y, MODEL.x)):
        top, bottom, _ = signal.cont2discrete((np.poly(axis.zeros), np.poly(axis.poles)), STEP / CELLS, "bilinear")
        fine = signal.lfilter(top[0], bottom, fine, index)
    fine = ndimage.gaussian_filter(fine, blur * CELLS)[-SIDE * CELLS :, -SIDE * CELLS :]
    image = fine.reshape(SIDE, CELLS, SIDE, CELLS).mean((1, 3))
    return to_8_bits(image + noise * image.std() * random.normal(size=image.shape))


@jax.jit
@jax.value_and_grad
def tinygp_misfit(logs, lines):
    """The series' spectrum is that of an axis of order (2, 1), with white noise on top."""
    from tinygp import GaussianProcess
    from tinygp.kernels.quasisep import CARMA

    u, v, zero, size, noise = jax.numpy.exp(logs)
    kernel = CARMA(jax.numpy.array([v, u]), size * jax.numpy.array([zero, 1]))
    process = GaussianProcess(kernel, STEP * np.arange(SIDE), diag=noise)
    return -jax.vmap(process.log_probability)(lines).mean() / SIDE


def by_tinygp(image):
    """The upper pole of each axis, from its lines as independent series. The search starts at the truth."""
    image, poles = (image - image.mean()) / image.std(), []
    for axis, lines in ((MODEL.y, image.T), (MODEL.x, image)):
        _, u, v = np.poly(axis.poles).real
        start = np.log([u, v, -axis.zeros[0], np.sqrt(2 * u * v / (v + axis.zeros[0] ** 2)), 0.01])
        with jax.enable_x64(True):
            found = optimize.minimize(tinygp_misfit, start, (lines,), jac=True, bounds=start[:, None] + [-5, 5])
        poles.append(max(np.roots([1, *np.exp(found.x[:2])]), key=np.imag))
    return poles


def through_cameras():
    truth = np.array([MODEL.y.poles[0], MODEL.x.poles[0]])
    print_header("camera", "fit", "RMS error of the poles, y / x", "within 1.96 sd", "flagged")

    def errors(poles):
        return "{:.1%} / {:.1%}".format(*np.sqrt(np.mean(np.abs(poles / truth - 1) ** 2, 0)))

    for name, camera in cases(CAMERAS.items()):
        images = np.array([photographed(*camera, seed) for seed in range(many(12))])
        for terms in cases((("aperture",), ("aperture", "nugget"))):
            result = carma.estimate(images, step=STEP, **dict.fromkeys(terms, True)).isel(pole=0)
            poles = result.pole_real.values + 1j * result.pole_imag.values
            inside = [
                np.abs(part(poles - truth)) < 1.96 * result[f"pole_{part.__name__}_sd"].values
                for part in (np.real, np.imag)
            ]
            flagged = f"{np.count_nonzero(result.status)} of {len(images)}"
            print_row(name, ", ".join(terms), errors(poles), f"{np.mean(inside):.0%}", flagged)
        print_row(name, "tinygp", errors(np.array([by_tinygp(image) for image in images])), "", "")


def on_photographs():
    """If a texture is even, the scatter between its patches is the real error of one."""
    print_header("photograph", "slow pole, y / x", "scatter over standard error, y / x", "not_white", "poor_fit")
    for name, image in cases(photographs().items()):
        result = carma.estimate(image, order=(2, 0), aperture=True, patch=64).isel(pole=0).drop_dims("zero")
        result = result.stack(patch=("y", "x"))
        scatter = stats.median_abs_deviation(result.pole_real, axis=-1, scale="normal")
        shares = (np.mean(result.status.values & flag.value > 0) for flag in (Status.NOT_WHITE, Status.POOR_FIT))
        print_row(
            name,
            "{:.2f} / {:.2f}".format(*result.pole_real.median("patch").values),
            "{:.1f} / {:.1f}".format(*scatter / result.pole_real_sd.median("patch").values),
            *(f"{share:.0%}" for share in shares),
        )


if __name__ == "__main__":
    run(through_cameras, on_photographs)
