"""`jax.jit` for the large kernels behind the verbs, which would otherwise make every command slow to start.

JAX's own cache spares the compilation, but only after the function has been traced, which takes a second or more.
When the command line names a folder, the finished program is kept there under a key that needs no tracing.
"""

import hashlib
import inspect
import os
import pickle
import platform
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

import jax

FOLDER_VARIABLE = "JAXTEX_PROGRAMS"
CPU_CHUNK = 2**19  # pixels: enough to hide dispatch, few enough to stay near the cache
_Result = TypeVar("_Result")
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_CROWDED = 0.5  # of the mappings that Linux allows; the rest is for what is compiled before the next look
_SECONDS_BETWEEN_LOOKS = 2  # a look takes up to 30 ms
_loaded: dict[tuple[Callable[..., Any], str], Callable[..., Any]] = {}
_locks: dict[tuple[Callable[..., Any], str], threading.Lock] = {}
_last_look = time.monotonic()


def program(*static: str, plain_loops: bool = False) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """Like `jax.jit(static_argnames=static)`. The `repr` of a static argument must say all that it holds.

    A function of many `plain_loops` gains nothing from the CPU compiler's slower passes, and is spared them.
    """

    def decorate(function: Callable[..., _Result]) -> Callable[..., _Result]:
        nested = jax.jit(function, static_argnames=static)  # JAX takes compiler options at the top level only
        options = cache(partial(_options, plain_loops))  # on first use, since asking for the backend starts it
        outermost = cache(lambda large: jax.jit(function, static_argnames=static, compiler_options=options(large)))
        signature = inspect.signature(function)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            leaves = jax.tree.leaves((args, kwargs))
            if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                return nested(*args, **kwargs)
            with jax.core.eval_context():  # a caller's `jit` may pass constants
                return run(any(getattr(leaf, "size", 1) > CPU_CHUNK for leaf in leaves), args, kwargs)

        def run(large: bool, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            folder = os.environ.get(FOLDER_VARIABLE) if jax.config.values["jax_enable_compilation_cache"] else None
            if not folder or jax.device_count() > 1 or jax.default_backend() != "cpu":
                return outermost(large)(*args, **kwargs)
            given = signature.bind(*args, **kwargs).arguments
            fixed = {name: given.pop(name) for name in static if name in given}
            leaves, tree = jax.tree.flatten(given)
            key = re.sub(r" at 0x\w+", "", repr((fixed, tree, [jax.typeof(leaf) for leaf in leaves], _settings())))
            with _locks.setdefault((function, key), threading.Lock()):
                if (loaded := _loaded.get((function, key))) is None:
                    name = f"{function.__name__}-{hashlib.sha256((function.__module__ + key).encode()).hexdigest()}"
                    path = Path(folder) / f"{name}-program"
                    loaded = _read(path) or _written(path, partial(function, **fixed), given, options(large))
                    _loaded[function, key] = loaded
            return loaded(**given)

        return call

    return decorate


def make_room() -> None:
    """Drop all compiled code before it uses up the process's memory mappings, at which point XLA aborts.

    The code for one image size takes some hundreds of them, and Linux often allows 65,530.
    """
    global _last_look
    if time.monotonic() - _last_look < _SECONDS_BETWEEN_LOOKS:
        return
    _last_look = time.monotonic()
    with suppress(OSError):  # other systems have no such limit
        if _MAPPINGS.read_bytes().count(b"\n") > _CROWDED * int(_MOST_MAPPINGS.read_text()):
            _loaded.clear()
            jax.clear_caches()


def _options(plain_loops: bool, large: bool = False) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        # The first pass drops every barrier, so that each filter is computed many times. The second spreads each loop
        # over the cores, which pays only for what is larger than a chunk.
        "xla_disable_hlo_passes": "cse_barrier_expander" + ",cpu-parallel-task-assigner" * (not large),
        # The library's fused sums are slow, and can be wrong.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        # For many small loops, the older emitters compile twice as fast and run no slower.
        "xla_cpu_use_fusion_emitters": False,
    }
    if plain_loops and not jax.config.read("jax_disable_most_optimizations"):
        options["xla_backend_optimization_level"] = 1
    return {name: value for name, value in options.items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    """These options name XLA's internals, which come and go."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _read(path: Path) -> Callable[..., Any] | None:
    from jax.experimental import serialize_executable

    with suppress(Exception):  # absent or cut short: it is made again
        digest, stored = path.read_bytes().split(b" ", 1)
        if digest.decode() == hashlib.sha256(stored).hexdigest():
            if b"lapack_" in stored:  # JAX links that library only while it lowers a call to it, and crashes without
                jax.jit(jax.numpy.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
            return serialize_executable.deserialize_and_load(*pickle.loads(stored))
    return None


def _written(
    path: Path, function: Callable[..., Any], given: dict[str, Any], options: dict[str, Any]
) -> Callable[..., Any]:
    from jax.experimental import serialize_executable

    from jaxtex.io.paths import replacing

    def fresh(**given: Any) -> Any:
        return function(**given)

    # Code that comes from JAX's own cache cannot be stored again, so this goes under a name that it has never seen.
    fresh.__name__ = f"fresh{uuid4().hex}"
    compiled = jax.jit(fresh, compiler_options=options).lower(**given).compile()
    for duplicate in path.parent.glob(f"*{fresh.__name__}*"):
        duplicate.unlink(missing_ok=True)
    with suppress(Exception), replacing(path) as temporary:  # a full disk only makes the next run slower
        stored = pickle.dumps(serialize_executable.serialize(compiled))
        temporary.write_bytes(hashlib.sha256(stored).hexdigest().encode() + b" " + stored)
    return compiled


def _settings() -> tuple[Any, ...]:
    return _installation(), jax.enable_x64.value, jax.config.read("jax_disable_most_optimizations")


@cache
def _installation() -> str:
    """All else that a program depends on. Machines that share a home folder may have different processors."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(path for path in package.rglob("*") if path.suffix in (".py", ".npz")):
        digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = [version(name) for name in ("jax", "jaxlib", "numpy", "optax", "pywavelets", "scipy")]
    digest.update(repr((flags, versions, jax.devices()[0].client.platform_version, platform.node())).encode())
    return digest.hexdigest()
