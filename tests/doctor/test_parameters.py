import pytest

from riod.bench.emulators.autopilot_firmware import PARAMETERS
from riod.config.autopilot import AutopilotConfig
from riod.doctor.parameters import check_parameters, parameter_names
from tests.autopilot.test_real_behaviour import shipped_parameters

PLAIN = AutopilotConfig()
ODOMETRY = AutopilotConfig(message="odometry")
FRD = AutopilotConfig(message="odometry", frame="frd")
RADIO = {"SERIAL1_PROTOCOL": 2, "SERIAL1_BAUD": 57, "SERIAL1_OPTIONS": 0}
FIFTH_PORT = {"SERIAL5_PROTOCOL": 2, "SERIAL5_BAUD": 921600}


def check(kind, changes, config=PLAIN, has_origin=True):
    values = PARAMETERS[kind] | changes
    read = {name: values[name] for name in parameter_names(kind) if name in values}
    return check_parameters(kind, read, config, has_origin)


@pytest.mark.parametrize("kind", ["px4", "ardupilot"])
@pytest.mark.parametrize("config", [PLAIN, ODOMETRY])
def test_the_shipped_parameter_files_pass(kind, config):
    values = shipped_parameters(kind)
    assert check_parameters(kind, values, config, has_origin=True).status == "pass"


@pytest.mark.parametrize(
    ("kind", "changes", "config", "status", "wanted"),
    [
        ("px4", {"EKF2_EV_CTRL": 0}, PLAIN, "fail", 15),
        ("px4", {"EKF2_EV_CTRL": 3}, PLAIN, "fail", 15),
        ("px4", {"EKF2_EV_CTRL": 9}, PLAIN, "fail", 15),
        ("px4", {"EKF2_EV_CTRL": 15}, FRD, "warn", 7),
        ("px4", {"EKF2_EV_QMIN": 10}, PLAIN, "fail", 0),
        ("px4", {"EKF2_EV_QMIN": 10}, ODOMETRY, "warn", 0),
        ("px4", {"EKF2_HGT_REF": 1}, PLAIN, "warn", 3),
        ("px4", {"EKF2_GPS_CTRL": 7, "SYS_HAS_GPS": 1}, PLAIN, "warn", 0),
        ("px4", {"EKF2_MAG_TYPE": 0, "SYS_HAS_MAG": 1}, PLAIN, "warn", 5),
        ("px4", {"EKF2_EV_NOISE_MD": 0}, PLAIN, "warn", 1),
        ("px4", {"EKF2_EV_DELAY": 175.0}, PLAIN, "warn", 0),
        ("px4", {"EKF2_EV_POS_Z": 0.0, "EKF2_IMU_POS_Z": -0.05}, PLAIN, "warn", -0.05),
        ("px4", {"IMU_INTEG_RATE": 100}, PLAIN, "warn", 200),
        ("px4", {"MAV_1_FORWARD": 1, "MAV_0_FORWARD": 1, "MAV_0_MODE": 0}, PLAIN, "warn", 0),
        ("px4", {"MAV_2_FORWARD": 1, "MAV_2_MODE": 2, "MAV_2_CONFIG": 103}, PLAIN, "warn", 0),
        ("ardupilot", {"SERIAL2_OPTIONS": 8}, PLAIN, "warn", 1032),
        ("ardupilot", {"SERIAL5_OPTIONS": 0} | FIFTH_PORT, PLAIN, "warn", 1024),
        ("ardupilot", {"SERIAL2_OPTIONS": 1024, "MAV3_OPTIONS": 2} | RADIO, PLAIN, "fail", 0),
        ("ardupilot", {"MAV3_OPTIONS": 0, "SERIAL2_OPTIONS": 0} | RADIO, PLAIN, "warn", 2),
        ("ardupilot", {"GPS1_TYPE": 1}, PLAIN, "warn", 0),
        ("ardupilot", {"VISO_TYPE": 0}, PLAIN, "fail", 1),
        ("ardupilot", {"AHRS_EKF_TYPE": 2}, PLAIN, "fail", 3),
        ("ardupilot", {"EK3_SRC1_POSXY": 3}, PLAIN, "fail", 6),
        ("ardupilot", {"EK3_SRC1_POSXY": 3, "EK3_SRC2_POSXY": 6}, PLAIN, "warn", 6),
        ("ardupilot", {"EK3_SRC1_YAW": 1}, PLAIN, "warn", 6),
        ("ardupilot", {"EK3_SRC1_VELXY": 3}, ODOMETRY, "warn", 6),
        ("ardupilot", {"EK3_SRC1_VELZ": 6}, PLAIN, "warn", 0),
        ("ardupilot", {"VISO_SCALE": 1.2}, PLAIN, "fail", 1),
        ("ardupilot", {"VISO_QUAL_MIN": 50}, PLAIN, "fail", 0),
        ("ardupilot", {"VISO_POS_X": 0.1}, PLAIN, "warn", 0),
    ],
)
def test_a_wrong_parameter_is_named_with_a_value_that_cures_it(
    kind, changes, config, status, wanted
):
    name, result = next(iter(changes)), check(kind, changes, config)
    assert result.status == status
    (advice,) = result.advice
    assert advice.startswith(f"{name} is ")
    assert advice.endswith(f"Set it to {wanted}.")
    assert check(kind, changes | {name: wanted}, config).status == "pass"


def test_missing_parameters_and_a_missing_origin_are_named():
    assert check_parameters("px4", {}, PLAIN, True).status == "fail"
    old = {name: value for name, value in PARAMETERS["px4"].items() if name != "EKF2_EV_CTRL"}
    assert "EKF2_EV_CTRL. Use PX4 1.14" in check_parameters("px4", old, PLAIN, True).advice[0]
    assert "global_origin" in check("ardupilot", {}, has_origin=False).advice[0]
