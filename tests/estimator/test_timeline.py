"""Tables of cases for `Timeline`: which samples it takes, and when it hands out each scan."""

import math
from collections import Counter

import numpy as np
import pytest

from riod._fast.core import ImuHistory
from riod.config import Config
from riod.estimator.timeline import NO_SCANS, Timeline
from riod.estimator.tuning import Tuning
from riod.samples import ImuSample, RadarScan

START_S = 10.0
GAP, JUMP = "a gap in the IMU's samples", "a gap or a jump in the IMU's time"


class Driven:
    """A timeline whose IMU has run at 100 Hz for a second, up to `START_S`."""

    def __init__(self, offsets_s=(0.0,)):
        self.imu, self.counts = ImuHistory(Tuning.from_config(Config())), Counter()
        self.breaks, self.given = [], []
        self.timeline = Timeline(
            self.imu,
            len(offsets_s),
            self.counts,
            lambda scan: offsets_s[scan.radar],
            lambda reason, clock_s: self.breaks.append((reason, clock_s)),
        )
        self.sample(START_S - 1)
        self.run_to(START_S)

    def sample(self, time_s, accel_mps2=9.81):
        return self.timeline.add_imu(ImuSample(time_s, (0, 0, accel_mps2), (0, 0, 0)))

    def run_to(self, time_s):
        while self.imu.newest_s < time_s - 1e-6:
            self.sample(round(self.imu.newest_s + 0.01, 2))
            self.collect()

    def play(self, arrivals, end_s):
        """Each arrival is the IMU's time, the scan's stamp and, if not 0, its radar."""
        for arrival_s, stamp_s, *radar in arrivals:
            self.run_to(arrival_s)
            scan = RadarScan(stamp_s, np.zeros((0, 5), np.float32), None, *radar)
            self.timeline.add_scan(scan.radar, scan)
            self.collect()
        self.run_to(end_s)
        return self

    def collect(self):
        while due := self.timeline.next_scan():
            self.given.append((due[0].radar, round(due[1], 4), self.imu.newest_s))

    @property
    def dropped(self):
        return {name.removeprefix("dropped_"): n for name, n in self.counts.items() if n}


# The next stamps; which of them are taken; the breaks; the counts.
IMU_CASES = {
    "in order": ([10.01, 10.02], [1, 1], [], {}),
    "a repeat": ([10.0, 10.01], [0, 1], [], {"imu_out_of_order": 1}),
    "two old samples are no new clock": ([9.8, 9.81], [0, 0], [], {"imu_out_of_order": 2}),
    "no number": ([math.nan, math.inf, 10.01], [0, 0, 1], [], {"imu_invalid": 2}),
    "a short gap is bridged": ([10.24], [1], [], {}),
    "a longer gap ends the run, on the same clock": ([10.26], [1], [(GAP, None)], {}),
    "one stamp far ahead": ([500.0, 10.01], [0, 1], [], {"imu_out_of_order": 1}),
    "two unrelated stamps": ([500.0, 900.0, 10.01], [0, 0, 1], [], {"imu_out_of_order": 2}),
    "two stamps far ahead are a new clock": (
        [500.0, 500.01, 500.02],
        [0, 1, 1],
        [(JUMP, 500.01)],
        {"imu_out_of_order": 1, "imu_clock_jumps": 1},
    ),
    "a reboot": (
        [1.0, 1.01, 1.02],
        [0, 1, 1],
        [(JUMP, 1.01)],
        {"imu_out_of_order": 1, "imu_clock_jumps": 1},
    ),
}


@pytest.mark.parametrize("case", IMU_CASES)
def test_imu_stamps(case):
    stamps_s, taken, breaks, dropped = IMU_CASES[case]
    driven = Driven()
    assert [driven.sample(stamp_s) for stamp_s in stamps_s] == taken
    assert (driven.breaks, driven.dropped) == (breaks, dropped)
    assert driven.imu.newest_s == (stamps_s[-1] if taken[-1] else START_S)


@pytest.mark.parametrize("accel_mps2", [math.nan, 1e6])
def test_impossible_imu_values_are_dropped(accel_mps2):
    driven = Driven()
    assert not driven.sample(10.01, accel_mps2)
    assert (driven.imu.newest_s, driven.dropped) == (START_S, {"imu_invalid": 1})


# The time offset; (arrival, stamp) of each scan; (true time, when it is given); the counts.
SCAN_CASES = {
    "a late scan is given at once": (0, [(10.1, 10.0)], [(10.0, 10.1)], {}),
    "an early one waits for the IMU": (0, [(10.0, 10.2)], [(10.2, 10.2)], {}),
    "the time offset counts": (0.25, [(10.1, 10.0)], [(10.25, 10.25)], {}),
    "a repeat": (0, [(10.1, 10.0), (10.2, 10.0)], [(10.0, 10.1)], {"scans_out_of_order": 1}),
    "one that is older than the last": (
        0,
        [(10.1, 10.05), (10.2, 10.0), (10.3, 10.2)],
        [(10.05, 10.1), (10.2, 10.3)],
        {"scans_out_of_order": 1},
    ),
    "a stamp a second ahead holds up no other": (
        0,
        [(10.0, 11.0), (10.1, 10.05)],
        [(10.05, 10.1)],
        {"scans_stamped_ahead": 1},
    ),
    "one early stamp does not displace two that wait": (
        0,
        [(10.0, 10.5), (10.0, 10.6), (10.0, 10.1)],
        [(10.5, 10.5), (10.6, 10.6)],
        {"scans_out_of_order": 1},
    ),
    "two early stamps do": (
        0,
        [(10.0, 10.5), (10.0, 10.6), (10.0, 10.1), (10.0, 10.2)],
        [(10.2, 10.2)],
        {"scans_out_of_order": 1, "scans_stamped_ahead": 2},
    ),
    "far ahead": (0, [(10.0, 13.0)], [], {"scans_outside_imu_time": 1}),
    "before the IMU's first sample": (0, [(10.0, 8.5)], [], {"scans_outside_imu_time": 1}),
    "no number": (
        0,
        [(10.0, math.nan), (10.1, 10.0)],
        [(10.0, 10.1)],
        {"scans_outside_imu_time": 1},
    ),
}


@pytest.mark.parametrize("case", SCAN_CASES)
def test_one_radar(case):
    offset_s, arrivals, given, dropped = SCAN_CASES[case]
    driven = Driven([offset_s]).play(arrivals, 11.5)
    assert [times_s for _, *times_s in driven.given] == [list(pair) for pair in given]
    assert (driven.dropped, driven.timeline.waiting) == (dropped, 0)


# (arrival, stamp, radar) of each scan; (radar, true time, when it is given); the counts.
# In the first two arrivals, the timeline learns each radar's delay.
PAIR_CASES = {
    "the quick radar waits for the slow one's earlier scan": (
        [(10.0, 9.8, 1), (10.05, 10.03, 0), (10.2, 10.0, 1)],
        [(1, 9.8, 10.0), (1, 10.0, 10.2), (0, 10.03, 10.25)],
        {},
    ),
    "it does not wait for a radar that has fallen silent": (
        [(10.0, 9.8, 1), (11.2, 11.18, 0)],
        [(1, 9.8, 10.0), (0, 11.18, 11.2)],
        {},
    ),
    "it waits for at most 0.35 s, and the other's scan is then too late": (
        [(10.0, 9.4, 1), (10.05, 10.025, 0), (10.6, 10.0, 1)],
        [(1, 9.4, 10.0), (0, 10.025, 10.38)],
        {"scans_out_of_order": 1},
    ),
    "simultaneous scans are both used": (
        [(10.1, 10.0, 0), (10.2, 9.998, 1)],
        [(0, 10.0, 10.1), (1, 10.0001, 10.2)],
        {},
    ),
}


@pytest.mark.parametrize("case", PAIR_CASES)
def test_two_radars(case):
    arrivals, given, dropped = PAIR_CASES[case]
    driven = Driven([0, 0]).play(arrivals, 11.5)
    assert np.array(driven.given) == pytest.approx(np.array(given), abs=0.0101)
    assert [time_s for _, time_s, _ in driven.given] == [time_s for _, time_s, _ in given]
    assert driven.dropped == dropped


@pytest.mark.parametrize(
    ("arrivals", "end_s", "silence"),
    [
        ([], 10.0, NO_SCANS),
        ([(10.1, 10.0)], 10.9, ""),
        ([(10.1, 10.0)], 11.1, NO_SCANS),
        ([(10.1, 500.0)], 10.2, "the scans' times are seconds away from the IMU's"),
        ([(10.1, 500.0), (10.2, 10.1)], 11.5, NO_SCANS),
    ],
)
def test_why_a_radar_is_silent(arrivals, end_s, silence):
    timeline = Driven().play(arrivals, end_s).timeline
    assert (timeline.silence(0), timeline.problem) == (silence, silence or NO_SCANS)


def test_scans_without_an_imu_are_bounded():
    driven = Driven().play([(10.0, 10.01 + n / 100) for n in range(40)], 10.0)
    assert (driven.timeline.waiting, driven.dropped) == (32, {"scans_without_imu": 8})


def test_after_a_reboot_the_scans_of_the_new_clock_are_given():
    driven = Driven().play([(10.1, 10.0)], 10.1)
    driven.sample(1.0)
    driven.sample(1.01)
    assert driven.play([(1.2, 1.1)], 1.2).given[-1] == (0, 1.1, 1.2)


@pytest.mark.parametrize(
    ("end_s", "steps_s"), [(10.4, []), (10.5, [10.125]), (10.75, [10.125, 10.25, 10.375])]
)
def test_steps_without_scans_stay_behind_where_the_next_scan_would_be(end_s, steps_s):
    timeline = Driven().play([(10.1, 10.0)], end_s).timeline
    assert list(iter(timeline.next_idle_step, None)) == steps_s
