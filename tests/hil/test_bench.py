"""`riod hil` with the real daemon, in real time."""

import asyncio
import json
import os
import select
import signal
import subprocess
import sys
import threading
import tty
from contextlib import contextmanager
from xml.etree import ElementTree

import pytest

from riod.bench.hil import launcher
from riod.bench.hil.bench import open_bench
from riod.bench.hil.faults import FAULTS
from riod.cli import main
from riod.cli.hil import DEFAULTS
from riod.config import load_config

# A busy machine can fail these, so the tests ask only that they were measured.
TIMED = {"first_pose_s", "recovery_s", "largest_gap_s", "pose_age_s", "tracking_share"}


def hil(*args):
    command = [sys.executable, "-m", "riod", "hil", "--json", "--duration", "3", *map(str, args)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "Traceback" not in result.stderr, result.stderr
    report = json.loads(result.stdout)
    assert result.returncode == (0 if report["passed"] else 1)
    return report, {case["name"]: case for case in report["cases"]}


def assert_sound(case, *wanted):
    assert {check["name"] for check in case["checks"]} >= set(wanted)
    for check in case["checks"]:
        assert check["value"] is not None if check["name"] in TIMED else check["passed"], case


@contextmanager
def null_modems(count):
    """Pairs of serial ports, each joined as by a cable."""
    terminals = [os.openpty() for _ in range(2 * count)]
    for near, far in terminals:
        tty.setraw(far)
        os.set_blocking(near, False)
    other = {near: terminals[index ^ 1][0] for index, (near, _) in enumerate(terminals)}
    stop = threading.Event()

    def carry():
        while not stop.is_set():
            for near in select.select(other, [], [], 0.1)[0]:
                try:
                    os.write(other[near], os.read(near, 4096))
                except BlockingIOError:  # nobody listens
                    continue

    thread = threading.Thread(target=carry)
    thread.start()
    try:
        names = [os.ttyname(far) for _, far in terminals]
        yield names[0::2], names[1::2]
    finally:
        stop.set()
        thread.join()
        for pair in terminals:
            for descriptor in pair:
                os.close(descriptor)


def test_all_emulated(tmp_path):
    faults = ["radar_unplug", "wall_clock", "disk_full", "stall", "absent_at_start"]
    flights = tmp_path / "flights"
    report, cases = hil(
        *("--fault", ",".join(faults), "--out", tmp_path / "out"),
        *("--set", f"recorder.directory={flights}"),
    )
    assert (report["setup"], list(cases)) == ("emulated", ["start", "steady", *faults])
    for name in faults:
        assert_sound(cases[name], "running", "recovery_s", "velocity_error_mps")
    assert_sound(cases["steady"], "largest_gap_s")
    assert_sound(cases["radar_unplug"], "blind_s", "told", "reset_jump_m")
    assert_sound(cases["absent_at_start"], "reset", "reset_turn_deg")
    assert "cannot record" in (tmp_path / "out/riod.log").read_text()
    assert json.loads((tmp_path / "out/result.json").read_text()) == report
    assert len(ElementTree.parse(tmp_path / "out/junit.xml").findall(".//testcase")) == len(cases)
    assert main(["eval", str(tmp_path / "out/poses.tum"), str(tmp_path / "out/truth.tum")]) == 0
    assert not flights.exists()


def test_each_of_two_radars_is_unplugged_in_turn(tmp_path):
    (config := tmp_path / "two.toml").write_text(
        '[radar]\nprofile = "awr1843-pair-low.cfg"\n'
        '[[extra_radar]]\nprofile = "awr1843-pair-high.cfg"\nrotation_deg = [0, 47, 180]\n'
    )
    _, cases = hil("-c", config, "--duration", 1, "--fault", "each_radar_unplug", "--out", tmp_path)
    assert_sound(cases["each_radar_unplug"], "largest_gap_s", "resets", "returned")
    log = (tmp_path / "riod.log").read_text()
    assert log.index("radar-cli does not exist") < log.index("radar-1/radar-cli does not exist")


def test_on_serial_ports_against_a_daemon_that_it_did_not_start(tmp_path):
    with null_modems(3) as (bench, pi):
        keys = ("radar.cli_port", "radar.data_port", "autopilot.url")
        settings = [f"{key}={port}" for key, port in zip(keys, pi, strict=True)]
        settings += ["telemetry.endpoint=", f"autopilot.state_file={tmp_path}/state"]
        command = [sys.executable, "-m", "riod", "run", *(f"--set={text}" for text in settings)]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as daemon:
            try:
                report, cases = hil(
                    *("--radar-ports", *bench[:2], "--autopilot-port", bench[2]),
                    *("--fault", "autopilot_reboot", "--fault", "stall"),
                )
            finally:
                daemon.terminate()
    assert report["setup"] == "serial"
    assert_sound(cases["autopilot_reboot"], "recovery_s", "position_error_m", "reset_jump_m")
    assert cases["stall"]["outcome"] == "skipped"


def test_a_daemon_that_dies_fails():
    async def fly():
        async with open_bench(load_config(overrides=DEFAULTS), 60) as bench:
            await bench.start()
            bench.subject.signal(signal.SIGKILL)
            return await bench.fault("radar_gap")

    case = asyncio.run(fly())
    assert case.outcome == "failed"
    assert "exited with code -9" in case.complaints[0]


def test_a_background_job_can_be_stopped_and_stops_its_daemon(tmp_path):
    command = [sys.executable, "-m", "riod", "hil", "--duration", "300", "--out", str(tmp_path)]
    in_background = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", *command]
    with subprocess.Popen(in_background, stdout=subprocess.PIPE, text=True) as bench:
        try:
            assert any("start" in line for line in bench.stdout)
            bench.terminate()
            assert bench.wait(60) != 0
        finally:
            bench.kill()
    assert "was stopped" in (tmp_path / "riod.log").read_text()
    assert (tmp_path / "truth.tum").exists()


def test_the_wall_clock_really_steps():
    """The launcher is run on a command that ends at once, and the clock is read after it."""
    script = f"""
import contextlib, runpy, signal, sys, time
sys.argv[1:] = ["--version"]
with contextlib.suppress(SystemExit):
    runpy.run_path({launcher.__file__!r}, run_name="__main__")
from datetime import datetime
before = time.time(), datetime.now()
signal.raise_signal(signal.SIGUSR1)
print(round((time.time() - before[0]) / 86400))
print(round((datetime.now() - before[1]).total_seconds() / 86400))
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.split()[-2:] == ["-400", "-400"]


def test_the_list_names_every_fault(capsys):
    assert main(["hil", "--list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(FAULTS)


@pytest.mark.parametrize(
    ("args", "words"),
    [
        ("--fault radar_unplgu", "The nearest is radar_unplug"),
        ("--duration nan", "--duration must be"),
        ("--seed -1", "--seed must"),
        ("--radar-ports a b", "give both"),
        ("--radar-ports a b --autopilot-port ./a", "given twice"),
        ("--radar-ports a b --autopilot-port c --fault none", "does not exist"),
        ("--px4 udp:14540", "is not understood"),
        ("--px4 port --set autopilot.url=port", "same link"),
        ("--px4 port --fault stall", "no fault 'stall'"),
        ("--ardupilot port --set autopilot.url=port", "same link"),
        ("--ardupilot a --px4 b", "either"),
        ("--ardupilot a --autopilot px4", "emulator's options"),
        ("--course out", "need --px4 or --ardupilot"),
        ("--radar-ports a b --radar-ports c d --autopilot-port e", "The config has 1"),
        ("--junit . --fault none", "Is a directory"),
        ("--set radar.profile=none.cfg", "none.cfg"),
        ("--fault none --set telemetry.endpoint=nonsense", "nonsense"),
    ],
)
def test_bad_usage_gets_one_message(args, words, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["hil", *args.split()]) == 2
    error = capsys.readouterr().err
    assert words in error
    assert error.count("\n") == 1
