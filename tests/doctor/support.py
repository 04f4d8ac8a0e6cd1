"""Runs a command in this process, with emulated devices on its loop."""

import asyncio
from unittest import mock

from msgspec.structs import replace

from riod.bench.rig import Rig
from riod.cli import main
from riod.config import parse_config
from tests.doctor.waving import IN_HAND

WAVED = replace(IN_HAND, duration_s=15.0, speed_mps=0.3, agility_mps2=2.5, points_per_scan=40.0)
ONE = parse_config("estimator.barometer = true")
PAIR = parse_config("""
estimator.barometer = true
radar.profile = "awr1843-pair-low.cfg"
[[extra_radar]]
profile = "awr1843-pair-high.cfg"
rotation_deg = [0, 20, 180]
""")


class Disarmed(Rig):
    def _arm(self):
        pass


def command(devices, *arguments):
    """The exit code of `riod ARGUMENTS`, run inside `async with devices`."""
    run = asyncio.run

    async def beside_devices(job):
        async with devices:
            return await job

    with mock.patch("asyncio.run", lambda job: run(beside_devices(job))):
        return main(list(map(str, arguments)))
