import pytest

from riod.config import Config, dump_config, load_config, parse_config
from riod.errors import InputError

TWO = """
[[extra_radar]]
topic = "/left"
rotation_deg = [0, 10, 30]
profile = "profiles/left.cfg"

[[extra_radar]]
topic = "/right"
profile = "awr1843-flight.cfg"
"""


def test_paths_start_from_the_file_and_a_dump_parses_back(tmp_path):
    (tmp_path / "a.toml").write_text(TWO)
    config = load_config(tmp_path / "a.toml")
    profiles = [radar.profile for radar in config.extra_radar]
    assert profiles == [str(tmp_path / "profiles/left.cfg"), "awr1843-flight.cfg"]
    assert parse_config(dump_config(config)) == config


def test_a_radar_can_be_added_to_a_dump():
    assert len(parse_config(dump_config(Config()) + TWO).radars) == 3


def test_a_file_changes_only_what_it_names():
    flown = parse_config(TWO)
    config = parse_config("[[extra_radar]]\ntime_offset_s = 0.1", base=flown)
    left, right = config.extra_radar
    assert (left.time_offset_s, left.rotation_deg, left.topic) == (0.1, (0, 10, 30), "/left")
    assert right == flown.extra_radar[1]
    assert parse_config("[radar]\ntime_offset_s = 0.1", base=flown).extra_radar == flown.extra_radar
    assert parse_config("extra_radar = []", base=flown) == Config()


def test_set_numbers_the_radars_as_scans_do():
    sets = ["extra_radar.2.rotation_deg=[0, 10, -30]", "extra_radar.3.topic=/rear"]
    radars = load_config(None, sets, parse_config(TWO)).radars
    assert [radar.rotation_deg[2] for radar in radars] == [0, 30, -30, 0]
    assert [radar.topic for radar in radars[1:]] == ["/left", "/right", "/rear"]
    assert load_config(None, ["extra_radar=[]"], parse_config(TWO)) == Config()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TWO + "rotaton_deg = 1", ["extra_radar.2.rotaton_deg", "extra_radar.2.rotation_deg"]),
        (TWO + "position_m = [1, 2]", ["extra_radar.2.position_m", "3"]),
        (TWO + "time_offset_s = inf", ["extra_radar.2.time_offset_s", "finite"]),
        (TWO + TWO, ["up to 3", "Remove"]),
        ("[extra_radar]\ntopic = 'a'", ["[[extra_radar]]"]),
        ("[extra_radar]", ["[[extra_radar]]"]),
        ("[extra_radar]\n[extra_radar]", ["line 2", "[[extra_radar]]"]),
        ("extra_radar = [1]", ["[[extra_radar]]"]),
        ("[radar]\n[radar]", ["[[extra_radar]]"]),
        ("[[radar]]\n[[radar]]", ["one [radar]", "[[extra_radar]]"]),
        ("[[extra_radars]]", ["nearest is extra_radar"]),
        ("[radar]\ntopic = 'a'", ["bag.radar_topic"]),
    ],
)
def test_a_mistake_in_a_file_is_named(text, words):
    with pytest.raises(InputError) as error:
        parse_config(text)
    assert all(word in str(error.value) for word in words), error.value


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("extra_radar.topic=a", "extra_radar.1.key=value"),
        ("extra_radar[1].topic=a", "extra_radar.1.key=value"),
        ("extra_radar.0.topic=a", "counts from 1"),
        ("extra_radar.2.topic=a", "no extra_radar.1 yet"),
        ("extra_radar.1.topc=a", "nearest is extra_radar.1.topic"),
    ],
)
def test_a_mistake_in_set_is_named(override, words):
    with pytest.raises(InputError, match=words):
        load_config(None, [override])
