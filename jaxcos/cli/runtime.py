"""JAX's settings for a command: its precision, and its cache of compiled programs."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

from jaxcos.engine.store import is_private
from jaxcos.methods.base import FLOAT32_TOL
from jaxcos.numerics.arrays import single_precision


def configure_jax() -> None:
    """Turn on the compilation cache, and float64 on any device but a TPU, which lacks it.

    A setting that the user made through JAX's own environment variables is left as it is.
    """
    if "JAX_ENABLE_X64" not in os.environ and jax.default_backend() != "tpu":
        jax.config.update("jax_enable_x64", True)
    # A cache that cannot be read or written only costs time, so JAX's warning of it is hidden.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    try:
        folder = settings["jax_compilation_cache_dir"] or str(cache_folder())
    except RuntimeError:  # There is no home folder.
        return
    # Cached programs are run, so a local folder that others can write to is not used.
    if "://" not in folder and not is_private(Path(folder)):
        jax.config.update("jax_enable_compilation_cache", False)
    elif folder != settings["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", folder)


def precision_keywords() -> dict[str, Any]:
    """The keyword arguments that loosen a call's tolerance in float32, or none in float64.

    In float32 it also tells the user so, in place of the library's warning about Python code.
    """
    if not single_precision():
        return {}
    print(f"jaxcos: working in float32, to a tolerance of {FLOAT32_TOL:g}", file=sys.stderr)
    return {"tol": FLOAT32_TOL}


def cache_folder() -> Path:
    """The folder for jaxcos among the user's caches, by the operating system's convention."""
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(base := os.environ.get(variable, "")):
            return Path(base, "jaxcos")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxcos"
