"""The devices and cores that this process may use."""

import os
from typing import Any

import jax


def devices() -> list[Any]:
    """All local devices, or the one that `jax.default_device` has chosen."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return jax.local_devices() if chosen is None else [chosen]


def device_name() -> str:
    """Such as "cpu" or "4 × NVIDIA A100"."""
    kind = devices()[0].device_kind
    return kind if len(devices()) == 1 else f"{len(devices())} × {kind}"


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # An accelerator needs one thread to compute and one to prepare its next call.
    return max(cores, len(devices())) if devices()[0].platform == "cpu" else 2 * len(devices())
