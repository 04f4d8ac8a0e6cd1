"""The driver against the emulator, over pseudo-terminals at the real pace."""

import asyncio
import time

import numpy as np
import pytest

from riod.bench.emulators.pseudo_terminal import PseudoTerminal
from riod.bench.emulators.radar_emulator import FAULTS, RadarEmulator
from riod.config.radar import RadarConfig
from riod.drivers.radar import ports
from riod.drivers.radar.driver import RadarDriver
from riod.errors import InputError
from tests.radar.support import INDOOR, Bench, cloud, edited, running, until

pytestmark = pytest.mark.usefixtures("clock")

# What each fault must leave in the counters or in `problem`, and how long it needs for that.
EVIDENCE = {
    "unplug": ("does not exist", 0.8),
    "reboot": ("rebooted", 0.3),
    "crash": ("firmware has halted", 1.0),
    "silence": ("went silent", 2.0),
    "noise": ("but no frames", 1.5),
    "garbage": ("skipped_bytes", 0.7),
    "corrupt": ("frames_missing", 1.5),
    "cut": ("frames_cut", 1.0),
    "repeat": ("frames_repeated", 0.7),
    "drop": ("frames_missing", 0.7),
    "nan": ("points_impossible", 0.7),
    "empty": ("scans_empty", 0.7),
    "burst": ("scans", 1.0),
    "hold": ("scans", 0.7),
    "wrap": ("frames_bad_stamp", 0.7),
    "cli_junk": ("scans", 0.2),
}


@pytest.mark.parametrize("packet_bytes", [64, 512])
def test_scans_arrive_as_they_were_measured(tmp_path, packet_bytes):
    async def scenario():
        bench = Bench(tmp_path, doppler_max_mps=2.0)
        bench.radar.packet_bytes = packet_bytes
        async with bench.running():
            await bench.synchronised()
            await until(lambda: bench.driver.rate_hz == pytest.approx(15, rel=0.01))
            assert bench.driver.problem == ""
            assert bench.driver.warnings == []
        return bench

    bench = asyncio.run(scenario())
    assert str(bench.driver.firmware) == "xWR18xx, SDK 3.6.0.0"
    np.testing.assert_allclose(bench.scans[-1].points, bench.points, rtol=1e-6)
    assert bench.scans[-1].resolution.range_step_m == INDOOR.range_step_m
    assert bench.scans[-1].resolution.doppler_max_mps == 2.0
    assert bench.driver.latency_s > INDOOR.active_s / 2


def test_every_fault_is_survived_counted_and_over_within_three_seconds(tmp_path):
    async def suffer(fault):
        evidence, duration_s = EVIDENCE[fault]
        bench, problems = Bench(tmp_path / fault), set()
        bench.radar.packet_bytes = 200

        def recovered():
            problems.add(bench.driver.problem)
            return bench.scans[-1].time_s > end_s + 0.05 and not bench.driver.problem

        async with bench.running():
            await bench.more_scans(10)
            before = bench.driver.counters
            bench.radar.inject(fault, duration_s)
            end_s = time.monotonic() + duration_s
            await until(recovered)
            assert time.monotonic() - end_s < 3.0, fault
            await bench.more_scans(5)
            await bench.synchronised()
        after = bench.driver.counters
        if evidence in after:
            assert after[evidence] > before[evidence], fault
        elif fault == "reboot":  # too brief to be seen by polling
            assert after["reboots"] == 1
        else:
            assert any(evidence in problem for problem in problems), (fault, problems)
        assert all(np.isfinite(scan.points).all() for scan in bench.scans), fault
        np.testing.assert_allclose(bench.scans[-1].points, bench.points, rtol=1e-6)

    async def scenario():
        await asyncio.gather(*map(suffer, FAULTS))

    asyncio.run(scenario())


def test_a_stall_of_the_process_loses_no_scan_and_restarts_nothing(tmp_path, clock):
    async def scenario():
        bench = Bench(tmp_path)
        async with bench.running():
            first = await bench.synchronised()
            clock.now_s += 1.0
            await bench.more_scans(20)
        return bench, first

    bench, first = asyncio.run(scenario())
    assert bench.driver.counters["configurations"] == 1
    assert bench.driver.counters["frames_missing"] == 0
    assert bench.stamp_errors_s()[first : first + 15].max() < 0.01


def test_a_radar_that_is_absent_at_first_is_found_by_its_usb_name(tmp_path, monkeypatch):
    monkeypatch.setattr(ports, "BY_ID", tmp_path / "by-id")

    async def scenario():
        bench = Bench(tmp_path, cli_port="auto", data_port="auto")
        async with bench.running():
            await bench.problem("no radar was found")
            # This bridge's order of ports is not certain, and here it is the unusual one.
            name = "usb-Silicon_Labs_CP2105_Dual_USB_to_UART_Bridge_Controller_0001-if0{}-port0"
            ports.BY_ID.mkdir()
            (ports.BY_ID / name.format(0)).symlink_to(bench.radar.data_path)
            (ports.BY_ID / name.format(1)).symlink_to(bench.radar.cli_path)
            assert await bench.more_scans(1) < 3.0

    asyncio.run(scenario())


def test_swapped_ports_are_named_as_a_cause(tmp_path):
    async def scenario():
        swapped = {"cli_port": f"{tmp_path}/radar-data", "data_port": f"{tmp_path}/radar-cli"}
        bench = Bench(tmp_path, **swapped)
        async with bench.running():
            assert "swapped" in await bench.problem("does not answer")

    asyncio.run(scenario())


def test_a_new_driver_takes_over_a_running_radar_with_another_profile(tmp_path):
    async def scenario():
        bench, scans = Bench(tmp_path), []
        config = RadarConfig(bench.radar.cli_path, bench.radar.data_path, "awr1843-flight.cfg")
        async with running(bench.radar):
            async with running(bench.driver):
                await bench.more_scans(3)
            assert bench.radar.streaming
            async with running(RadarDriver(config, scans.append)):
                await until(lambda: len(scans) > 3)
        assert scans[0].resolution == bench.radar.profile.resolution != INDOOR.resolution

    asyncio.run(scenario())


def test_an_overrun_is_warned_of_then_explained_and_a_reset_cures_it(tmp_path):
    async def scenario():
        bench = Bench(tmp_path, points=cloud(INDOOR.max_points))
        async with bench.running():
            await until(lambda: "nearly fill the UART" in bench.said())
            bench.points = cloud(INDOOR.max_points + 3)
            assert "UART budget" in await bench.problem("Obj Det DPC Exception")
            bench.points = cloud()
            bench.radar.inject("reboot", 1.0)
            await until(lambda: not bench.driver.problem)
        assert bench.driver.counters["halts"] == 1

    asyncio.run(scenario())


def test_a_radar_that_waits_for_a_trigger_says_so(tmp_path):
    async def scenario():
        bench = Bench(tmp_path, edited(("66.667 1 0", "66.667 2 0")))
        async with bench.running():
            await bench.problem("no trigger pulses")

    asyncio.run(scenario())


def test_the_emulator_also_runs_on_serial_ports_that_it_is_given(tmp_path):
    def cable(name):
        ends = []
        for this, other in enumerate((1, 0)):
            path = f"{tmp_path}/{name}{this}"
            ends.append(PseudoTerminal(path, lambda data, _, i=other: ends[i].write(data)))
        return ends

    async def scenario():
        cli, data, scans = cable("cli"), cable("data"), []
        radar = RadarEmulator(lambda _: cloud(), ports=(cli[0].path, data[0].path))
        driver = RadarDriver(RadarConfig(cli[1].path, data[1].path), scans.append)
        async with running(radar, driver):
            await until(lambda: len(scans) > 3)
        for end in cli + data:
            end.close()
        np.testing.assert_allclose(scans[-1].points, cloud(), rtol=1e-6)

    asyncio.run(scenario())


def test_the_emulator_refuses_unknown_faults_and_missing_ports(tmp_path):
    radar = RadarEmulator(lambda _: cloud(), ports=(f"{tmp_path}/a", f"{tmp_path}/b"))
    with pytest.raises(InputError, match="Use one of: unplug"):
        radar.inject("gremlins")
    with pytest.raises(InputError, match="does not exist"):
        asyncio.run(radar.run())
