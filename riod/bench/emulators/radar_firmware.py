"""The out-of-box demo's side of both ports: its answers to commands, and its frames' bytes."""

import struct

import numpy as np
from numpy.typing import ArrayLike

from riod.drivers.radar import tlv
from riod.drivers.radar.commands import MAX_LINE_CHARS, PER_AXIS, SETTINGS
from riod.drivers.radar.limits import check_radar_limits
from riod.drivers.radar.profile import ChirpProfile, parse_profile
from riod.errors import InputError

PROMPT = "mmwDemo:/>"
COUNTER_HZ = 200e6
OVERRUN = "Obj Det DPC Exception: objectdetection.c, line 1."

_PLATFORM_CODE = 0xA1843
_FIXED_AFTER_START = ("channelCfg", "adcCfg", "lowPower")
_UNKNOWN_SNR_DB = 20.0
_NOISE_DB = 50.0


class _Refused(Exception):
    """A command fails with this explanation."""


class DemoFirmware:
    """An xWR18xx's command line. It reads no port and no clock."""

    def __init__(self, sdk: tuple[int, int, int, int] = (3, 6, 0, 0)) -> None:
        self.sdk = sdk
        self.profile: ChirpProfile | None = None
        """What it was last started with."""
        self.running = False
        self.halted = False
        self.starts = 0
        self._takes = {name: n for name, n in SETTINGS.items() if name != "calibData"}
        if sdk >= (3, 5):
            self._takes["calibData"] = SETTINGS["calibData"]
        self._line = ""
        self._pending: list[str] = []

    def banner(self) -> bytes:
        """What it prints when it boots."""
        stars = "*" * 42
        return _encode(f"{stars}\nxWR18xx MMW Demo {self._sdk_text()}\n{stars}\n{PROMPT}")

    def halt(self, message: str = OVERRUN) -> bytes:
        """Fail an assertion, and return what that prints."""
        self.running, self.halted = False, True
        return _encode(message + "\n")

    def receive(self, data: bytes) -> bytes:
        """The echo and the answer. Like the radar, it loses what follows a line's end too soon."""
        if self.halted:
            return b""
        typed, end, _ = data.replace(b"\r", b"\n").partition(b"\n")
        self._line = (self._line + typed.decode("latin-1"))[:MAX_LINE_CHARS]
        if not end:
            return typed
        line, self._line = self._line, ""
        answer = self._answer(line)
        return typed + _encode("\n" + answer + ("" if self.halted else PROMPT))

    def _answer(self, line: str) -> str:
        name, *values = line.split() or [""]
        if not name:
            return ""
        if name.startswith("%"):
            return "Skipped\n"
        try:
            if name == "version":
                said = (
                    f"{'Platform':<24}: xWR18xx\n{'mmWave SDK Version':<24}: {self._sdk_text()}\n"
                )
            elif name == "sensorStop":
                said = "" if self.running else "Ignored: Sensor is already stopped\n"
                self.running = False
            elif name == "sensorStart":
                said = self._start(resume=values == ["0"])
            elif name == "flushCfg":
                said, self._pending = "", []
            elif name in self._takes or name == "configDataPort":
                said = self._set(line, len(values) == self._takes.get(name, 2))
            else:
                return f"'{name}' is not recognized as a CLI command\n"
        except _Refused as refusal:
            return f"Error: {refusal}\nError -1\n"
        return said if self.halted else said + "Done\n"

    def _set(self, line: str, well_formed: bool) -> str:
        if not well_formed:
            raise _Refused("Invalid usage of the CLI command")
        if self.running:
            return "Ignored: This command is not allowed after sensor has started\n"
        self._pending.append(line)
        return ""

    def _start(self, resume: bool) -> str:
        if self.running:
            return "Ignored: Sensor is already started\n"
        if not (resume and self.profile and not self._pending):
            profile = self._configured()
            if self.profile and _fixed_part(profile) != _fixed_part(self.profile):
                self.halted = True
                return "Exception: mss_main.c, line 1.\n"
            self.profile, self._pending = profile, []
        self.running = True
        self.starts += 1
        return "Debug: Init Calibration Status = 0x1ffe\n" if self.starts == 1 else ""

    def _configured(self) -> ChirpProfile:
        names = [line.split()[0] for line in self._pending]
        if any(names.count(name) < (2 if name in PER_AXIS else 1) for name in self._takes):
            raise _Refused("Full configuration must be provided before sensor can be started")
        try:
            profile = parse_profile("\n".join(self._pending))
        except InputError as error:
            raise _Refused("mmWave Config failed") from error
        if any(check_radar_limits(profile)):
            raise _Refused("mmWave Config failed")
        return profile

    def _sdk_text(self) -> str:
        return ".".join(f"{part:02}" for part in self.sdk)


def _encode(text: str) -> bytes:
    return text.replace("\n", "\n\r").encode("latin-1")


def _fixed_part(profile: ChirpProfile) -> list[tuple[float, ...]]:
    return [profile.find(name)[-1].values for name in _FIXED_AFTER_START]


def encode_frame(
    profile: ChirpProfile,
    points: ArrayLike,
    number: int,
    cycles: int,
    processing_s: float,
    sdk: tuple[int, ...] = (3, 6, 0, 0),
) -> bytes:
    """One frame of SDK 3, with the TLVs that `profile` asks for. `points` is as in RadarScan."""
    x, y, z, doppler, snr_db = np.asarray(points, np.float32).reshape(-1, 5).T
    snr_db = np.nan_to_num(snr_db, nan=_UNKNOWN_SNR_DB).clip(0, 3000)
    side_info = np.column_stack([snr_db, np.full_like(snr_db, _NOISE_DB)])
    payloads = {
        tlv.POINTS: np.column_stack([-y, x, z, doppler]).astype("<f4").tobytes(),
        tlv.SIDE_INFO: np.rint(side_info * 10).astype("<i2").tobytes(),
        tlv.STATS: struct.pack("<6I", round(processing_s * 1e6), 0, 0, 0, 0, 0),
        tlv.TEMPERATURES: struct.pack("<iI10h", 0, 0, *[45] * 10),
    }
    tlvs = [
        struct.pack("<2I", kind, size) + payloads.get(kind, bytes(size))
        for kind, size in profile.payload_bytes(len(x)).items()
        if size or kind != tlv.SIDE_INFO
    ]
    body = b"".join(tlvs)
    padding = b"\xbe" * (-(40 + len(body)) % tlv.PADDING_BYTES)
    size = 40 + len(body) + len(padding)
    fields = (size, _PLATFORM_CODE, number % 2**32, cycles % 2**32, len(x), len(tlvs), 0)
    return tlv.MAGIC + bytes(reversed(sdk)) + struct.pack("<7I", *fields) + body + padding
