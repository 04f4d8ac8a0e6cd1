import pytest

from riod.bench.emulators.radar_firmware import DemoFirmware
from riod.drivers.radar.dialogue import Console, Dialogue, RadarError, RadarHalted
from tests.radar.support import INDOOR, converse, variant


@pytest.mark.parametrize("chunk", [1, 7, 1000])
def test_the_radar_ends_up_running_the_profile(chunk):
    radar = DemoFirmware()
    sent = converse(INDOOR, radar, chunk=chunk)
    assert sent == ["", "version", *INDOOR.text.splitlines()]
    assert radar.running
    assert radar.profile.resolution == INDOOR.resolution


def test_leftover_prompts_and_replies_do_not_shift_the_dialogue():
    radar = DemoFirmware()
    leftovers = radar.banner() + radar.receive(b"sensorStop\n") + radar.receive(b"version\n")
    with pytest.raises(RadarError, match="refused 'lowPower 0'"):
        converse(variant(("lowPower 0 0", "lowPower 0")), radar, leftovers)


@pytest.mark.parametrize("sdk", [(3, 3, 0, 3), (3, 5, 0, 4)])
@pytest.mark.parametrize("line", ["calibData 0 0 0", "%"])
def test_calib_data_is_sent_only_to_firmware_that_needs_it(sdk, line):
    radar = DemoFirmware(sdk)
    converse(variant(("calibData 0 0 0", line)), radar)
    assert radar.running


def test_a_profile_need_not_stop_and_start_the_radar_itself():
    radar = DemoFirmware()
    converse(INDOOR, radar)
    converse(variant(("sensorStop", ""), ("flushCfg", ""), ("sensorStart", "")), radar)
    assert radar.starts == 2


def test_a_refused_start_names_the_missing_lines():
    with pytest.raises(RadarError, match=r"Full configuration.*Add aoaFovCfg"):
        converse(variant(("aoaFovCfg", "%")), DemoFirmware())


def test_an_unknown_command_is_refused():
    with pytest.raises(RadarError, match=r"line 2 of profile.*not recognized"):
        converse(variant(("flushCfg", "bpmCfg -1 0 0 1")), DemoFirmware())


def test_changing_the_channels_of_a_started_radar_asks_for_a_reset():
    radar = DemoFirmware()
    converse(INDOOR, radar)
    with pytest.raises(RadarHalted, match=r"reset button.*channelCfg"):
        converse(variant(("channelCfg 15", "channelCfg 7")), radar, chunk=1)


def test_other_firmware_is_told_apart():
    dialogue = Dialogue(INDOOR)
    dialogue.hear("")
    with pytest.raises(RadarError, match="Flash the out-of-box demo"):
        for _ in range(3):
            dialogue.hear("version\n'version' is not recognized as a CLI command\n")


def test_a_flood_without_prompts_is_forgotten():
    console = Console()
    for _ in range(50):
        assert console.feed(b"\xff-" * 2048) == []
    assert len(console.feed(b"mmwDemo:/>")[0]) <= 4096
