"""The `jaxcos` command."""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxcos.cli import calibrate, price
from jaxcos.cli.runtime import configure_jax
from jaxcos.cli.terminal import printable

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import PackageNotFoundError, version

        try:
            ours = version("jaxcos")
        except PackageNotFoundError:
            ours = "from source"
        print(f"jaxcos {ours} (JAX {version('jax')})")
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. It returns 0, or 1 for a result that missed its tolerance, or 2 if refused."""
    if argv is None:
        # The process is ours and short. Looking for cycles among JAX's objects, during the run
        # and again on the way out, would take a quarter of it.
        gc.disable()
        atexit.register(gc.freeze)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")
    parser = _Parser(prog="jaxcos", description="Price options and calibrate models.")
    parser.add_argument("--version", action=_Version, nargs=0, help="print the versions and exit")
    commands = parser.add_subparsers(title="commands", required=True, metavar="{price,calibrate}")
    for name, module in (("price", price), ("calibrate", calibrate)):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object instead")
        command.set_defaults(run=module.run)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments = parser.parse_args(argv)
            configure_jax()
            status: int = arguments.run(arguments)
            sys.stdout.flush()
            return status
    except BrokenPipeError:
        # Python would otherwise complain as it flushes the stream once more on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except KeyboardInterrupt:
        print("jaxcos: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (OSError, ValueError) as error:
        named = isinstance(error, OSError) and error.filename and error.strerror
        message = f"{error.filename}: {error.strerror}" if named else error  # type: ignore[union-attr]
        print(f"jaxcos: error: {printable(message)}", file=sys.stderr)
        return BAD_INPUT


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"jaxcos: warning: {printable(message)}", file=sys.stderr)
