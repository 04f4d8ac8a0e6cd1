"""The example that flies PX4 home, by itself and through the bench's link to a mock."""

import asyncio
import math
import runpy
import time

import numpy as np
import pytest
from msgspec.structs import replace

from riod.bench.hil.px4 import Px4
from riod.bench.hil.retrace import EXAMPLE, retracing
from riod.config.telemetry import TelemetryConfig
from riod.daemon.publisher import Publisher
from riod.telemetry import TrailMessage
from tests.hil.mock_autopilot import SOFTWARE_UID, MockAutopilot, free_url

way_back = runpy.run_path(str(EXAMPLE))["way_back"]


def trail_of(*points_cm):
    fields = {"from_home": True, "error_m": 0.1, "unseen_m": 0.0}
    return TrailMessage(timestamp=0.0, points_cm=[(0, 0, 0), *points_cm], **fields)


def test_the_way_back_keeps_the_corners_leaves_out_a_dead_end_and_ends_above_home():
    corners_cm = (0, 0, 150), (400, 0, 150), (900, 0, 150), (400, 0, 150), (400, 300, 450)
    way_m = way_back(trail_of(*corners_cm), np.array([4.0, -3.0, -4.5]))
    assert way_m[0] == pytest.approx([4, -3, -4.5]) and way_m[-1, :2] == pytest.approx([0, 0])
    assert -1.0 <= way_m[-1, 2] < -0.7 and way_m[:, 0].max() < 4.2
    for corner_m in ([4, 0, -1.5], [0, 0, -1.5]):
        assert np.linalg.norm(way_m - corner_m, axis=1).min() < 0.2
    assert np.linalg.norm(np.diff(way_m, axis=0), axis=1).max() <= 0.06


@pytest.mark.parametrize("flaw", [{"from_home": False}, {"error_m": 0.4}, {"unseen_m": 4.0}])
def test_a_doubtful_trail_is_not_flown(flaw):
    with pytest.raises(SystemExit, match="by hand"):
        way_back(replace(trail_of((0, 0, 150)), **flaw), np.array([0, 0, -1.5]))


def test_it_lands_at_home_or_yields_to_the_pilot(tmp_path):
    async def fly(taken_over):
        url, endpoint = free_url(), f"ipc://{tmp_path}/{taken_over}"
        publisher, places_m = Publisher(TelemetryConfig(endpoint)), []
        traits = {"uid": SOFTWARE_UID, "has_truth": True, "armed": True}
        mock = MockAutopilot(url, position_ned=np.array([0.8, -0.8, -1.0]), **traits)
        async with mock.running(), Px4(url, 921600) as station:
            await station.verify_simulating()
            deadline_s = time.monotonic() + 60
            async with retracing(station, endpoint) as problem:
                while mock.armed and not problem() and time.monotonic() < deadline_s:
                    publisher.trail(trail_of((0, 0, 100), (80, 0, 100), (80, 80, 100)))
                    places_m.append(mock.position_ned)
                    if taken_over and mock.position_ned[1] > -0.7:
                        mock.mode = (3, 0)
                    await asyncio.sleep(0.05)
                publisher.close()
                return mock, np.array(places_m), problem()

    async def both():
        return await asyncio.gather(fly(False), fly(True))

    (landed, places_m, problem), (flying, _, complaint) = asyncio.run(both())
    assert not problem and landed.mode == Px4.LAND and math.hypot(*places_m[-1, :2]) < 0.01
    assert np.linalg.norm(places_m - [0.8, 0, -1], axis=1).min() < 0.3
    assert flying.armed and flying.mode == (3, 0) and "the pilot has the drone" in complaint
