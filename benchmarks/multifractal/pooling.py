"""Pooled maps against independent patches, on scenes of 24 × 24 random walks of 64²."""

import numpy as np
import xarray as xr

from benchmarks.reporting import cases, many, print_header, print_row, run
from jaxtex import multifractal
from jaxtex.data.results import summarise_draws

ROWS, COLUMNS = np.indices((24, 24))
SCENES = {
    "disc": np.where(np.hypot(ROWS - 11.5, COLUMNS - 11.5) < 6.7, -0.08, -0.02),
    "uniform": np.full(ROWS.shape, -0.04),
    "ramp": -0.01 - 0.003 * COLUMNS,
    "random": np.random.default_rng(0).choice([-0.02, -0.08], ROWS.shape),
}
REPEATS = 3


def mosaic(truth, seed):
    tiles = np.empty((*truth.shape, 64, 64), "f4")
    for position, c2 in enumerate(np.unique(truth)):
        tiles[truth == c2] = multifractal.simulate(((truth == c2).sum(), 64, 64), c2, seed=100 * seed + position)
    return tiles.swapaxes(1, 2).reshape(24 * 64, 24 * 64)


def score(result, truth):
    covered = (result.c2_low < truth) & (truth < result.c2_high)
    return f"{np.sqrt(((result.c2 - truth) ** 2).mean()):.4f} ({covered.mean():.0%})"


def scenes():
    print_header("scene", "hankel", "auto", "auto, pooled")
    for name, truth in cases(SCENES.items()):
        images = [mosaic(truth, seed) for seed in range(REPEATS)]
        alone = [multifractal.estimate_map(np.stack(images), method=method) for method in ("hankel", "auto")]
        pooled = xr.concat([multifractal.estimate_map(image, pool=True) for image in images], "image")
        print_row(name, *(score(result, truth) for result in (*alone, pooled)))


def sampled():
    image = mosaic(SCENES["disc"], 0)
    quick, draws = (
        multifractal.estimate_map(image, pool=True),
        multifractal.sample(image, patch=64, pool=True, draws=many(1000)),
    )
    exact = summarise_draws(draws)
    print(
        f"\nDisc by NUTS: {score(exact, SCENES['disc'])}, by L-BFGS: {score(quick, SCENES['disc'])}; largest gap "
        f"{(abs(exact.c2 - quick.c2) / exact.c2_sd).max():.2f} sd; largest R-hat {draws.r_hat.max():.3f}; "
        f"{draws.divergences.max().item()} divergences"
    )


if __name__ == "__main__":
    run(scenes, sampled)
