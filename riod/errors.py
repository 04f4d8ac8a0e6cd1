"""Errors that reach the user as one message, without a traceback."""

import importlib
import sys
from pathlib import Path
from types import ModuleType


class RiodError(Exception):
    """A check or run failed. The message names the cause and the cure."""

    exit_code = 1


class InputError(RiodError):
    """Bad usage or input. The message names the cause and the cure."""

    exit_code = 2


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cure = f"Install it from the riod checkout with: pip install '.[{extra}]'"
        if (installed := Path(sys.prefix, "extras")).is_file():  # deploy/install.sh wrote it
            extras = ",".join([*installed.read_text().split(), extra])
            cure = f"Run deploy/install.sh again, with --extras {extras}"
        raise InputError(
            f"this needs the package '{module.partition('.')[0]}' ({error}). {cure}"
        ) from error
