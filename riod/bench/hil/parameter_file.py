"""Parameter files as ground stations save them, and how an autopilot differs from one."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

from riod.errors import InputError
from riod.textfile import read_text

_DEPLOY = Path(__file__).parents[3] / "deploy"
_SHIPPED = {"px4": "px4.params", "ardupilot": "ardupilot.param"}
_SERIAL_HARDWARE = re.compile(r"MAV_\d_CONFIG|SER_\w+_BAUD|BRD_SER\d_RTSCTS")
"""The software builds have no serial ports, and so lack these."""
_NAME = re.compile(r"[A-Z][A-Z0-9_]{0,15}")


def shipped_files(kind: str, *further: str) -> tuple[Path, ...]:
    """The autopilot's own, and these. Raises InputError without riod's source tree."""
    paths = tuple(_DEPLOY / name for name in (_SHIPPED[kind], *further))
    if missing := [path.name for path in paths if not path.is_file()]:
        raise InputError(f"give --parameters with the path of riod's deploy/{missing[0]}.")
    return paths


def read_parameter_file(path: Path) -> dict[str, float]:
    """Reads QGroundControl's five columns, and the two of Mission Planner and MAVProxy."""
    values = {}
    for number, line in enumerate(read_text(path, "parameter file").split("\n"), 1):
        fields = line.partition("#")[0].replace(",", " ").split()
        if not fields:
            continue
        try:
            name, value = fields[2:4] if len(fields) == 5 else fields
            values[name] = float(value)
            if not (_NAME.fullmatch(name) and math.isfinite(values[name])):
                raise ValueError
        except ValueError:
            raise InputError(
                f"line {number} of {path} is not a parameter. Write NAME,VALUE, or save the "
                "file from a ground station."
            ) from None
    if not values:
        raise InputError(f"{path} holds no parameters. Check the path.")
    return values


def differences(wanted: Mapping[str, float], read: Mapping[str, float]) -> list[str]:
    """In words. The autopilot keeps single precision."""
    found = []
    for name, value in wanted.items():
        if name not in read:
            if not _SERIAL_HARDWARE.fullmatch(name):
                found.append(f"it has no {name}")
        elif not math.isclose(read[name], value, rel_tol=1e-6):
            found.append(f"{name} is {read[name]:g} and not {value:g}")
    return found
