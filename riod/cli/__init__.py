"""The `riod` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from riod import __version__
from riod.errors import InputError, RiodError

COMMANDS = {
    "run": "run the daemon: radar and IMU in, poses out",
    "demo": "run the daemon on emulated devices and show its error",
    "doctor": "check the rig before a flight, or find it from a recording",
    "calibrate": "measure a radar's range bias and antenna phases on a reflector",
    "hil": "run the hardware-in-the-loop bench test",
    "monitor": "watch a running daemon",
    "keys": "make keys for encrypted telemetry",
    "replay": "estimate a trajectory from a recording",
    "report": "write an HTML report of a replay",
    "eval": "compare a trajectory with the truth",
    "inspect": "show what a recording, UART capture or chirp profile holds",
    "sim": "write a simulated recording with its truth",
    "train": "train the learned matcher",
    "detect": "find targets in raw ADC samples",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _dispatch(argv: Sequence[str]) -> int:
    parser = _Parser(prog="riod", description="Radar-inertial odometry for small drones.")
    parser.add_argument("--version", action="version", version=f"riod {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if argv and argv[0] == name:  # only the command that runs pays for its imports
            module = importlib.import_module(f"riod.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(argv or ["--help"])
    return int(args.run(args))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0 for success, 1 for a failed check or run, 2 for bad input."""
    # The matrices are small: BLAS worker threads would only add memory and jitter.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        return _dispatch(sys.argv[1:] if argv is None else argv)
    except RiodError as error:
        print(f"riod: {error}", file=sys.stderr)
        return error.exit_code
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        if error.filename is None:
            raise
        print(
            f"riod: {error.filename}: {error.strerror}. "
            "Check the path, its permissions and the free space.",
            file=sys.stderr,
        )
        return InputError.exit_code
    except KeyboardInterrupt:
        return 130
