"""The doctor against both emulators, at the real pace."""

import asyncio
import json
import sys

import pytest
from msgspec.structs import replace

from riod.bench.rig import Rig
from riod.doctor import examination, examine
from tests.doctor.waving import IN_HAND
from tests.radar.support import INDOOR, edited

WAVED = replace(IN_HAND, duration_s=45.0, speed_mps=0.3, agility_mps2=2.5, points_per_scan=40.0)
STILL = replace(WAVED, rest_s=40.0)


class Disarmed(Rig):
    def _arm(self):
        pass


async def doctor(rig, wave_s=0.0, **radar):
    checks, said = {}, []
    config = replace(rig.config, radar=replace(rig.config.radar, **radar))
    await examine(config, wave_s, lambda check: checks.update({check.name: check}), said.append)
    assert len(checks) == 11
    assert all(check.advice for check in checks.values() if check.status in ("warn", "fail"))
    return checks, " ".join(said)


def failures(checks):
    return {name: " ".join(c.advice) for name, c in checks.items() if c.status == "fail"}


def together(*jobs):
    async def scenario():
        return await asyncio.gather(*jobs)

    return asyncio.run(scenario())


def test_the_command_passes_a_good_rig_fails_a_wrong_mounting_and_sends_no_pose(tmp_path):
    async def command(kind, *arguments):
        async with Disarmed(WAVED, tmp_path / kind, kind=kind) as rig:
            words = ["-m", "riod", "doctor", "-c", rig.config_path, "--wave", "5", *arguments]
            pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
            process = await asyncio.create_subprocess_exec(sys.executable, *words, **pipes)
            out, err = await process.communicate()
        assert not rig.poses
        assert b"Now wave the drone for 5 s" in err
        return process.returncode, out.decode()

    (good_code, good), (bad_code, bad) = together(
        command("px4", "--json"), command("ardupilot", "--set", "radar.rotation_deg=[0, -47, 0]")
    )
    result = json.loads(good)
    assert (good_code, result["version"], result["passed"]) == (0, 1, True), good
    # A loaded machine may earn a warning for its delays.
    timed = ("round trip", "radar stream")
    assert {c["status"] for c in result["checks"] if c["name"] not in timed} == {"pass"}, good
    assert bad_code == 1
    assert [line.split()[1] for line in bad.splitlines() if line[:4] == "FAIL"] == ["mounting"], bad
    assert "ArduPilot 4.6.2" in bad
    assert "Do not fly" in bad


def test_each_fault_of_the_rig_fails_its_own_check_with_a_cure(tmp_path):
    def profile(name, *changes):
        (tmp_path / name).write_text(edited(*changes))
        return {"profile": str(tmp_path / name)}

    def slow_imu(rig):
        rig.firmware.imu_limit_hz = 50

    def crowded(rig):
        points = rig.flight.points
        rig.flight.points = lambda time_s: points(time_s)[[0] * INDOOR.max_points]

    cases = [
        ("chirp profile", "no elevation", None, profile("a.cfg", ("frameCfg 0 2", "frameCfg 0 1"))),
        ("radar ports", "does not exist", None, {"data_port": str(tmp_path / "none")}),
        ("radar firmware", "Invalid usage", None, profile("b.cfg", ("0 1 1 1", "0 1 1"))),
        ("radar stream", "no bytes arrive", lambda rig: rig.radar.inject("silence", 99), {}),
        ("radar stream", "lost or damaged", lambda rig: rig.radar.inject("drop", 99), {}),
        ("point count", "without points", lambda rig: rig.radar.inject("empty", 99), {}),
        ("UART budget", "cfarCfg thresholds", crowded, {}),
        ("autopilot link", "no data from", lambda rig: rig.autopilot.inject("silence", 99), {}),
        ("IMU rate", "MAV_x_MODE 8", slow_imu, {}),
        ("round trip", "RX pin", lambda rig: rig.autopilot.inject("full", 99), {}),
        ("parameters", "to 11", lambda rig: rig.firmware.parameters.update(EKF2_EV_CTRL=0), {}),
    ]
    short = replace(STILL, duration_s=4.0, rest_s=3.0)
    rigs = [Disarmed(short, tmp_path / str(index)) for index in range(len(cases))]

    async def examine_one(rig, name, cure, spoil, radar):
        if spoil:
            spoil(rig)
        async with rig:
            failed = failures((await doctor(rig, **radar))[0])
        assert cure in failed.pop(name, ""), (name, failed)
        assert list(failed) == (["parameters"] if name == "round trip" else []), (name, failed)

    together(*(examine_one(rig, *case) for rig, case in zip(rigs, cases, strict=True)))


def test_a_drone_that_is_not_moved_or_is_armed_is_not_passed_in_silence(tmp_path, monkeypatch):
    monkeypatch.setattr(examination, "PICK_UP_S", 0.5)

    async def scenario():
        async with Rig(STILL, tmp_path) as rig:
            rig.firmware.armed = True
            return await doctor(rig, wave_s=5.0)

    checks, said = asyncio.run(scenario())
    assert "keep clear" in said
    assert "wave the drone" not in said
    assert "armed" in " ".join(checks["autopilot link"].advice)
    assert checks["mounting"].found == "not checked: the drone was not moved"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["--wave", "nan"], "give 0, or 4 to 120"), (["--set", "radar.profile=x.cfg"], "no chirp")],
)
def test_bad_input_gets_one_message(riod, arguments, words):
    assert words in riod("doctor", *arguments, code=2).stderr
