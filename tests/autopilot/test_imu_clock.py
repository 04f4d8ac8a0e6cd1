"""Leaps of the IMU's stamps that are a reboot, and those that are not."""

from riod.drivers.autopilot.inertial import WRAP_S
from riod.samples import ImuSwitch
from tests.autopilot.bench import Bench


def leap(from_s, by_s):
    bench = Bench()
    bench.firmware.uptime_at_start_s = from_s
    bench.run(1).firmware.uptime_at_start_s += by_s
    return bench.run(0.5)


def test_stale_frames_from_a_buffer_are_of_the_same_clock():
    bench = leap(30, 2)
    assert bench.status.reboots == 0
    assert not any(isinstance(sample, ImuSwitch) for sample in bench.samples)
    assert abs(bench.imu[-1].time_s - bench.session.clock.stamp_s) < 1e-9


def test_a_reboot_shortly_before_the_counter_would_wrap_is_one():
    assert leap(WRAP_S - 100, 110 - WRAP_S).status.reboots == 1
