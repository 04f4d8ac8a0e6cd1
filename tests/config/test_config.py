from pathlib import Path

import pytest

from riod.config import Config, dump_config, load_config, parse_config
from riod.errors import InputError

TEXT = '# Flügel\n[radar]\n  rotation_deg = [0, 30.5, 0]  \n[autopilot]\nurl = " /dev/ttyAMA0 "\n'


def test_version_1_opens_whole():
    path = Path(__file__).parent / "data/version-1.toml"
    config = load_config(path)
    assert config.radar.rotation_deg == (1, 40, -2)
    assert config.radar.doppler_max_mps == 1.47
    assert config.autopilot.message == "odometry"
    assert config.estimator.without == ("standstill",)
    assert config.recorder.directory == str(path.parent / "flights")


def test_a_dump_parses_back():
    config = load_config(None, ["radar.doppler_max_mps=2", "estimator.window=4"])
    assert parse_config(dump_config(config)) == config != Config()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    config = load_config(tmp_path / "a.toml")
    assert (config.radar.rotation_deg, config.autopilot.url) == ((0, 30.5, 0), "/dev/ttyAMA0")


def test_overrides_win_over_the_file(tmp_path):
    (tmp_path / "a.toml").write_text(TEXT)
    config = load_config(tmp_path / "a.toml", ["autopilot.url=udpin:127.0.0.1:14540"])
    assert (config.radar.rotation_deg[1], config.autopilot.url) == (30.5, "udpin:127.0.0.1:14540")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[radar]\nrotaton_deg = [0, 0, 0]", ["radar.rotaton_deg", "radar.rotation_deg"]),
        ("[raddar]", ["raddar", "nearest is radar"]),
        ("baud = 57600", ["baud", "[autopilot]"]),
        ('[autopilot]\nbaud = "fast"', ["autopilot.baud", "a whole number"]),
        ("[radar]\nposition_m = [1, 2]", ["radar.position_m", "3"]),
        ("[radar]\ntime_offset_s = nan", ["radar.time_offset_s", "finite"]),
        ('[estimator]\nbackend = "ukf"', ["estimator.backend", "'graph'"]),
        ("[radar]\ntime_offset_s = 0,1", ["line 2", "a point in decimals"]),
        ("version = 99", ["version 99", "Upgrade"]),
    ],
)
def test_a_mistake_is_named(text, words):
    with pytest.raises(InputError) as error:
        parse_config(text, "mine.toml")
    assert all(word in str(error.value) for word in ["mine.toml", *words])


@pytest.mark.parametrize("depth", [400, 5000])  # the first passes the parser
@pytest.mark.parametrize("pair", [("[", "]"), ("{a=", "}")])
def test_deep_nesting_gets_one_short_message(pair, depth):
    value = f"{pair[0] * depth}1{pair[1] * depth}"
    with pytest.raises(InputError, match=r"^mine.toml.{,120}$"):
        parse_config(f"[radar]\nposition_m = {value}", "mine.toml")
    with pytest.raises(InputError, match=r"^--set radar.position_m=.{,150}$"):
        load_config(None, [f"radar.position_m={value}"])


def test_a_missing_file_gets_one_message(riod, tmp_path):
    message = riod("run", "-c", tmp_path / "absent.toml", code=2).stderr
    assert "absent.toml" in message
    assert message.count("\n") == 1
