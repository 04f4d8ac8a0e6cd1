from pathlib import Path

import pytest

from riod.bench.emulators.autopilot_firmware import PARAMETERS
from riod.bench.hil.parameter_file import read_parameter_file
from riod.config.autopilot import AutopilotConfig
from riod.doctor.parameters import check_parameters, parameter_names

DEPLOY = Path(__file__).parents[2] / "deploy"
PLAIN = AutopilotConfig()
ODOMETRY = AutopilotConfig(message="odometry")
FRD = AutopilotConfig(message="odometry", frame="frd")
RADIO = {"SERIAL1_PROTOCOL": 2, "SERIAL1_BAUD": 57, "SERIAL1_OPTIONS": 0}
COMPASS = {"SYS_HAS_MAG": 1, "EKF2_MAG_TYPE": 0, "EKF2_HGT_REF": 0}
FIFTH_PORT = {"SERIAL5_PROTOCOL": 2, "SERIAL5_BAUD": 921600}
FILES = {"px4": "px4.params", "ardupilot": "ardupilot.param"}
# As the firmwares' sources set them for a multicopter.
FACTORY = {
    "px4": {"NAV_RCL_ACT": 2, "COM_FLTT_LOW_ACT": 3, "RTL_RETURN_ALT": 30, "RTL_CONE_ANG": 45},
    "ardupilot": {"FS_THR_ENABLE": 1, "FS_DR_ENABLE": 2, "FENCE_ACTION": 1, "RTL_ALT": 1500},
}


def shipped(name):
    return read_parameter_file(DEPLOY / name)


def check(kind, changes, config=PLAIN, has_origin=True):
    values = PARAMETERS[kind] | shipped(FILES[kind]) | changes
    read = {name: values[name] for name in parameter_names(kind) if name in values}
    return check_parameters(kind, read, config, has_origin)


@pytest.mark.parametrize("kind", ["px4", "ardupilot"])
@pytest.mark.parametrize("config", [PLAIN, ODOMETRY])
def test_the_shipped_parameter_files_pass(kind, config):
    values = shipped(FILES[kind])
    assert check_parameters(kind, values, config, has_origin=True).status == "pass"


@pytest.mark.parametrize(
    ("kind", "changes", "config", "status", "wanted"),
    [
        ("px4", {"EKF2_EV_CTRL": 0}, PLAIN, "fail", 15),
        ("px4", {"EKF2_EV_CTRL": 3}, PLAIN, "fail", 15),
        ("px4", {"EKF2_EV_CTRL": 9}, PLAIN, "fail", 15),
        ("px4", {"EKF2_EV_CTRL": 15} | COMPASS, FRD, "warn", 5),
        ("px4", {"EKF2_EV_CTRL": 7} | COMPASS, FRD, "warn", 5),
        *(
            ("px4", {name: value}, PLAIN, "warn", wanted)
            for name, value, wanted in [
                ("NAV_RCL_ACT", 2, 1),
                ("NAV_DLL_ACT", 2, 1),
                ("COM_OBL_RC_ACT", 3, 5),
                ("GF_ACTION", 3, 2),
                ("COM_LOW_BAT_ACT", 3, 2),
                ("COM_FLTT_LOW_ACT", 3, 1),
                ("COM_ACT_FAIL_ACT", 3, 2),
                ("RTL_RETURN_ALT", 30, 0),
                ("RTL_CONE_ANG", 45, 0),
                ("NAV_MIN_LTR_ALT", 10, -1),
                ("MPC_YAW_MODE", 0, 5),
                ("COM_OBC_LOSS_T", 5, 2),
            ]
        ),
        *(
            ("ardupilot", {name: value}, PLAIN, "warn", wanted)
            for name, value, wanted in [
                ("FS_THR_ENABLE", 0, 7),
                ("SRTL_ACCURACY", 2, 0.3),
                ("WPNAV_RADIUS", 200, 20),
                ("FS_THR_ENABLE", 4, 7),
                ("FS_GCS_ENABLE", 1, 7),
                ("BATT_FS_LOW_ACT", 2, 1),
                ("BATT_FS_CRT_ACT", 6, 1),
                ("FENCE_ACTION", 1, 4),
                ("FS_DR_ENABLE", 2, 1),
                ("RTL_ALT", 1500, 30),
                ("RTL_ALT_M", 15, 0.3),
                ("RTL_CLIMB_MIN", 200, 0),
            ]
        ),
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


@pytest.mark.parametrize(("kind", "name"), [("px4", "NAV_RCL_ACT"), ("ardupilot", "FS_THR_ENABLE")])
def test_a_lost_radio_that_would_climb_into_the_ceiling_fails(kind, name):
    result = check(kind, FACTORY[kind])
    assert result.status == "fail"
    assert result.advice[0].startswith(name) and "ceiling" in result.advice[0]
    assert check(kind, FACTORY[kind] | shipped(FILES[kind])).status == "pass"


def test_a_return_is_only_warned_of_where_it_cannot_start_or_may_be_meant():
    assert check("px4", FACTORY["px4"], has_origin=False).status == "warn"
    origin = AutopilotConfig(global_origin=(47.4, 8.5, 488))
    assert check("px4", FACTORY["px4"], origin, has_origin=False).status == "fail"
    assert check("ardupilot", FACTORY["ardupilot"] | {"GPS1_TYPE": 1}).status == "warn"


def test_a_compass_needs_its_own_file():
    result = check("px4", {"EKF2_EV_CTRL": 7}, FRD)
    assert result.status == "fail" and "gives PX4 a heading" in result.advice[0]
    assert check("px4", shipped("px4-compass.params"), FRD).status == "pass"
    assert check("px4", shipped("px4-compass.params"), ODOMETRY).status == "fail"
    for name, value in (("SYS_HAS_MAG", 0), ("EKF2_MAG_TYPE", 5), ("EKF2_HGT_REF", 3)):
        result = check("px4", shipped("px4-compass.params") | {name: value}, FRD)
        assert result.status == "fail" and result.advice[0].startswith(name)


@pytest.mark.parametrize(
    ("kind", "name"), [("px4", "EKF2_PCOEF_XP"), ("ardupilot", "BARO1_WCF_ENABLE")]
)
def test_a_compensation_of_the_pressure_does_not_reach_riod(kind, name):
    assert check(kind, {name: 1}).advice[0].startswith(f"{name} does not reach riod")
    assert check(kind, {name: 0}).status == "pass"


def test_each_ardupilot_has_a_file_that_needs_no_editing():
    old, new = shipped("ardupilot.param"), shipped("ardupilot-4.7.param")
    factory = RADIO | {"MAV3_OPTIONS": 0, "RTL_ALT_M": 15}
    assert check_parameters("ardupilot", factory | new, PLAIN, True).status == "pass"
    assert check_parameters("ardupilot", factory | old, PLAIN, True).status == "fail"
    changed = {name for name, _ in old.items() ^ new.items()}
    assert all(name.startswith(("RTL_", "WP")) or name.endswith("_OPTIONS") for name in changed)
