"""The command line. Only here do errors become exit codes: 0 all done, 1 something failed, 2 wrong call."""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from xshooter.cli.terminal import show
from xshooter.errors import FrameError, NoArchiveError, SettingsError, XshooterError
from xshooter.version import __version__

# Each is a module with add_arguments(parser) and run(args), which imports the library only once it runs.
COMMANDS = ("reduce", "ingest", "list", "check", "remove", "combine", "export", "compare", "report", "demo", "settings")
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy starts threads that no step would use
    gc.set_threshold(200_000)  # the usual 700 spends a fifth of the start-up on objects that are all in use
    atexit.register(gc.freeze)  # the last collection of the libraries' objects takes a quarter of a second
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    args = _parser().parse_args(argv)
    try:
        status = args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (XshooterError, OSError) as error:
        show(f"xshooter {args.command}: {error}", sys.stderr)
        return 2 if isinstance(error, SettingsError | FrameError | NoArchiveError) else 1
    except KeyboardInterrupt:
        show(f"\nxshooter {args.command}: interrupted; what was finished is kept", sys.stderr)
        return _INTERRUPTED
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="xshooter",
        description="From raw VLT/X-shooter frames to flux-calibrated spectra, in an archive that remembers.",
        epilog="Exit status: 0 all done, 1 something failed and the rest was done, 2 wrong call.",
    )
    parser.add_argument("--version", action="version", version=f"xshooter {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"{__name__}.{name}")
        purpose = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=purpose, description=purpose)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
