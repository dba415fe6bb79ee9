"""The first and the second run of each command on a 512² input, against the imports that it cannot avoid."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxtex
from benchmarks.carma.models import EXPERIMENTS
from benchmarks.reporting import cases, print_header, print_row, run, timed
from jaxtex import carma, flow, multifractal

COMMANDS = (
    "multifractal walk.tif",
    "roughness walk.tif",
    "carma texture.tif",
    "restore walk.tif -o out.tif",
    "flow pair.tif -o out.nc",
    "classify texture.tif --examples classes --points",
    "demo",
    "multifractal walk.tif --nuts",
)


def write_inputs(folder):
    pair = flow.simulate(512)
    jaxtex.save(np.stack([pair["first"], pair["second"]]), folder / "pair.tif")
    jaxtex.save(multifractal.simulate(512, -0.04).astype(np.float32), folder / "walk.tif")
    jaxtex.save(carma.simulate(EXPERIMENTS[1], 512, seed=3), folder / "texture.tif")
    (folder / "classes").mkdir()
    for number, model in EXPERIMENTS.items():
        jaxtex.save(carma.simulate(model, 256), folder / "classes" / f"{number}.tif")


def commands():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_inputs(folder)
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}

        def seconds(*words):
            call = [sys.executable, *words]
            return timed(lambda: subprocess.run(call, cwd=folder, env=environment, check=True, capture_output=True))[1]

        print_header("command", "first run", "over `import jax`", "later runs", "over `import jax, xarray`")
        for command in cases(COMMANDS, 3):
            shutil.rmtree(folder / "cache", ignore_errors=True)
            ours = "-m", "jaxtex", *command.split()
            bare, first = min(seconds("-c", "import jax") for _ in range(2)), seconds(*ours)
            later, imports = np.median([(seconds(*ours), seconds("-c", "import jax, xarray")) for _ in range(3)], 0)
            print_row(
                f"`{command}`", f"{first:.1f} s", f"{first / bare:.1f}", f"{later:.1f} s", f"{later / imports:.2f}"
            )


if __name__ == "__main__":
    run(commands)
