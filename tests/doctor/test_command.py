"""The doctor against both emulators, over pseudo-terminals."""

import asyncio
import json

import pytest
from msgspec.structs import replace

from riod.bench.rig import Rig
from riod.doctor import examination, examine
from tests.doctor.support import ONE, PAIR, WAVED, Disarmed, command
from tests.radar.support import INDOOR, edited

pytestmark = pytest.mark.usefixtures("clock")

STILL = replace(WAVED, rest_s=12.0)


async def doctor(rig, wave_s=0.0, **radar):
    checks, said = {}, []
    config = replace(rig.config, radar=replace(rig.config.radar, **radar))
    await examine(config, wave_s, lambda check: checks.update({check.name: check}), said.append)
    assert len(checks) == 12
    assert all(check.advice for check in checks.values() if check.status in ("warn", "fail"))
    return checks, " ".join(said)


def failures(checks):
    return {name: " ".join(c.advice) for name, c in checks.items() if c.status == "fail"}


def test_the_command_passes_a_good_rig_and_sends_no_pose(tmp_path, capsys):
    rig = Disarmed(WAVED, tmp_path, ONE)
    assert command(rig, "doctor", "-c", rig.config_path, "--wave", 5, "--json") == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert (result["version"], result["passed"]) == (1, True)
    assert {check["status"] for check in result["checks"]} == {"pass"}, out
    assert "Now wave the drone for 5 s" in err
    assert "radar 1" not in out + err
    assert not rig.poses


def test_the_command_fails_a_wrong_mounting(tmp_path, capsys):
    rig, wrong = Disarmed(WAVED, tmp_path, kind="ardupilot"), "radar.rotation_deg=[0, -47, 0]"
    assert command(rig, "doctor", "-c", rig.config_path, "--wave", 5, "--set", wrong) == 1
    out = capsys.readouterr().out
    assert [line.split()[1] for line in out.splitlines() if line[:4] == "FAIL"] == ["mounting"], out
    assert "ArduPilot 4.6.2" in out
    assert "Do not fly" in out
    assert not rig.poses


def test_each_fault_of_the_rig_fails_its_own_check_with_a_cure(tmp_path):
    def profile(name, *changes):
        (tmp_path / name).write_text(edited(*changes))
        return {"profile": str(tmp_path / name)}

    def slow_imu(rig):
        rig.firmware.imu_limit_hz = 50

    def crowded(rig):
        points = rig.flight.points
        rig.flight.points = lambda *when: points(*when)[[0] * INDOOR.max_points]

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
        ("parameters", "to 15", lambda rig: rig.firmware.parameters.update(EKF2_EV_CTRL=0), {}),
    ]

    async def examine_one(rig, spoil, radar):
        if spoil:
            spoil(rig)
        async with rig:
            return failures((await doctor(rig, **radar))[0])

    short = replace(STILL, duration_s=4.0, rest_s=3.0)
    for index, (name, cure, spoil, radar) in enumerate(cases):
        failed = asyncio.run(examine_one(Disarmed(short, tmp_path / str(index)), spoil, radar))
        assert cure in failed.pop(name, ""), (name, failed)
        assert list(failed) == (["parameters"] if name == "round trip" else []), (name, failed)


def examine_pair(tmp_path, change, wave_s=0.0):
    async def scenario():
        checks = {}
        async with Disarmed(WAVED, tmp_path, PAIR) as rig:
            config = change(rig) or rig.config
            await examine(config, wave_s, lambda check: checks.update({check.name: check}), print)
        return checks

    return asyncio.run(scenario())


def with_radars(config, first, second):
    extra = (replace(config.extra_radar[0], **second),)
    return replace(config, radar=replace(config.radar, **first), extra_radar=extra)


def test_two_boards_that_are_swapped_are_named(tmp_path):
    def swap(rig):
        first, second = ({"cli_port": r.cli_path, "data_port": r.data_path} for r in rig.radars)
        return with_radars(rig.config, second, first)

    checks = examine_pair(tmp_path, swap, wave_s=5.0)
    failed = failures(checks)
    assert "points as extra_radar.1 should" in failed.pop("radar 1: mounting")
    assert "points as radar should" in failed.pop("radar 2: mounting")
    assert [check.status for check in checks.values()].count("pass") == len(checks) - 2 == 19


def test_a_missing_radar_is_named_and_the_other_still_examined(tmp_path):
    checks = examine_pair(tmp_path, lambda rig: rig.radars[0].inject("unplug", 99), wave_s=4.0)
    assert list(failures(checks)) == ["radar 1: ports"]
    assert checks["radar 2: mounting"].status == "pass"


def test_radars_that_interfere_or_could_be_swapped_fail(tmp_path):
    unnamed = {"profile": "awr1843-indoor.cfg", "cli_port": "auto", "data_port": "auto"}
    failed = failures(examine_pair(tmp_path, lambda rig: with_radars(rig.config, unnamed, unnamed)))
    assert "radars 1 and 2 sweep the same" in failed.pop("interference")
    assert "set cli_port" in failed.pop("radar boards")
    assert not failed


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
    [
        (["a.bag", "--capture", "b.gz"], "needs the live devices"),
        (["--wave", "nan"], "give 0, or 4 to 120"),
        (["--set", "radar.profile=x.cfg"], "no chirp"),
    ],
)
def test_bad_input_gets_one_message(riod, arguments, words):
    assert words in riod("doctor", *arguments, code=2).stderr
