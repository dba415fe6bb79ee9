"""Compile every kernel that the verbs and the fits would send to a GPU, with XLA's own compiler and no GPU.

Each piece of work runs on the CPU while jaxtex is told that its device is the card, so its kernels get the card's
shapes. They are then compiled for that card. This gives counts, and no time. `make gpu-check` runs it.
"""

import math
import re
import sys
import warnings
from collections import Counter
from functools import partial, wraps
from types import SimpleNamespace
from unittest import mock

import jax
import jax.extend
import numpy as np
from jax.experimental import topologies

CARDS = {
    "A100": {"major": 8, "minor": 0, "cores": 108, "threads": 2048, "shared": 167_936, "gigabytes": 40},
    "RTX 4070": {"major": 8, "minor": 9, "cores": 46, "threads": 1536, "shared": 102_400, "gigabytes": 12},
}
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "async-done", "copy-done"}
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?\S+ = (.*?) ([a-z][a-z\-]*)\((.*)$")
plain_jit, calls = jax.jit, {}


def recording_jit(function=None, **options):
    """`jax.jit`, which notes each call from the host."""
    if function is None:
        return partial(recording_jit, **options)
    compiled = plain_jit(function, **options)
    options.pop("compiler_options", None)  # they are the CPU's

    @wraps(function)
    def call(*args, **kwargs):
        leaves = jax.tree.leaves((args, kwargs))
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            key = id(call), repr([jax.typeof(leaf) for leaf in leaves if hasattr(leaf, "dtype")])
            found = partial(plain_jit(function, **options).trace, *args, **kwargs)
            calls.setdefault(key, SimpleNamespace(trace=found, x64=jax.enable_x64.value, count=0)).count += 1
        return compiled(*args, **kwargs)

    call.lower = compiled.lower
    return call


def device_of(card):
    description = f"""gpu_device_info {{
        threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: {card["threads"]}
        shared_memory_per_block: 49152 shared_memory_per_core: {card["shared"]}
        shared_memory_per_block_optin: {card["shared"] - 1024} core_count: {card["cores"]} fpus_per_core: 64
        clock_rate_ghz: 1.4 memory_bandwidth: {10**12} l2_cache_size: {2**25} block_dim_limit_x: {2**31 - 1}
        block_dim_limit_y: 65535 block_dim_limit_z: 65535 device_memory_size: {card["gigabytes"] * 2**30}
        registers_per_core_limit: 65536 registers_per_block_limit: 65536
        cuda_compute_capability {{ major: {card["major"]} minor: {card["minor"]} }} }}
        platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }} runtime_version {{ major: 12 minor: 9 }}"""
    return topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[0]


def counted(text):
    """From optimised HLO. A loop whose length depends on the data counts once, and a branch as the longest."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def of(name):
        total = Counter()
        for shapes, operation, rest in (
            line.groups() for line in map(INSTRUCTION.match, bodies[name].splitlines()) if line
        ):
            inner = [
                of(word)
                for word in re.findall(r"%[\w.\-]+", rest)
                if word in bodies and operation in ("while", "conditional", "call")
            ]
            if operation == "conditional":
                total += max(inner, key=lambda branch: branch["launches"]) + Counter(waits=1)
            elif trips := re.search(r'known_trip_count":\{"n":"(\d+)', rest):
                total += Counter({key: int(trips[1]) * value for key, value in sum(inner, Counter()).items()})
            elif inner:
                total += sum(inner, Counter(waits=int(operation == "while")))
            elif operation not in FREE:
                total["launches"] += 1
                for kind, sides in re.findall(r"\b([fc]\d+)\[([\d,]*)\]", shapes):
                    total["double" if kind in ("f64", "c128") else "single"] += math.prod(
                        map(int, re.findall(r"\d+", sides))
                    )
        return total

    return of(re.search(r"^ENTRY (%\S+)", text, re.MULTILINE)[1])


def work():
    """What is run, and how many items it holds."""
    from jaxtex import carma, fbm, flow, multifractal

    image = multifractal.simulate(256, -0.04).astype("f4")
    scene, small, short = np.tile(image, (16, 16)), image[:64, :64], {"chains": 2, "draws": 8, "warmup": 2}
    pair = flow.simulate(64)
    frames = pair["first"].values, pair["second"].values
    yield "c2 map", 4096, partial(multifractal.estimate_map, scene)
    yield "H map", 4096, partial(fbm.estimate, scene, patch=64)
    yield "CARMA map", 256, partial(carma.estimate, scene[:1024, :1024], patch=64)
    yield "flow", 1, partial(flow.estimate, *frames, uncertainty=True)
    yield "c2 map, stride 16", 128**2, partial(multifractal.estimate_map, scene[:2096, :2096], stride=16)
    yield "H of one image", 1, partial(fbm.estimate, image)
    yield "CARMA (3, 1) with a nugget", 1, partial(carma.estimate, small, order=(3, 1), nugget=True)
    yield "resample", 1, partial(carma.resample, small, 2)
    yield (
        "ensemble of flows",
        2,
        partial(flow.ensemble, *(np.stack([frame, frame]) for frame in frames), background=None),
    )
    yield 'c2 by "hankel"', 1, partial(multifractal.estimate, image, method="hankel")
    yield "spectrum", 1, partial(multifractal.spectrum, small)
    yield "pooled c2 map", 16, partial(multifractal.estimate_map, image, pool=True)
    yield "deblurring", 1, partial(fbm.restore, small, psf=np.ones((3, 3)))
    yield "filling", 1, partial(fbm.restore, np.where(small > 1, np.nan, small))
    for family in (multifractal, fbm, carma):
        name = family.__name__.removeprefix("jaxtex.")
        yield f"{name}.sample", 2, partial(family.sample, np.stack([small, small.T]), **short)
        yield f"{name}.fit", 16, partial(jax.jit(family.fit), image.reshape(4, 64, 4, 64).swapaxes(1, 2))
    yield "NumPyro's NUTS", 1, partial(multifractal.sample, small, sampler="nuts", **short)
    yield "flow.fit", 1, partial(jax.jit(partial(flow.fit, smoothing=4.0)), *frames)


def main(only):
    jax.jit, failures, known = recording_jit, 0, {}
    from benchmarks.reporting import print_header, print_row  # jaxtex is imported only once `jit` records

    warnings.simplefilter("ignore")
    print_header("card", "work", "items", "calls", "launches", "waits for the host", "float64")
    for name, card in CARDS.items():
        memory = {"bytes_limit": 0.75 * card["gigabytes"] * 2**30}  # JAX takes so much
        stand_in = SimpleNamespace(platform="gpu", device_kind=name, id=0, memory_stats=lambda memory=memory: memory)
        device = device_of(card)
        for title, items, run in work():
            if only and not any(word in f"{name} {title}" for word in only):
                continue
            calls.clear()
            with mock.patch.object(jax, "local_devices", return_value=[stand_in]):
                run()
            total, noted = Counter(), dict(calls)
            try:
                for key, call in noted.items():
                    if (name, key) not in known:
                        with jax.enable_x64(call.x64):
                            known[name, key] = counted(compiled_for(device, call.trace()).as_text())
                    total += Counter({what: call.count * value for what, value in known[name, key].items()})
            except Exception as error:
                failures += 1
                print_row(name, title, "**does not compile**")
                print(error, file=sys.stderr)
                continue
            count = sum(call.count for call in noted.values())
            share = f"{total['double'] / max(total['double'] + total['single'], 1):.0%}"
            print_row(name, title, items, count, total["launches"], count + total["waits"], share)
    return failures


def compiled_for(device, traced):
    there = jax.sharding.SingleDeviceSharding(device)
    given = [
        jax.ShapeDtypeStruct(value.shape, value.dtype, sharding=there, weak_type=value.weak_type)
        for value in traced.jaxpr.in_avals
    ]
    return (
        plain_jit(jax.extend.core.jaxpr_as_fun(traced.jaxpr))
        .trace(*given)
        .lower(lowering_platforms=("cuda",))
        .compile()
    )


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
