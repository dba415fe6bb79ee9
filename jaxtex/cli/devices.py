"""`jaxtex devices`."""

import json
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any

from typer import Exit, Option

from jaxtex.cli.messages import tell
from jaxtex.cli.options import Json, Seed
from jaxtex.errors import StatusWarning

# Differences are judged against each result's own error bar. Rounding sends chains their own ways, so draws also get
# several times the Monte Carlo error of their mean.
_TOLERANCE = 0.1
_MONTE_CARLO_ERRORS = 4
_PATCH = 64


def devices(
    size: Annotated[int, Option(min=64, help="Pixels a side of the test images.")] = 512,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Check each GPU against the CPU, and time both on batches of every family."""
    import jax

    from jaxtex.cli.tables import print_aligned
    from jaxtex.io.writers.tables import plain

    cpu, found = jax.local_devices(backend="cpu")[0], jax.local_devices()
    if found[0].platform == "cpu":
        tell("JAX finds no GPU, so this compares the CPU with itself. For NVIDIA, install the extra: jaxtex[cuda].")
    warnings.simplefilter("ignore", StatusWarning)
    records = []
    for work, name, run in _cases(size, seed):
        expected, cpu_seconds = _warm(run, cpu)
        for device in found:
            result, seconds = _warm(run, device)
            gap = _largest_gap(result, expected, name)
            record = {
                "work": work,
                "device": f"{device.device_kind} {device.id}",
                "items": result.status.size,
                "gap_in_sd": gap,
            }
            records.append(record | {"agrees": gap <= _TOLERANCE, "seconds": seconds, "cpu_seconds": cpu_seconds})
    if as_json:
        print("\n".join(json.dumps({key: plain(value) for key, value in record.items()}) for record in records))
    else:
        cells = "{work}|{device}|{items}|{gap_in_sd:.1e}|{agrees}|{seconds:.3f}|{cpu_seconds:.3f}"
        titles = ["", "device", "items", "largest gap (sd)", "agrees", "seconds", "on the CPU"]
        print_aligned([titles, *(cells.format_map(record).split("|") for record in records)])
    if not all(record["agrees"] for record in records):
        tell(f"error: a result differs from the CPU's by over {_TOLERANCE} sd. Set JAX_PLATFORMS=cpu to use the CPU.")
        raise Exit(1)


def _cases(size: int, seed: int) -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """What is run, the variable to compare, and the call."""
    import numpy as np

    from jaxtex import carma, fbm, flow, multifractal

    axis = carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1])
    walk = multifractal.simulate((size, size), -0.04, seed=seed).astype(np.float32)
    texture = carma.simulate(carma.Model(axis, axis), size, seed=seed)
    field = fbm.simulate((size, size), 0.5, seed=seed)
    noisy = np.random.default_rng(seed).normal(field, 0.1 * field.std()).astype(np.float32)
    yield "multifractal map", "c2", partial(multifractal.estimate_map, walk, stride=8)
    yield "roughness map", "hurst", partial(fbm.estimate, noisy, patch=_PATCH, stride=16)
    yield "carma map", "pole_real", partial(carma.estimate, texture, patch=_PATCH, stride=32)
    yield "multifractal NUTS", "c2", partial(multifractal.sample, walk, patch=_PATCH, stride=32, seed=seed)
    yield "roughness NUTS", "hurst", partial(fbm.sample, noisy, patch=_PATCH, seed=seed)
    yield "carma NUTS", "pole_real", partial(carma.sample, texture, patch=_PATCH, stride=128, seed=seed)
    yield "restoration", "restored", partial(fbm.restore, noisy)
    pair = flow.simulate(size, seed=seed)
    fixed: dict[str, Any] = {"smoothing": 2.0, "divergence_free": True, "uncertainty": True}
    yield "flow", "u", partial(flow.estimate, pair["first"], pair["second"], **fixed)


def _warm(run: Callable[[], Any], device: Any) -> tuple[Any, float]:
    import jax

    with jax.default_device(device):
        run()
        start = time.perf_counter()
        return run(), time.perf_counter() - start


def _largest_gap(result: Any, expected: Any, name: str) -> float:
    from jaxtex.data.results import summarise_draws

    result, expected = summarise_draws(result), summarise_draws(expected)
    if (result[name].isnull() != expected[name].isnull()).any():
        return float("inf")
    gaps = abs(result[name] - expected[name]) / expected[f"{name}_sd"]
    if "ess_bulk" in expected:
        gaps = (gaps - _MONTE_CARLO_ERRORS * (1 / result.ess_bulk + 1 / expected.ess_bulk) ** 0.5).clip(min=0)
    return float(gaps.max())
