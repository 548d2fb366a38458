"""What a command shows on a terminal besides its result."""

import contextlib
import shutil
import sys
import threading
from collections.abc import Callable, Iterator

import jax

# JAX reports these events at the end of a compilation, and of the lowering that precedes it.
_COMPILED = "/jax/core/compile/backend_compile_duration"
_LOWERED = "/jax/core/compile/jaxpr_to_mlir_module_duration"
# The line is redrawn several times a second, so that its clock never skips a second.
_REDRAW_SECONDS = 0.2


def printable(text: object) -> str:
    """`text` with control characters escaped, since those from a file could rewrite the screen."""
    return "".join(c if c == "\n" or c.isprintable() else repr(c)[1:-1] for c in str(text))


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning on standard error. It also serves as `warnings.showwarning`."""
    print(f"jaxcos: warning: {printable(message)}", file=sys.stderr)


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows the name of a stage beside a running clock, on a terminal only.

    The line does not count the optimiser's steps, since nearly all of a wait is compilation.
    """
    if not sys.stderr.isatty():
        yield lambda stage: None
        return
    from tqdm import tqdm

    # Left to measure a terminal that reports no size, tqdm would draw nothing.
    columns, rows = shutil.get_terminal_size()
    finished = threading.Event()
    line = tqdm(
        bar_format="[{elapsed}] {desc}{postfix}", leave=False, ncols=columns - 1, nrows=rows
    )

    def tick() -> None:
        while not finished.wait(_REDRAW_SECONDS):
            line.refresh()

    def note_compilation(event: str, duration_secs: float, **_: str | int) -> None:
        if event in (_LOWERED, _COMPILED):
            note = "compiling for this model" if event == _LOWERED else ""
            line.set_postfix_str(note, refresh=False)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    jax.monitoring.register_event_duration_secs_listener(note_compilation)
    try:
        yield lambda stage: line.set_description_str(printable(stage))
    finally:
        jax.monitoring.unregister_event_duration_listener(note_compilation)
        finished.set()
        clock.join()
        line.close()
