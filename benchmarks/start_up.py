"""The first and the second run of each command on a 256² input, against `python -c "import jax"`."""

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
    "carma texture.tif",
    "restore walk.tif -o out.tif",
    "flow pair.tif -o out.nc",
    "resample texture.tif -o out.tif",
    "classify texture.tif --examples classes --points",
    "segment texture.tif --examples classes --points -o out.tif",
    "simulate mrw --size 256 -o out.tif",
    "simulate carma --size 256 -o out.tif",
    "simulate fbm --size 256 -o out.tif",
    "simulate flow -o out.tif",
    "demo",
    "multifractal walk.tif --nuts",
    "carma texture.tif --nuts",
)


def write_inputs(folder):
    pair = flow.simulate(256)
    jaxtex.save(np.stack([pair["first"], pair["second"]]), folder / "pair.tif")
    jaxtex.save(multifractal.simulate(256, -0.04), folder / "walk.tif")
    jaxtex.save(carma.simulate(EXPERIMENTS[1], 256, seed=3), folder / "texture.tif")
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

        print_header("command", "`import jax`", "first run", "in imports", "second run", "in imports")
        for command in cases(COMMANDS, 2):
            shutil.rmtree(folder / "cache", ignore_errors=True)
            bare = min(seconds("-c", "import jax") for _ in range(2))
            runs = [seconds("-m", "jaxtex", *command.split()) for _ in range(2)]
            cells = (cell for time in runs for cell in (f"{time:.1f} s", f"{time / bare:.1f}"))
            print_row(f"`{command}`", f"{bare:.2f} s", *cells)


if __name__ == "__main__":
    run(commands)
