"""What goes wrong for people who use these radars, one test to a public report."""

import asyncio

import numpy as np
import pytest
from msgspec.structs import replace

from riod.bench.emulators.radar_firmware import DemoFirmware, encode_frame
from riod.config.radar import RadarConfig
from riod.doctor.mounting import check_mounting
from riod.drivers.radar.advice import BURSTS, NO_ELEVATION, Advisor
from riod.drivers.radar.describe import describe_profile
from riod.drivers.radar.dialogue import RadarError
from riod.drivers.radar.driver import RadarDriver
from riod.drivers.radar.limits import check_profile
from riod.drivers.radar.scans import ScanBuilder
from riod.drivers.radar.tlv import FrameParser
from riod.errors import InputError
from riod.estimates import State
from riod.estimator import Estimator
from riod.samples import RadarScan
from riod.sim import SCENARIOS, simulate
from tests.radar.support import INDOOR, Bench, cloud, converse, edited, until, variant
from tests.recording.bags import table
from tests.recording.test_bag import DOPPLER, POINTS, ROS, SNR, only, read, rig, scan_times


def frame(number, points):
    return encode_frame(
        INDOOR, points, number, round(number * INDOOR.frame_period_s * 200e6), 0.004
    )


def advice(points, profile=INDOOR):
    advisor = Advisor(profile)
    for _ in range(30):
        advisor.add(points)
    return list(advisor.advice(delay_spread_s=0.0))


def fly(flight, samples=None, config=None):
    """The estimator's health and estimate at each scan."""
    estimator, seen = Estimator(config or flight.config), []
    for sample in samples or flight.samples:
        estimator.add(sample)
        if isinstance(sample, RadarScan):
            seen.append((estimator.health, estimator.estimate()))
    return seen


def test_garbage_before_the_first_command():
    radar = DemoFirmware()
    echoed = radar.receive(b"~\x00\xf0\xffAT+GCAP")
    converse(INDOOR, radar, echoed, chunk=3)
    assert radar.running


def test_profile_does_not_match_the_firmware():
    profile = variant(("adcbufCfg -1 0 1 1 1", "adcbufCfg 0 1 1 1"))
    assert "adcbufCfg has 4 values" in check_profile(profile)[0].text
    with pytest.raises(RadarError) as refusal:
        converse(profile, DemoFirmware())
    assert str(refusal.value).startswith(
        "the radar (xWR18xx, SDK 3.6.0.0) refused 'adcbufCfg 0 1 1 1' (line 6 of profile): "
        "'Error: Invalid usage of the CLI command; Error -1'. Use a profile made for this chip"
    )


def test_configured_but_no_data(tmp_path, clock):
    async def explained(fault, words):
        bench = Bench(tmp_path / fault)
        bench.radar.inject(fault, 60.0)
        async with bench.running():
            await until(lambda: words in bench.said())

    async def scenario():
        await asyncio.gather(
            explained("silence", "no bytes arrive"),
            explained("noise", "but no frames"),
            explained("empty", "frames without points"),
        )

    asyncio.run(scenario())


def test_parser_dies_after_seconds():
    stream = b"".join(frame(number, cloud(number % 40)) for number in range(3000))
    parser, numbers = FrameParser(), []
    for start in range(0, len(stream), 4093):
        numbers += [parsed.number for parsed in parser.feed(stream[start : start + 4093])]
        assert parser.pending_bytes < len(frame(0, cloud(40)))
    assert numbers == list(range(3000))


def test_occasional_nan_coordinate():
    points = cloud(150)
    points[3, 0], points[4, 3], points[5, 1], points[6, 2], points[7, 3] = (
        np.nan,
        np.inf,
        1e30,
        99,
        9,
    )
    builder = ScanBuilder(INDOOR)
    (scan,) = builder.build(FrameParser().feed(frame(1, points) + frame(2, points)), 0.0)
    np.testing.assert_allclose(scan.points, np.delete(points, range(3, 8), axis=0), rtol=1e-6)
    assert builder.counters["points_impossible"] == 5


def test_bursty_usb_bridge(tmp_path, clock):
    async def scenario():
        bench = Bench(tmp_path)
        async with bench.running():
            first = await bench.synchronised()
            bench.radar.inject("burst", 60.0)
            await until(lambda: BURSTS in bench.driver.warnings and len(bench.scans) > first + 25)
        return bench, first

    bench, first = asyncio.run(scenario())
    assert bench.driver.delay_spread_s > 0.2
    assert bench.stamp_errors_s()[first:].max() < 0.01


def test_zero_header_stamps(tmp_path):
    bag = rig(stamp=lambda _: None, logged=1000.0)
    recording = read(bag, tmp_path)
    assert np.diff(scan_times(recording)) == pytest.approx([0.1] * 9, abs=1e-6)
    assert "time_offset_s" in recording.notes[0]
    assert not recording.dropped


def test_no_trigger_signal():
    builder, errors_s = ScanBuilder(INDOOR), []
    for number in range(1, 30):
        (parsed,) = FrameParser().feed(frame(number, cloud(150 if number % 2 else 5)))
        sent_s = 100 + number * INDOOR.frame_period_s
        middle_s = sent_s - parsed.processing_s - INDOOR.active_s / 2
        for scan in builder.build([parsed], sent_s + parsed.size_bytes * 11.2e-6):
            errors_s.append(scan.time_s - middle_s)
    assert errors_s == pytest.approx([0.0] * 28, abs=1e-6)


def test_no_points_at_standstill():
    removing = variant(("clutterRemoval -1 0", "clutterRemoval -1 1"))
    assert "deletes the whole scene" in check_profile(removing)[0].text
    assert "Turn clutterRemoval off" in advice(cloud(0), removing)[0]
    assert "lower the cfarCfg thresholds" in advice(cloud(3))[0]

    flight = simulate("hover", duration_s=8)
    samples = [
        replace(s, points=s.points[:0]) if isinstance(s, RadarScan) and 5 < s.time_s < 6 else s
        for s in flight.samples
    ]
    seen = fly(flight, samples)
    assert all(estimate for _, estimate in seen[45:])
    assert "too few points" in " ".join(health.reason for health, _ in seen[75:95])
    assert seen[-1][0].state is State.TRACKING


def test_slow_motion_reads_as_zero():
    """The vehicle creeps more slowly than half a Doppler step, which is no proof of rest."""
    coarse = replace(INDOOR.resolution, doppler_step_mps=0.5)
    creeping = replace(SCENARIOS["hall"], speed_mps=0.08, height_m=0.2, height_swing_m=0.05)
    flight = simulate(replace(creeping, resolution=coarse, agility_mps2=0.02), duration_s=25)
    assert np.mean(np.concatenate([scan.points[:, 3] for scan in flight.scans]) == 0) > 0.85
    last = fly(flight)[-1][1]
    true_m = flight.truth.at(np.array([last.time_s])).positions_m[0]
    assert np.linalg.norm(true_m) > 1.0
    assert np.linalg.norm(last.position_m - true_m) < 0.3 * np.linalg.norm(true_m)


def test_trajectory_plunges_on_own_data():
    """Starting in motion must do no harm, and a wrong rotation must be named."""
    flight = simulate(replace(SCENARIOS["agile"], rest_s=0.0), duration_s=20)
    last = fly(flight)[-1][1]
    true_mps = flight.truth.at(np.array([last.time_s])).velocities_mps[0]
    assert abs(last.velocity_mps[2] - true_mps[2]) < 0.2

    tilted, upside_down = (
        replace(flight.config.radar, rotation_deg=angles) for angles in ((0, -47, 0), (180, 47, 0))
    )
    for radar in (tilted, upside_down):
        assert check_mounting(radar, flight.imu_samples, flight.scans).status == "fail"
    seen = fly(flight, config=replace(flight.config, radar=upside_down))
    assert any("radar.rotation_deg" in health.reason for health, _ in seen)


def test_z_is_always_zero(tmp_path):
    (tmp_path / "flat.cfg").write_text(edited(("frameCfg 0 2", "frameCfg 0 1")))
    with pytest.raises(InputError, match=r"2 of 3 transmitters.*z is always 0.*frameCfg with 0 2"):
        RadarDriver(RadarConfig(profile=str(tmp_path / "flat.cfg")), print)
    assert advice(cloud() * np.float32([1, 1, 0, 1, 1])) == [NO_ELEVATION]


def test_doppler_missing_from_the_cloud(tmp_path):
    with pytest.raises(InputError, match=r"no Doppler field.*x, y, z, intensity"):
        read(rig(table(**ROS, intensity=SNR)), tmp_path)
    (tmp_path / "named").mkdir()
    bag = rig(table(**ROS, intensity=SNR, closing=-DOPPLER))
    recording = read(bag, tmp_path / "named", "doppler_field=closing", "doppler_sign=-1")
    np.testing.assert_array_equal(only(RadarScan, recording)[0].points, POINTS)


def test_approaching_cars_show_either_sign():
    assert describe_profile("awr1843-indoor.cfg")["doppler_max_mps"] == pytest.approx(2.5, abs=0.01)
    points = cloud()
    directions = points[:, :3] / np.linalg.norm(points[:, :3], axis=1, keepdims=True)
    for speed_mps, warned in ((1.9, False), (2.4, True)):
        points[:, 3] = -speed_mps * directions[:, 0]
        assert any("limit of 2.5 m/s" in text for text in advice(points)) is warned
