"""The named faults: what each one does to the rig, and what is asked of the daemon under it."""

import asyncio
import difflib
import signal
from collections.abc import Awaitable, Callable, Collection, Iterable
from enum import Flag, auto

from msgspec import Struct

from riod.bench.emulators import autopilot_emulator, radar_emulator
from riod.bench.hil.judge import RECOVERY_S
from riod.bench.hil.subject import Subject
from riod.bench.rig import Rig
from riod.config import Config
from riod.errors import InputError


class Expect(Flag):
    """What is checked beyond recovery and honest poses."""

    NOTHING_MORE = 0
    COASTS = auto()  # poses go on, with a growing covariance
    FALLS_SILENT = auto()  # poses stop, and the autopilot is told
    UNDISTURBED = auto()  # poses go on
    RESUMES = auto()  # the reset counter rises
    UNGUIDED = auto()  # the autopilot's estimate is gone, so the motion meanwhile may be missed
    SEAMLESS = auto()  # another radar serves: poses come as evenly as ever, without a reset
    RECORDS = auto()  # the recorder is writing again


class DeviceFault(Struct, frozen=True):
    """A fault of the autopilot or of every radar at once, by its emulator's name for it."""

    device: str
    kind: str
    duration_s: float = 2.0
    expect: Expect = Expect.NOTHING_MORE

    @property
    def description(self) -> str:
        """What happens."""
        emulator = radar_emulator if self.device == "radar" else autopilot_emulator
        return str(emulator.FAULTS[self.kind])

    async def inflict(self, rig: Rig, duration_s: float) -> None:
        """Returns when the cause has ended."""
        for device in rig.radars if self.device == "radar" else [rig.autopilot]:
            device.inject(self.kind, duration_s)
        await asyncio.sleep(duration_s)


class FaultInTurn(DeviceFault, frozen=True):
    """A fault of each radar in turn, once the one before has had time to serve again."""

    @property
    def description(self) -> str:
        return f"for each of several radars in turn: {super().description}"

    async def inflict(self, rig: Rig, duration_s: float) -> None:
        for radar in rig.radars:
            if radar is not rig.radar:
                await asyncio.sleep(RECOVERY_S)
            radar.inject(self.kind, duration_s)
            await asyncio.sleep(duration_s)


class HostFault(Struct, frozen=True):
    """A fault of the daemon's process or computer. `inflict` returns when the cause has ended."""

    description: str
    inflict: Callable[[Rig, Subject, float], Awaitable[None]]
    duration_s: float
    expect: Expect = Expect.NOTHING_MORE


Fault = DeviceFault | HostFault


async def _stall(_: Rig, subject: Subject, duration_s: float) -> None:
    subject.signal(signal.SIGSTOP)
    await asyncio.sleep(duration_s)
    subject.signal(signal.SIGCONT)


async def _step_wall_clock(_: Rig, subject: Subject, duration_s: float) -> None:
    subject.signal(signal.SIGUSR1)
    await asyncio.sleep(duration_s)
    subject.signal(signal.SIGUSR1)


async def _fill_disk(_: Rig, subject: Subject, duration_s: float) -> None:
    subject.fill_disk(True)
    await asyncio.sleep(duration_s)
    subject.fill_disk(False)


async def _restart(_: Rig, subject: Subject, duration_s: float) -> None:
    await subject.kill()
    await asyncio.sleep(duration_s)
    await subject.start()


async def _start_without_devices(rig: Rig, subject: Subject, duration_s: float) -> None:
    def unplug(for_s: float) -> None:
        rig.autopilot.inject("unplug", for_s)
        for radar in rig.radars:
            radar.inject("unplug", for_s)

    await subject.kill()
    unplug(float("inf"))
    await subject.start()
    unplug(duration_s)
    await asyncio.sleep(duration_s)


FAULTS: dict[str, Fault] = {
    "radar_gap": DeviceFault("radar", "silence", 1.0, Expect.COASTS),
    "radar_unplug": DeviceFault("radar", "unplug", 3.0, Expect.FALLS_SILENT),
    "each_radar_unplug": FaultInTurn("radar", "unplug", 3.0, Expect.SEAMLESS),
    "radar_reboot": DeviceFault("radar", "reboot"),
    "radar_crash": DeviceFault("radar", "crash"),
    "radar_empty": DeviceFault("radar", "empty", 3.0, Expect.FALLS_SILENT),
    "radar_noise": DeviceFault("radar", "noise", 3.0, Expect.FALLS_SILENT),
    **{
        f"radar_{kind}": DeviceFault("radar", kind, expect=Expect.UNDISTURBED)
        for kind in ("wrap", "garbage", "corrupt", "cut", "repeat", "drop", "nan", "burst")
    },
    "autopilot_unplug": DeviceFault("autopilot", "unplug"),
    "autopilot_reboot": DeviceFault("autopilot", "reboot", expect=Expect.UNGUIDED),
    "autopilot_wrap": DeviceFault("autopilot", "wrap"),
    **{
        f"autopilot_{kind}": DeviceFault("autopilot", kind, expect=Expect.UNDISTURBED)
        for kind in ("garbage", "corrupt", "cut", "repeat")
    },
    "autopilot_burst": DeviceFault("autopilot", "burst"),
    "serial_full": DeviceFault("autopilot", "full"),
    "imu_gap": DeviceFault("autopilot", "imu_gap", 0.5),
    "imu_drop": DeviceFault("autopilot", "imu_drop", expect=Expect.UNDISTURBED),
    "imu_clip": DeviceFault("autopilot", "clip", 1.0),
    "imu_nan": DeviceFault("autopilot", "nan", expect=Expect.UNDISTURBED),
    "imu_bias_step": DeviceFault("autopilot", "bias_step", expect=Expect.UNDISTURBED),
    "imu_failover": DeviceFault("autopilot", "failover", expect=Expect.UNDISTURBED),
    "other_vehicle": DeviceFault("autopilot", "other_vehicle", expect=Expect.UNDISTURBED),
    "ground_station": DeviceFault("autopilot", "ground_station", expect=Expect.UNDISTURBED),
    "stall": HostFault("the daemon's process is stopped", _stall, 1.0),
    "wall_clock": HostFault(
        "the wall clock leaps back by 400 days, then forth",
        _step_wall_clock,
        2.0,
        Expect.UNDISTURBED,
    ),
    "disk_full": HostFault(
        "every write to a file fails", _fill_disk, 2.0, Expect.UNDISTURBED | Expect.RECORDS
    ),
    "restart": HostFault(
        "the daemon is killed in flight and started again", _restart, 0.2, Expect.RESUMES
    ),
    "absent_at_start": HostFault(
        "the daemon starts without its devices, which are plugged in later",
        _start_without_devices,
        2.0,
        Expect.RESUMES,
    ),
}


def faults_for(config: Config) -> list[str]:
    """All that apply to this rig."""
    several = len(config.radars) > 1
    return [
        name for name, fault in FAULTS.items() if several or Expect.SEAMLESS not in fault.expect
    ]


def find_faults(names: Iterable[str], known: Collection[str] = FAULTS) -> list[str]:
    """Check names, which may be joined by commas. There are also "all" and "none"."""
    found = [part.strip().replace("-", "_") for name in names for part in name.split(",")]
    for name in found:
        if name not in (*known, "all", "none"):
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"The nearest is {close[0]}. " if close else ""
            raise InputError(f"this set-up has no fault '{name}'. {hint}--list shows them all.")
    return list(known) if "all" in found else [name for name in found if name != "none"]
