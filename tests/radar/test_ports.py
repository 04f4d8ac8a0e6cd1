"""Which board each radar gets."""

import asyncio

import pytest

from riod.bench.emulators.radar_emulator import RadarEmulator
from riod.config.radar import RadarConfig
from riod.drivers.radar import ports
from riod.drivers.radar.driver import radar_drivers
from riod.drivers.radar.ports import PortFinder, require_distinct
from riod.drivers.serial_port import PortError
from riod.errors import InputError
from tests.radar.support import cloud, running, until

AUTO = RadarConfig()


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.setattr(ports, "BY_ID", tmp_path)
    monkeypatch.setattr(ports, "USB_DEVICES", tmp_path / "usb")


def name(serial, end="00", firmware="05"):
    bridge = f"Texas_Instruments_XDS110__03.00.00.{firmware}__Embed_with_CMSIS-DAP"
    return f"{ports.BY_ID}/usb-{bridge}_{serial}-if{end}"


def plug(serial, *targets):
    for end, target in zip(("00", "03"), targets or (f"{serial}0", f"{serial}3"), strict=True):
        (ports.BY_ID / name(serial, end)).symlink_to(target)
    return name(serial), name(serial, "03")


def unplug(serial):
    for end in ("00", "03"):
        (ports.BY_ID / name(serial, end)).unlink()


def find(*given):
    return PortFinder([RadarConfig(*given)]).find()


def test_one_board_is_found_among_other_devices(tmp_path):
    (tmp_path / "usb-3D_Robotics_PX4_FMU_v5.x_0-if00").touch()
    with pytest.raises(PortError, match="no radar was found"):
        find()
    board = plug("A")
    for end in "01":
        (tmp_path / f"usb-Silicon_Labs_CP2105_Dual_1-if0{end}-port0").touch()
    assert find() == (*board, False)


def test_one_port_chooses_between_two_boards(tmp_path):
    _, (cli, data) = plug("A"), plug("B")
    with pytest.raises(PortError, match="several radars"):
        find()
    assert find(f"{tmp_path}/B0").data == data
    assert find("auto", data).cli == cli
    assert find(name("B", firmware="29")) == (cli, data, False)
    with pytest.raises(PortError, match="set both"):
        find(f"{tmp_path}/other")


def test_auto_takes_the_board_that_no_other_radar_names_and_stays_with_it():
    finder = PortFinder([RadarConfig(name("A", firmware="29")), AUTO], 1)
    plug("A")
    with pytest.raises(PortError, match=r"besides the other .* extra_radar.1.cli_port"):
        finder.find()
    board = plug("B")
    finder.keep(finder.find())
    plug("C")
    assert finder.find()[:2] == board
    unplug("B")
    with pytest.raises(PortError, match="with the serial number B"):
        finder.find()


def test_ports_that_could_swap_two_boards_are_refused_with_the_names_to_use():
    (a, _), (b, b_data) = plug("A"), plug("B")
    for first, second, words in [
        ((), (), '"auto", which cannot know'),
        (("/dev/serial/by-path/x",), (), '"auto", which cannot know'),
        ((a,), ("/dev/ttyACM2",), "another board after a reboot"),
        (("/dev/ttyUSB0", "/dev/ttyUSB1"), (b,), "another board after a reboot"),
        ((a, b_data), (), "on different boards"),
        ((b,), ("auto", b_data), "on the same board"),
        ((f"{ports.BY_ID}/B0",), (b,), "on the same board"),
    ]:
        with pytest.raises(InputError, match=words) as refusal:
            require_distinct([RadarConfig(*first), RadarConfig(*second)])
        assert f"{a}, {b}" in str(refusal.value)
    require_distinct([RadarConfig("/dev/ttyACM0")])
    require_distinct([RadarConfig(a), AUTO, RadarConfig(name("absent"))])


def test_two_boards_with_one_serial_number_need_their_sockets_named():
    for socket in ("1-1", "1-2"):
        (ports.USB_DEVICES / socket).mkdir(parents=True)
        (ports.USB_DEVICES / socket / "serial").write_text("A\n")
    with pytest.raises(InputError, match=r"serial number A.*by-path"):
        require_distinct([RadarConfig(name("A")), AUTO])
    require_distinct([RadarConfig(f"/by-path/{i}.0", f"/by-path/{i}.3") for i in (1, 2)])


def test_each_radar_keeps_its_board_whichever_comes_first(tmp_path, clock):
    sizes, scans = {"A": 10, "B": 20}, []
    boards = {s: RadarEmulator(lambda _, n=n: cloud(n), tmp_path / s) for s, n in sizes.items()}
    drivers = radar_drivers([AUTO, RadarConfig(name("B"))], scans.append)

    async def arrives(serial):
        plug(serial, boards[serial].cli_path, boards[serial].data_path)
        seen = len(scans)
        await until(lambda: any(len(scan.points) == sizes[serial] for scan in scans[seen:]))

    async def scenario():
        async with running(*boards.values(), *drivers):
            await arrives("B")
            assert "no radar was found" in drivers[0].problem
            await arrives("A")
            for serial, board in boards.items():
                unplug(serial)
                board.inject("unplug", 0.1)
            await until(lambda: all(driver.problem for driver in drivers))
            await arrives("A")
            assert "extra_radar.1.cli_port" in drivers[1].problem
            await arrives("B")

    asyncio.run(scenario())
    assert {(scan.radar, len(scan.points)) for scan in scans} == {(0, 10), (1, 20)}
