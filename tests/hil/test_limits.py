"""The limits that come from the control, and the parameter files that the flights must have."""

import pytest

from riod.bench.hil import limits
from riod.bench.hil.parameter_file import read_parameter_file, shipped_files
from riod.bench.hil.plan import OUTAGES
from riod.bench.hil.results import Case, Check, Report
from riod.errors import InputError

CONTROL = {"radar_long_gap": [0.5, 1.0, 2.0], "restart": [0.1], "wander": [0.1, 0.2, 0.9]}


def flights(name, *lurches_m, problem=""):
    checks = ([Check.without("flown", problem), Check("lurch_m", True, m)] for m in lurches_m)
    cases = [Case.judged(name, "", 1, each) for each in checks]
    return [Report(setup="px4", seed=0, passed=True, cases=[case]) for case in cases]


@pytest.mark.parametrize(
    ("mode", "fault", "limit_m"),
    [
        ("hold", "radar_long_gap", 2.25),
        ("hold", "restart", 0.7),
        ("hold", "radio_loss", 0.7),
        ("hold", "map_correction", 0.7),
        ("mission", "map_correction", 2.7),
    ],
)
def test_a_flights_limit_follows_the_control(mode, fault, limit_m):
    assert limits.lurch_limit_m(CONTROL, mode, fault) == limit_m


@pytest.mark.parametrize(("middle_m", "passed"), [(1.24, True), (1.26, False)])
def test_the_median_may_exceed_the_controls_by_a_quarter_metre(middle_m, passed):
    flown = flights("hold/radar_long_gap", 0.1, middle_m) + flights("radar_long_gap", 2.0)
    assert limits.judge_medians(flown, CONTROL)["radar_long_gap"].passed is passed


@pytest.mark.parametrize(("middle_m", "passed"), [(0.14, True), (0.16, False)])
def test_the_median_distance_from_home_may_exceed_the_controls_by_ten_centimetres(middle_m, passed):
    cases = [Case.judged("home", "", 1, [Check("home_m", True, m)]) for m in (0, middle_m, 0.3)]
    flown = [Report(setup="px4", seed=0, passed=True, cases=cases)]
    assert limits.judge_medians(flown, {"home": [0.05]})["home"].passed is passed


def test_the_control_counts_no_flight_that_was_cut_short():
    flown = flights("hold/restart", 0.4) + flights("hold/restart", 9.0, problem="it flew away.")
    flown += flights("hold/map_correction", 0.2) + flights("hold/radio_loss", 0.3)
    assert limits.control_from(flown) == {"restart": [0.4], "wander": [0.2]}


@pytest.mark.parametrize("kind", ["px4", "ardupilot"])
@pytest.mark.parametrize("message", ["odometry", "vision_position_estimate"])
def test_the_stored_control_has_enough_flights(kind, message):
    control = limits.read_control()[kind][message]
    assert all(len(control[name]) >= limits.LEAST_SEEDS for name in (*OUTAGES, limits.WANDER))


def test_parameter_files_are_read_as_ground_stations_save_them(tmp_path):
    assert read_parameter_file(*shipped_files("px4"))["SER_TEL2_BAUD"] == 921600
    path = tmp_path / "saved.param"
    path.write_text("#NOTE: a, b\r\nRTL_ALT,30\r\n\r\nWPNAV_SPEED   1e2 # slow\r\n", "utf-16")
    assert read_parameter_file(path) == {"RTL_ALT": 30, "WPNAV_SPEED": 100}
    for text in ("RTL_ALT,30\nRTL_ALT", "A,1\nRTL_ALT,nan", "A,1\nurl = 3", "A,1\nRTL_ALT,0,3"):
        path.write_text(text)
        with pytest.raises(InputError, match="line 2"):
            read_parameter_file(path)
