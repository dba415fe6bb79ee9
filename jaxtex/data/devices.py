"""The devices and cores that this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

_CGROUP = Path("/sys/fs/cgroup")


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
    cores = min(cores, _quota() or cores)
    # An accelerator needs one thread to compute and one to prepare its next call.
    return max(cores, len(devices())) if devices()[0].platform == "cpu" else 2 * len(devices())


def _quota() -> int | None:
    """The cores' worth of time that a container allows, by either version of Linux's control groups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            allowed, period = (int(word) for name in names for word in (_CGROUP / name).read_text().split())
            return math.ceil(allowed / period) if allowed > 0 else None
    return None
