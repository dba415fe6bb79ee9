import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage


def spots(sign, seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(96, 96)), 1.5)
    return sign * np.exp(field / field.std())


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_probabilities_the_flag_and_nodata_in_the_examples(run):
    Path("examples").mkdir()
    for name, sign in (("dark", -1), ("light", 1)):
        np.save(f"examples/{name}.npy", spots(sign, 0))
    np.save("known.npy", spots(1, 1))
    np.save("noise.npy", np.random.default_rng(0).normal(size=(96, 96)))
    code, table, _ = run("classify known.npy noise.npy --examples examples -o labels.csv --plot {name}.png")
    assert code == 0
    assert table.startswith("known.npy: light (probability over 0.99)\nnoise.npy: unfamiliar; the nearest class is")
    known, noise = csv.DictReader(Path("labels.csv").read_text().splitlines())
    assert float(known["probability_light"]) > 0.99
    assert (known["flags"], noise["flags"]) == ("", "unfamiliar")
    header, dark, light = run("segment known.npy --examples examples")[1].splitlines()[1:]
    assert (header.split()[-1], dark.split()[2:], light.split()[2:]) == (
        "unfamiliar",
        ["0.0%"],
        ["100.0%", "1.00", "0%"],
    )
    np.save("examples/dark.npy", np.where(np.eye(96), -9999, spots(-1, 0)))
    for command in ("classify", "segment"):
        code, _, error = run(f"{command} known.npy --examples examples --nodata -9999")
        assert (code, "dark.npy has missing" in error) == (2, True)
