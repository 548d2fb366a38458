"""Keep a compiled program between runs, under a name that is known without tracing it.

JAX's own cache looks a program up by its text, and writing that text for a fit takes several times
as long as the rest of the command. These entries lie in the same folder and are trusted as far.
"""

import contextlib
import hashlib
import importlib.metadata
import math
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from jaxcos.calibration.storage import write_atomically

_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


def run_cached(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for a function of this package that closes over nothing."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    # A remote folder, or one with a size limit, is for JAX alone to manage.
    usable = settings["jax_enable_compilation_cache"] and folder and os.path.isdir(folder)
    if not usable or settings["jax_compilation_cache_max_size"] != -1:
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)
    signature = (function.__qualname__, tree, [jax.typeof(leaf) for leaf in leaves])
    path = Path(folder, f"jaxcos-{_fingerprint(signature)}")

    # A missing, damaged or foreign entry can fail in any way, and is then simply replaced.
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            binary, inputs, outputs = pickle.loads(content[32:])
            program = serialize_executable.deserialize_and_load(
                binary, inputs, outputs, execution_devices=jax.devices()[:1]
            )
            return jax.block_until_ready(program(*leaves))

    lowered = jax.jit(lambda *leaves: function(*jax.tree.unflatten(tree, leaves))).lower(*leaves)
    threshold = settings[_THRESHOLD]
    jax.config.update(_THRESHOLD, math.inf)  # One copy on disk is enough.
    try:
        program = lowered.compile()
    finally:
        jax.config.update(_THRESHOLD, threshold)
    with contextlib.suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        write_atomically(path, hashlib.sha256(content).digest() + content)
    return program(*leaves)


def _fingerprint(signature: Any) -> str:
    """A digest of everything that the compiled program depends on."""
    device = jax.devices()[0]
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")]
    machine = (device.device_kind, device.client.platform_version, _processor())
    settings = (sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS"))
    facts = (signature, versions, platform.python_version(), machine, settings)
    digest = hashlib.sha256(repr(facts).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _processor() -> str:
    """Its instruction set, or failing that the host: machines may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()
