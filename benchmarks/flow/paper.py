"""The optic-flow experiment of Héas et al. (2011), section 5.3."""

import time

import jax
import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.flow.wavelet_solvers import Solver
from benchmarks.reporting import QUICK, cases, print_header, print_row, run, save_picture
from jaxtex import fbm, flow

FLOWS = {
    "rough": (1 / 3, 64 if QUICK else 256),
    "smooth": (2.0, 64 if QUICK else 128),
}  # H and side of the paper's fBm-3 and fBm-2
SEEDS = 1 if QUICK else 3
DISPLACEMENT, NOISE = 1.5, 0.01  # RMS, in pixels and as a share of the contrast
WEIGHTS = 100 / 2.5 ** np.arange(16)
STEPS = 200
WAVELENGTHS = (64, 32, 16, 8, 4, 2)


def draw_pair(hurst, side, seed, *, as_printed=False):
    """Frames of a dye, and the flow with I1(x) = I2(x + u). The paper prints I2(x) = I1(x − u) instead."""
    truth = DISPLACEMENT / np.sqrt(2) * fbm.simulate(side, hurst, vector=True, seed=seed)
    dye = gaussian_filter(fbm.simulate(side, 1 / 3, seed=1000 + seed), 1, mode="wrap")
    moved = np.asarray(
        jax.jit(flow.warp, static_argnames="periodic")(dye, -truth if as_printed else truth, periodic=True)
    )
    frames = np.stack([dye, moved] if as_printed else [moved, dye])
    frames += np.random.default_rng(seed).normal(0, NOISE, frames.shape)
    return frames / np.sqrt(np.mean(np.square(np.gradient(dye)))), truth


def errors(found, truth):
    """The RMS end-point error in pixels, and Barron's mean angle between (u, v, 1) vectors in degrees."""
    cosine = (1 + (found * truth).sum(0)) / np.sqrt((1 + (found**2).sum(0)) * (1 + (truth**2).sum(0)))
    return np.sqrt(((found - truth) ** 2).sum(0).mean()), np.degrees(np.arccos(np.minimum(cosine, 1))).mean()


def ring_energies(field, wavelengths):
    cycles = np.hypot(np.fft.fftfreq(field.shape[1])[:, None], np.fft.fftfreq(field.shape[2]))
    power = (abs(np.fft.fft2(field, norm="forward")) ** 2).sum(0) / 2
    return np.histogram(cycles, 1 / np.asarray(wavelengths), weights=power)[0]


def best_of(candidates, truth):
    """The last (setting, flow) before the error rises: the paper tunes each regulariser on the truth."""
    best = next(candidates)
    for candidate in candidates:
        if errors(candidate[1], truth)[0] > errors(best[1], truth)[0]:
            return best
        best = candidate
    raise RuntimeError("The error still falls at the end of the range.")


def penalised(frames, hurst):
    solver = Solver("spectral", hurst)
    found = solver.solve(frames, WEIGHTS[0], STEPS)
    for weight in WEIGHTS:
        found = solver.refine(found.position, frames, weight, STEPS)
        yield weight, np.asarray(jax.jit(solver.flow)(found.position))


def truncated(frames, truth):
    """The best of every possible truncation."""
    solver = Solver("spatial", 0.0)
    found = {size: np.asarray(solver.flow(solver.solve(frames, 0.0, STEPS, size).position)) for size in WAVELENGTHS[1:]}
    return min(found.items(), key=lambda candidate: errors(candidate[1], truth)[0])


def regularisers(kind):
    jax.config.update("jax_enable_x64", True)
    hurst, side = FLOWS[kind]
    found, truths = {}, []
    for seed in range(SEEDS):
        frames, truth = draw_pair(hurst, side, seed)
        truths.append(truth)
        found.setdefault("truncated series", []).append(truncated(frames, truth))
        for name, candidates in {
            "velocity gradient": penalised(frames, 0.0),
            "vorticity gradient": penalised(frames, 1.0),
            "fractional": penalised(frames, hurst),
            "fractional, frames as printed": penalised(draw_pair(hurst, side, seed, as_printed=True)[0], hurst),
        }.items():
            found.setdefault(name, []).append(best_of(candidates, truth))
    scores = {
        name: np.array([errors(field, truth) for (_, field), truth in zip(runs, truths, strict=True)])
        for name, runs in found.items()
    }
    octaves = [f"{short}–{2 * short}" for short in WAVELENGTHS[1:]]
    print_header("regulariser", "setting", "RMSE", "angle", "RMSE over fractional's", *octaves)
    for name, runs in found.items():
        settings, fields = zip(*runs, strict=True)
        ratios = scores[name][:, 0] / scores["fractional"][:, 0]
        ours, true = (sum(ring_energies(field, WAVELENGTHS) for field in each) for each in (fields, truths))
        print_row(
            name,
            f"{np.median(settings):.2g}",
            *"{:.3f} {:.2f}°".format(*scores[name].mean(0)).split(),
            f"{ratios.mean():.2f} ({ratios.min():.2f}–{ratios.max():.2f})",
            *(f"{share:.2f}" for share in ours / true),
        )
    draw({"truth": truths[0]} | {name: runs[0][1] for name, runs in list(found.items())[:4]}, f"flow_{kind}")


def draw(fields, picture):
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(2, 3, figsize=(12, 7.5), layout="constrained")
    spectra, side = grid[-1, -1], len(fields["truth"][0])
    vorticities = {name: np.gradient(v, axis=1) - np.gradient(u, axis=0) for name, (u, v) in fields.items()}
    limit, rings = 3 * vorticities["truth"].std(), np.arange(1, side // 2)
    for axes, name in zip(grid.flat, fields, strict=False):
        axes.imshow(vorticities[name], "RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=f"vorticity: {name}", xticks=[], yticks=[])
        spectra.loglog(rings, ring_energies(fields[name], side / (np.arange(side // 2) + 0.5)), label=name)
    spectra.set(xlabel="cycles across the image", ylabel="E(k)", title="energy spectra")
    spectra.set_ylim(bottom=spectra.lines[0].get_ydata().min() / 1e3)
    spectra.legend(frameon=False)
    save_picture(figure, picture)


def rough_regularisers():
    regularisers("rough")


def smooth_regularisers():
    regularisers("smooth")


def solvers():
    jax.config.update("jax_enable_x64", True)
    print_header("flow", "solver", "variables", "last steps", "objective", "RMSE", "angle", "CPU seconds")
    for kind, (hurst, side) in cases(FLOWS.items()):
        compare_solvers(kind, hurst, side)


def compare_solvers(kind, hurst, side):
    frames, truth = draw_pair(hurst, side, 0)
    weight, _ = best_of(penalised(frames, hurst), truth)
    for form in ("spectral", "spatial"):
        for scaled in (False, True):
            solver = Solver(form, hurst, scaled)
            jax.block_until_ready(solver.refine(np.zeros((side, side)), frames, weight, 0))
            start = time.process_time()
            found = jax.block_until_ready(solver.solve(frames, weight, STEPS))
            seconds = time.process_time() - start
            scores = "{:.3f} {:.2f}°".format(*errors(np.asarray(solver.flow(found.position)), truth)).split()
            variables = "scaled" if scaled else "the paper's"
            print_row(kind, form, variables, int(found.steps), f"{found.value:.1f}", *scores, f"{seconds:.1f}")


if __name__ == "__main__":
    run(rough_regularisers, smooth_regularisers, solvers)
