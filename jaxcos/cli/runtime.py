"""What a command sets up around its work: JAX's settings and a progress line."""

import contextlib
import os
import shutil
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

_COMPILED = "/jax/core/compile/backend_compile_duration"
_LOWERED = "/jax/core/compile/jaxpr_to_mlir_module_duration"


def configure_jax() -> None:
    """Turn on float64 and the compilation cache. JAX's own variables take precedence."""
    jax.config.update("jax_enable_x64", True)
    # A cache that cannot be used costs time and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if settings["jax_compilation_cache_dir"] is None:
        try:
            folder = cache_folder()
            # Whoever can write compiled programs here can run code as this user.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # By default JAX would compile the small programs again on every run.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def cache_folder() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(base := os.environ.get(variable, "")):
            return Path(base, "jaxcos")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxcos"


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A function that names the stage on a line with a running clock, if there is a terminal.

    It does not count the optimiser's steps: a program that calls back is never cached, and nearly
    all of a wait is compilation.
    """
    if not sys.stderr.isatty():
        yield lambda stage: None
        return
    from tqdm import tqdm

    # Left to measure a terminal that reports no size, tqdm would draw nothing.
    (columns, rows), over = shutil.get_terminal_size(), threading.Event()
    line = tqdm(
        bar_format="[{elapsed}] {desc}{postfix}", leave=False, ncols=columns - 1, nrows=rows
    )

    def tick() -> None:
        while not over.wait(0.2):
            line.refresh()

    def note_compilation(event: str, duration_secs: float, **_: str | int) -> None:
        if event in (_LOWERED, _COMPILED):
            note = "compiling for this model and size" if event == _LOWERED else ""
            line.set_postfix_str(note, refresh=False)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    jax.monitoring.register_event_duration_secs_listener(note_compilation)
    try:
        yield line.set_description_str
    finally:
        jax.monitoring.unregister_event_duration_listener(note_compilation)
        over.set()
        clock.join()
        line.close()
