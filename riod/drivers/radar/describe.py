"""What a UART capture or a chirp profile holds, ready for JSON."""

import math
import statistics
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from riod.drivers.radar.limits import check_profile
from riod.drivers.radar.other_firmware import name_stream
from riod.drivers.radar.profile import load_profile
from riod.drivers.radar.scans import COUNTER_STEPS, MAX_MISSING_FRAMES
from riod.drivers.radar.tlv import MAGIC, Frame, FrameParser
from riod.errors import InputError
from riod.progress import progress_bar
from riod.textfile import decode_text

_SAMPLE_BYTES = 1 << 19


def is_capture(head: bytes) -> bool:
    """Whether a file that starts with `head` looks like bytes from the data port."""
    return MAGIC in head


def is_profile(head: bytes) -> bool:
    """Whether a file that starts with `head` looks like a chirp profile."""
    lines = decode_text(head).lower().split("\n")
    return any(line.lstrip().startswith(("profilecfg", "framecfg", "channelcfg")) for line in lines)


def describe_profile(name_or_path: str | Path) -> dict[str, Any]:
    """A profile's bins and limits, and what is wrong with it."""
    p = load_profile(name_or_path)
    findings = check_profile(p)
    return {
        "kind": "chirp_profile",
        "rate_hz": round(p.rate_hz, 3),
        "transmitters": p.tx_count,
        "receivers": p.rx_count,
        "elevation": p.has_elevation,
        "centre_ghz": round(p.centre_hz / 1e9, 4),
        "bandwidth_ghz": round(p.bandwidth_hz / 1e9, 4),
        "range_bins": p.range_bins,
        "range_step_m": round(p.range_step_m, 6),
        "range_max_m": round(p.range_max_m, 3),
        "doppler_bins": p.doppler_bins,
        "doppler_step_mps": round(p.doppler_step_mps, 6),
        "doppler_max_mps": round(p.doppler_max_mps, 4),
        "active_s": round(p.active_s, 6),
        "memory_kib": p.cube_bytes // 1024,
        "data_baud": p.data_baud,
        "max_points": p.max_points,
        "errors": [text for level, text in findings if level == "error"],
        "warnings": [text for level, text in findings if level == "warning"],
    }


def require_demo_capture(path: Path) -> None:
    """Raise InputError, with its name, if another chip or firmware wrote this capture."""
    try:
        with path.open("rb") as file:
            other = name_stream(file.read(_SAMPLE_BYTES))
    except OSError as error:
        raise _unreadable(path, error) from error
    if other:
        raise InputError(f"{path} is from {other}")


def describe_capture(path: Path) -> dict[str, Any]:
    """Counts of a capture's whole frames and their points, before any filter."""
    require_demo_capture(path)
    parser, tally = FrameParser(), _Tally()
    try:
        with path.open("rb") as file, progress_bar(path.name, path.stat().st_size, "B") as bar:
            while chunk := file.read(1 << 16):
                for frame in parser.feed(chunk):
                    tally.add(frame)
                bar.update(len(chunk))
    except OSError as error:
        raise _unreadable(path, error) from error
    counters = parser.counters
    if not counters["frames"]:
        cure = (
            "It is from another firmware: riod reads the out-of-box demo of mmWave SDK 1 to 3."
            if counters["frames_unsupported"]
            else "Capture the data port, not the command port, as raw bytes at 921600 baud."
        )
        raise InputError(f"{path} holds no whole radar frame. {cure}")
    period_s, duration_s, missing = tally.timing()
    platform, sdk = tally.firmwares.most_common()[0][0]
    return {
        "kind": "uart_capture",
        "frames": counters["frames"],
        "points": counters["points"],
        "platform": f"xWR{platform & 0xFFFF:x}",
        "sdk": ".".join(map(str, sdk)),
        "rate_hz": round(1 / period_s, 2) if period_s else None,
        "duration_s": round(duration_s, 2),
        "points_per_frame": {
            "min": min(tally.sizes),
            "mean": round(counters["points"] / counters["frames"], 1),
            "max": max(tally.sizes),
        },
        "empty_frames": tally.sizes[0],
        "missing_frames": missing,
        "elevation": tally.elevation,
        "points_not_finite": tally.not_finite,
        "bytes": counters["bytes"],
        "skipped_bytes": counters["skipped_bytes"] + parser.pending_bytes,
        "dropped_frames": {
            name.removeprefix("frames_"): count
            for name, count in counters.items()
            if name.startswith("frames_") and count
        },
    }


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"cannot read the capture {path}: {error.strerror}. Check the path and its permissions."
    )


class _Tally:
    """Counts a capture's frames. The stream has no checksum, so no single header is trusted."""

    def __init__(self) -> None:
        self.sizes: Counter[int] = Counter()
        self.firmwares: Counter[tuple[int, tuple[int, ...]]] = Counter()
        self.not_finite = 0
        self.elevation = False
        self._last: Frame | None = None
        self._steps: list[tuple[int, float, float]] = []  # frames, seconds, the counter's wrap

    def add(self, frame: Frame) -> None:
        self.sizes[len(frame.points)] += 1
        self.firmwares[frame.platform, frame.sdk] += 1
        finite = np.isfinite(frame.points[:, :3]).all(axis=1)
        self.not_finite += int(np.count_nonzero(~finite))
        self.elevation |= bool(frame.points[finite, 2].any())
        last, self._last = self._last, frame
        if last and (frame.number, frame.cycles) != (last.number, last.cycles):
            frames = (frame.number - last.number) % COUNTER_STEPS
            seconds = (frame.cycles - last.cycles) % COUNTER_STEPS / frame.counter_hz
            self._steps.append((frames, seconds, COUNTER_STEPS / frame.counter_hz))

    def timing(self) -> tuple[float, float, int]:
        """The period, the duration, and the missing frames that both counters agree on."""
        steps = [step for step in self._steps if 0 < step[0] <= MAX_MISSING_FRAMES]
        period_s = statistics.median_low([seconds / frames for frames, seconds, _ in steps] or [0])
        missing = sum(
            frames - 1
            for frames, seconds, wrap_s in steps
            if abs(math.remainder(seconds - frames * period_s, wrap_s)) < period_s / 2
        )
        return period_s, period_s * (1 + len(self._steps) + missing), missing
