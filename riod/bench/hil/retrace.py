"""The return along the flown trail: ArduCopter's SmartRTL, or riod's example for PX4."""

import asyncio
import contextlib
import socket
import sys
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from riod.bench.hil.ardupilot import ArduPilot
from riod.bench.hil.station import Station
from riod.drivers.autopilot.links import Link
from riod.errors import InputError

EXAMPLE = Path(__file__).parents[3] / "examples" / "retrace.py"


def require_example() -> None:
    """Raises InputError where riod was installed without its source tree."""
    if not EXAMPLE.is_file():
        raise InputError("--retrace on PX4 needs examples/retrace.py. Run it in riod's sources.")


@contextlib.asynccontextmanager
async def retracing(station: Station, endpoint: str) -> AsyncIterator[Callable[[], str]]:
    """Start the return. Gives a function that says why it has failed, if it has.

    The example talks through the station's link, so it can reach only the vehicle that is known to
    be simulated. `endpoint` is the daemon's telemetry.
    """
    if isinstance(station, ArduPilot):
        await station.ask(
            lambda: station.set_mode(station.SMART_RTL), lambda: station.mode == station.SMART_RTL
        )
        yield lambda: "" if station.mode == station.SMART_RTL else "it did not fly in SmartRTL."
        return
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def pass_on(data: bytes, _: float) -> None:
        station.write(data)

    link = Link(f"udpout:{address}", 0, pass_on)
    process = await asyncio.create_subprocess_exec(
        sys.executable, str(EXAMPLE), f"udpin:{address}", endpoint, stderr=asyncio.subprocess.PIPE
    )
    relay, ending = asyncio.create_task(link.run()), asyncio.create_task(process.communicate())

    def problem() -> str:
        if not (ending.done() and process.returncode):
            return ""
        last_line = ending.result()[1].decode(errors="replace").strip().rpartition("\n")[2]
        return f"{EXAMPLE.name} gave up: {last_line}"

    station.listener = link.write
    try:
        yield problem
    finally:
        station.listener = None
        relay.cancel()
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await asyncio.wait([relay, ending])
