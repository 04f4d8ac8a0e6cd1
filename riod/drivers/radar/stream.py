"""A started radar's bytes to scans, and what they tell of its health. It reads no port or clock."""

from collections import deque

from riod.config.radar import RadarConfig
from riod.drivers.radar.advice import Advisor
from riod.drivers.radar.other_firmware import name_stream
from riod.drivers.radar.ports import table_name
from riod.drivers.radar.profile import ChirpProfile
from riod.drivers.radar.scans import ScanBuilder
from riod.drivers.radar.tlv import FrameParser
from riod.samples import RadarScan

UNUSED_BYTES = 8192
"""How many of the bytes that gave no scan are kept, to tell which firmware sent them."""


class RadarStream:
    """What the live driver and the playback of a capture share. `index` is `RadarScan.radar`."""

    def __init__(self, profile: ChirpProfile, config: RadarConfig, index: int) -> None:
        self.parser = FrameParser(profile.doppler_step_mps)
        self.builder = ScanBuilder(profile, config.doppler_max_mps, index)
        self.running = False
        """Until the radar is started, its frames may be of another profile, and are ignored."""
        self.last_scan_s = 0.0
        """When the last scan arrived, or else the radar was started."""
        self._profile, self._table = profile, table_name(index)
        self._advisor = Advisor(profile)
        self._scan_times_s: deque[float] = deque(maxlen=32)
        self._counters_at_last_scan = self.parser.counters.copy()
        self._unused = b""

    @property
    def counters(self) -> dict[str, int]:
        return self.parser.counters | self.builder.counters

    @property
    def warnings(self) -> list[str]:
        """What the last two seconds of scans suggest changing, the most urgent first."""
        return list(self._advisor.advice(self.builder.delay_spread_s))

    @property
    def rate_hz(self) -> float:
        """The measured rate of scans."""
        times = self._scan_times_s
        return 0.0 if len(times) < 2 else (len(times) - 1) / (times[-1] - times[0])

    def start(self, now_s: float) -> None:
        """The radar has taken its profile."""
        self.parser.reset()
        self.builder.restart()
        self._scan_times_s.clear()
        self._note_scan(now_s)
        self.running = True

    def feed(self, data: bytes, arrival_s: float) -> list[RadarScan]:
        """The scans that one read completes, on the clock of `arrival_s`."""
        if not self.running:
            return []
        if len(self._unused) < UNUSED_BYTES:
            self._unused += data
        if not (frames := self.parser.feed(data)):
            return []
        scans = self.builder.build(frames, arrival_s)
        for scan in scans:
            self._note_scan(arrival_s)
            self._scan_times_s.append(scan.time_s)
            self._advisor.add(scan.points)
        return scans

    def why_no_scans(self) -> str:
        """The cause and the cure, from what has arrived since the last scan."""
        new = {k: n - self._counters_at_last_scan[k] for k, n in self.parser.counters.items()}
        if other := name_stream(self._unused, least_frames=2):
            return f"the radar's frames are from {other}"
        if new["frames"] > 1:
            return "the radar's frames repeat or carry impossible times. Reset the radar."
        if new["frames_unsupported"] > 1:
            return "the radar's frames are of an unknown kind. Flash the demo of mmWave SDK 3.6."
        if sum(count for name, count in new.items() if name.startswith("frames_")) > 1:
            return "the radar's frames arrive damaged. Use a shorter or better USB cable."
        if new["skipped_bytes"] > 64:
            return (
                "bytes arrive on the radar's data port, but no frames. Check "
                f"{self._table}.data_port, and reset the radar so that it sends at "
                f"{self._profile.data_baud} baud."
            )
        if self._profile.hardware_trigger:
            return "the radar gets no trigger pulses. Make frameCfg's sixth value 1 in the profile."
        if self._scan_times_s:
            return "the radar went silent. Check its 5 V supply and its USB cable."
        return (
            "the radar accepted its profile, but no bytes arrive on its data port. Check "
            f"{self._table}.data_port and that its supply gives 2.5 A, and try a shipped profile."
        )

    def _note_scan(self, arrival_s: float) -> None:
        self.last_scan_s, self._unused = arrival_s, b""
        self._counters_at_last_scan = self.parser.counters.copy()
