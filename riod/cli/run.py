"""`riod run`: the daemon."""

import argparse
import sys

from riod.cli._options import add_config_options, config_from

_OPENSSL = ("ssl", "_hashlib")
"""asyncio, pymavlink and scipy load these if they can, at 6 MB. The daemon has no use for them."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    hidden = [name for name in _OPENSSL if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        from riod.daemon.loop import run_daemon

        run_daemon(config)
    finally:
        for name in hidden:
            del sys.modules[name]
    return 0
