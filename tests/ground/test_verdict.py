import numpy as np
import pytest
from msgspec.structs import replace
from pyulog import ULog

from riod import rotations
from riod.ground.report.facts import gather
from riod.ground.report.verdict import judge
from riod.replay.causes import Level
from riod.replay.history import History
from tests.ground.faults import FAULTS, replayed

GROSS = {
    "pitch of the wrong sign",
    "upside down",
    "facing backwards",
    "Doppler reversed",
    "planar",
    "5 points",
    "wrap, limit not given",
    "no radar",
    "no IMU",
}


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    return replayed(tmp_path_factory.mktemp("healthy"))


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named_without_truth_and_no_other(tmp_path, fault):
    options, causes = FAULTS[fault]
    history, _ = replayed(tmp_path, **options)
    verdict = judge(gather(history))
    assert [cause.name for cause in verdict.causes] == causes
    assert (verdict.level is Level.GOOD) == (not causes)
    assert verdict.level is Level.BAD or fault not in GROSS


def test_following_the_cure_for_a_wrong_mounting_cures_it(tmp_path):
    history, flight = replayed(tmp_path, radar={"rotation_deg": (0, 0, 90)})
    (cause,) = judge(gather(history)).causes
    cure_deg = [float(angle) for angle in cause.cure.partition("[")[2].rstrip("].").split(",")]
    cured, true = rotations.matrix_from_rpy(np.radians([cure_deg, flight.radar_rotation_deg]))
    assert np.degrees(np.linalg.norm(rotations.log(cured @ true.T))) < 4
    history, _ = replayed(tmp_path, radar={"rotation_deg": tuple(cure_deg)})
    assert judge(gather(history, flight.truth)).level is Level.GOOD


def test_the_truth_can_overrule_a_flight_that_looks_healthy(healthy):
    history, flight = healthy
    assert judge(gather(history, flight.truth)).level is Level.GOOD
    drift_m = np.outer(flight.truth.times_s, [0, 0, 0.1])
    elsewhere = replace(flight.truth, positions_m=flight.truth.positions_m + drift_m)
    facts = gather(history, elsewhere)
    verdict = judge(facts)
    assert verdict.level is Level.BAD and not verdict.causes
    assert any("overconfident" in finding for finding in verdict.findings)
    assert facts.accuracy.values[-1, 2] == pytest.approx(2.45, abs=0.3)
    assert facts.accuracy.share_inside < 0.3


@pytest.mark.parametrize("shift_s", [-7.0, 1.5])
def test_a_truth_on_another_clock_is_named_with_its_shift(healthy, shift_s):
    history, flight = healthy
    facts = gather(history, replace(flight.truth, times_s=flight.truth.times_s - shift_s))
    assert [cause.name for cause in judge(facts).causes] == ["Truth on another clock"]
    assert facts.accuracy.truth_shift_s == pytest.approx(shift_s, abs=0.06)


@pytest.mark.parametrize(("log", "shakes"), [("hover", False), ("heavy-vibration", True)])
def test_vibration_of_real_pixhawks(shared_data, healthy, log, shakes):
    path = str(shared_data / "imu" / f"{log}.ulg")
    data = ULog(path, ["sensor_combined"]).get_dataset("sensor_combined").data
    names = [f"{name}[{axis}]" for name in ("accelerometer_m_s2", "gyro_rad") for axis in range(3)]
    imu = np.column_stack([data["timestamp"] / 1e6, *(data[name] for name in names)])
    history = History(healthy[0].header, [imu])
    assert ("Vibration" in [cause.name for cause in judge(gather(history)).causes]) == shakes
