"""Does `flow.estimate`, with its defaults, keep motion that is small or brief, and invent none on other textures?

No constant was chosen by the `HELD_OUT` flows. The glacier and the nematic of `outside` were in view.
"""

import numpy as np
from scipy import ndimage

from benchmarks.flow.accuracy import geometric_mean, over_sd
from benchmarks.flow.laboratory import samples
from benchmarks.flow.peers import openpiv, rmse, vectors
from benchmarks.flow.run_scenes import double_frame, on_pixels, turbulence, vortices
from benchmarks.reporting import QUICK, cases, many, print_header, print_row, run
from jaxtex import flow
from jaxtex.data.status import flag_names

SHAPE = (256, 256)
WINDOWS = (((32, 16, 8, 8, 8), 0.75, 1.0), ((64, 32, 16, 16), 0.5, 2.0))


def radial(speed, radius, turn, middle=128):
    """A Lamb-Oseen vortex if `turn` is 1j, and a source if it is 1, on a drift of 2 pixels."""

    def field(x, y):
        place = (x - middle + 1j * (y - middle)) / radius + 1e-9
        motion = 2 + turn * speed / 0.638 * -np.expm1(-(abs(place) ** 2)) / place.conj()
        return np.stack([motion.real, motion.imag])

    return field


def layered(profile, normal=90, motion=0):
    """A flow that varies along one direction and moves along another, both in degrees."""
    normal, motion = np.deg2rad([normal, motion])

    def field(x, y):
        size = profile((x - 128) * np.cos(normal) + (y - 128) * np.sin(normal))
        return np.stack([2 + size * np.cos(motion), 0.3 + size * np.sin(motion)])

    return field


def wave(wavelength, **directions):
    return layered(lambda s: 0.6 * np.sin(2 * np.pi * s / wavelength), **directions)


def ring(x, y):
    place = x - 110 + 1j * (y - 140) + 1e-9
    motion = 1.3 + 0.5 * place / abs(place) * np.sin(abs(place) * np.pi / 9) * np.exp(-((abs(place) / 50) ** 2))
    return np.stack([motion.real, motion.imag])


def street(x, y):
    u, v = sum(radial(0.6 * (-1) ** n, 5, 1j)(x - 20 * n, y - 8 * (-1) ** n) for n in range(-3, 4))
    return np.stack([u - 12, v])  # each vortex brought its own drift


def puff(x, y):
    eddies = turbulence(np.random.default_rng(0), 0.6, drift=0, wavelengths=(16, 60))(x, y)
    return eddies * np.exp(-(((x - 90) ** 2 + (y - 150) ** 2) / 30**2)) + 1.5


IN_VIEW = {
    **{f"vortex of radius {radius}": radial(0.5, radius, 1j) for radius in (6, 8, 12)},
    **{f"shear wave of {length} pixels": wave(length) for length in (10, 12, 14, 20)},
    "sound wave of 16 pixels": wave(16, normal=0),
    "ring wave of 18 pixels": ring,
}
HELD_OUT = {
    "source of radius 10": radial(0.6, 10, 1),
    "oblique shear wave of 13 pixels": wave(13, normal=35, motion=125),
    "mixing layer 8 pixels thick": layered(lambda s: np.tanh(s / 4), normal=80, motion=170),
    "shock 6 pixels thick": layered(lambda s: -0.8 * np.tanh(s / 3), normal=20, motion=20),
    "wake 10 pixels wide": layered(lambda s: -0.7 * np.exp(-((s / 5) ** 2))),
    "puff of turbulence": puff,
    "street of vortices of radius 5": street,
}


def kept(found, truth):
    """The share of the velocity gradient that is found, where it has over half its greatest size."""
    found, truth = (np.stack(np.gradient(one, axis=(1, 2))) for one in (found, truth))
    core = (squares := np.sum(truth**2, (0, 1))) > squares.max() / 4
    return np.sum(found * truth, (0, 1))[core].sum() / squares[core].sum()


def recorded(field, seed, shape=SHAPE):
    return double_frame(np.random.default_rng(seed), field, shape, noise=0.02, lost=0.1), on_pixels(field, shape)


def compared(fields):
    print_header("flow", "kept", "OpenPIV keeps", "error", "OpenPIV's", "error over sd", "valid")
    ratios = []
    for seed, (name, field) in enumerate(cases(fields.items())):
        frames, truth = recorded(field, seed)
        result = flow.estimate(*frames, uncertainty=True)
        ours, theirs = vectors(result), [openpiv(*frames, *setting) for setting in WINDOWS]
        shares = kept(ours, truth), max(kept(one, truth) for one in theirs)
        errors = rmse(ours, truth), min(rmse(one, truth) for one in theirs)
        ratios.append(errors[0] / errors[1])
        numbers = *(f"{one:.2f}" for one in shares), *(f"{one:.3f}" for one in errors), over_sd(result, truth)
        print_row(name, *numbers, f"{result.valid_fraction:.0%}")
    print(f"\njaxtex / OpenPIV, geometric mean: {geometric_mean(ratios)}")


def held_out():
    compared(HELD_OUT)


def in_view():
    compared(IN_VIEW)


def crops():
    side = 512 if QUICK else 1024
    middle = np.s_[..., side // 2 - 128 : side // 2 + 128, side // 2 - 128 : side // 2 + 128]
    frames, truth = recorded(radial(0.5, 8, 1j, side // 2), 0, (side, side))
    found = vectors(flow.estimate(*frames))[middle], vectors(flow.estimate(*frames[middle]))
    print_header(f"a vortex of radius 8, kept in {side}²", "in a crop of 256²")
    print_row(*(f"{kept(one, truth[middle]):.2f}" for one in found))


def gusts():
    print_header("gusty pairs of nine", "kinetic energy over the truth")
    for places in cases([(3, 4), (1, 5), (9,)]):
        fields = [vortices(56, 1.5 * (number in places), drift=3) for number in range(1, 10)]
        frames, truths = zip(*(recorded(field, seed) for seed, field in enumerate(fields)), strict=True)
        energy = flow.statistics(flow.Run(*np.swapaxes(frames, 0, 1))).kinetic_energy.values
        truth = np.var(truths, 0, ddof=1).sum(0) / 2
        print_row(", ".join(map(str, places)), f"{np.nansum(energy) / truth[np.isfinite(energy)].sum():.2f}")


def resolution():
    print_header("rms of the turbulence", "energy over the truth", "`resolved_wavelength`", "energy kept at it")
    for rms in cases((0.08, 0.3, 1)):
        fields = [turbulence(np.random.default_rng(seed), rms, wavelengths=(6, 200)) for seed in range(many(4))]
        frames, truths = zip(*(recorded(field, seed) for seed, field in enumerate(fields)), strict=True)
        result = flow.Run(*np.swapaxes(frames, 0, 1)).estimate()
        truth = result.assign({name: (result.u.dims, np.array(truths)[:, n]) for n, name in enumerate("uv")})
        ours, true = flow.statistics(result), flow.statistics(truth)
        shortest = ours.resolved_wavelength.item()
        near = abs(np.log2(ours.k * shortest / (2 * np.pi))) < 0.25
        shares = ours.kinetic_energy.mean() / true.kinetic_energy.mean()
        there = ours.energy_spectrum[near].sum() / true.energy_spectrum[near].sum()
        print_row(rms, f"{shares:.2f}", f"{shortest:.0f}", f"{there:.2f}")


def circulation(u, v, side):
    """Round square loops that lie side by side, clear of the border."""
    corners = np.arange(16, u.shape[-1] - 16 - side, side)
    along_x = np.cumsum((u[..., :-1] + u[..., 1:]) / 2, -1)[..., corners[:, None], corners - 1]
    along_y = np.cumsum((v[..., :-1, :] + v[..., 1:, :]) / 2, -2)[..., corners[:, None] - 1, corners]
    return np.diff(np.diff(along_y - along_x, axis=-1), axis=-2)


def loops():
    sides, random = (8, 16, 32), np.random.default_rng(0)
    fields = {"turbulence": turbulence(random), "weak turbulence": turbulence(random, 0.15)}
    fields |= {"vortices 80 pixels wide": vortices(160, 2), "puff of turbulence": puff}
    print_header("flow", *(f"loops of {side} pixels" for side in sides))
    for seed, (name, field) in enumerate(cases(fields.items())):
        frames, truth = recorded(field, seed)
        result = flow.estimate(*frames, realisations=many(39))
        covered = []
        for side in sides:
            drawn = circulation(result.u_realisations.values, result.v_realisations.values, side)
            low, high = np.quantile(drawn, [0.05, 0.95], 0, method="weibull")
            covered.append(np.mean((low < circulation(*truth, side)) & (circulation(*truth, side) < high)))
        print_row(name, *(f"{one:.0%}" for one in covered))


def textured():
    y, x = np.indices(SHAPE)
    random = np.random.default_rng(1)

    def texture(width):
        values = ndimage.gaussian_filter(random.normal(size=SHAPE), width, mode="wrap")
        return values / values.std()

    bump, shift = (
        np.stack([1.5 * np.exp(-((x - 128) ** 2 + (y - 128) ** 2) / 3200), 0 * x]),
        np.stack([4 + 0 * x, 0 * x]),
    )
    for period, noise in (8, 2), (12, 6), (20, 2):
        waves = [
            np.sin(2 * np.pi * (x + half * bump[0]) / period) * np.sin(2 * np.pi * y / period) for half in (0.5, -0.5)
        ]
        yield (
            f"checkerboard of {period} pixels",
            90 * np.tanh(2 * np.array(waves)) + random.normal(0, noise, (2, *SHAPE)),
            bump,
        )
    for width, change in (2, 0.8), (5, 0.5):
        first = texture(width)
        frames = 30 * np.stack([first, np.roll(first, 4, 1) + change * texture(width)])
        yield f"texture of {width} pixels that changes by {change}", frames + random.normal(size=frames.shape), shift
    for width, grain, strength in (4, 0.7, 0.6), (8, 1.5, 0.3):
        first = texture(width)
        frames = [one + strength * texture(grain) for one in (first, np.roll(first, 4, 1))]
        yield f"texture of {width} pixels under a grain of {grain}", frames, shift
    for wavelength, speed in (120, 1), (300, 3):
        field = layered(lambda s, k=2 * np.pi / wavelength, speed=speed: speed * np.sin(k * s) - 2)
        frames = double_frame(random, field, SHAPE, density=0.1, noise=0)
        yield f"clean particles in a slow wave of {wavelength} pixels", frames, on_pixels(field, SHAPE)


def textures():
    print_header("pair", "error", "error over sd", "valid", "valid, and over a pixel wrong", "status")
    for name, frames, truth in cases(textured()):
        result = flow.estimate(*frames, uncertainty=True)
        wrong = np.mean(result.valid.values & (np.hypot(*(vectors(result) - truth)) > 1))
        shares, status = (f"{result.valid_fraction:.0%}", f"{wrong:.1%}"), ", ".join(flag_names(result.status)) or "ok"
        print_row(name, f"{rmse(vectors(result), truth):.3f}", over_sd(result, truth), *shares, status)


def outside():
    print_header("pair", "valid", "greatest valid vorticity", "smoothing")
    for name, frames in cases(samples({name: f"textures/{name}_?.png" for name in ("rock", "glacier", "nematic")})):
        result = flow.estimate(*frames)
        greatest = abs(result.vorticity).where(result.valid).max()
        print_row(name, f"{result.valid_fraction:.0%}", f"{greatest:.3f}", result.smoothing.item())
    for _, frames in () if QUICK else samples({"star": "textures/dic_star_?.bmp"}):
        rows, columns = np.indices(frames[0].shape)
        periods = 10 + 140 * columns / 2000
        truth = np.stack([0 * rows, 0.5 * np.cos(2 * np.pi * (rows - 250) / periods)])
        found = [vectors(flow.estimate(*frames)), *(openpiv(*frames, *setting) for setting in WINDOWS)]
        print_header("DIC star, periods", "kept", "OpenPIV keeps", "error", "OpenPIV's")
        for low, high in (11, 14), (14, 20), (20, 40), (40, 149):
            part = (low <= periods) & (periods < high) & (abs(rows - 250) < 200)
            gains = [np.sum((one * truth)[:, part]) / np.sum(truth[:, part] ** 2) for one in found]
            errors = [rmse(one[:, part], truth[:, part]) for one in found]
            numbers = f"{gains[0]:.2f}", f"{max(gains[1:]):.2f}", f"{errors[0]:.3f}", f"{min(errors[1:]):.3f}"
            print_row(f"{low} to {high}", *numbers)


if __name__ == "__main__":
    run(held_out, outside, in_view, crops, gusts, resolution, loops, textures)
