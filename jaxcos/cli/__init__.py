"""The `jaxcos` command."""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from jaxcos.cli import calibrate, price
from jaxcos.cli.runtime import configure_jax
from jaxcos.cli.terminal import printable, show_warning

# The exit statuses. The first is argparse's own, and the others are the shell's for a process that
# a signal ends: 128 plus the number of SIGINT or of SIGPIPE.
BAD_INPUT = 2
INTERRUPTED = 130
BROKEN_PIPE = 141


class _Parser(argparse.ArgumentParser):
    """A parser that raises on bad arguments, so that `main` reports every error in one way."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


class _Version(argparse.Action):
    """`--version`, which reads the packages' metadata only if the flag is given."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib.metadata import PackageNotFoundError, version

        try:
            ours = version("jaxcos")
        except PackageNotFoundError:
            ours = "from source"
        print(f"jaxcos {ours} (JAX {version('jax')})")
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or else the one on the process's own command line.

    The exit status is 0 on success, 1 if a result missed its tolerance or a fit did not converge,
    and 2 for bad input.
    """
    if argv is None:
        _configure_process()
    parser = _make_parser()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            arguments = parser.parse_args(argv)
            configure_jax()
            status: int = arguments.run(arguments)
            sys.stdout.flush()
            return status
    except BrokenPipeError:
        # Python flushes standard output again at exit, and would report the broken pipe then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except KeyboardInterrupt:
        print("jaxcos: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (OSError, ValueError, argparse.ArgumentTypeError) as error:
        print(f"jaxcos: error: {printable(_error_message(error))}", file=sys.stderr)
        return BAD_INPUT


def _configure_process() -> None:
    """Make the settings that suit a short process in which nothing but the command runs."""
    # The garbage collector's search for cycles among JAX's many objects, during the run and again
    # at exit, would take a quarter of the time.
    gc.disable()
    atexit.register(gc.freeze)
    # A character that the terminal's encoding lacks must not cost the user the result.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxcos", description="Price options and calibrate models.")
    parser.add_argument("--version", action=_Version, nargs=0, help="print the versions and exit")
    commands = parser.add_subparsers(title="commands", required=True, metavar="{price,calibrate}")
    for name, module in (("price", price), ("calibrate", calibrate)):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object instead")
        command.set_defaults(run=module.run)
    return parser


def _error_message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error)
