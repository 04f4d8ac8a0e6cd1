"""Signs in the recent scans that the radar's set-up needs a change."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from riod.drivers.radar.profile import ChirpProfile

WINDOW_S = 2.0
FEW_POINTS = 8
FULL_SHARE = 0.85
"""A frame that uses this share of the UART budget gets a warning."""
FAST_SHARE = 0.85
"""A point counts as fast beyond this share of the Doppler limit."""
FAST_POINTS_SHARE = 0.15
"""This share of fast points shows a fast vehicle. Fewer may be ghosts, which have any Doppler."""
BURST_S = 0.15

NEAR_BUDGET = (
    "frames nearly fill the UART, and one that overruns halts the radar. "
    "Raise the cfarCfg thresholds, and keep peak grouping on."
)
NO_ELEVATION = (
    "every point has z = 0, so the radar measures no elevation. "
    "Check that the firmware and the profile are made for this board."
)
BURSTS = (
    f"frames are held up on their way by over {BURST_S * 1e3:.0f} ms. Their times stay right, but "
    "they are used late. Check the computer's load and the USB bridge's firmware."
)


def few_points(profile: ChirpProfile, some: bool) -> str:
    """The advice for scans with only `some` points, or with none."""
    found = f"finds under {FEW_POINTS} points a scan" if some else "sends frames without points"
    if profile.removes_clutter:
        return f"the radar {found}. Turn clutterRemoval off: it deletes all that stands still."
    return (
        f"the radar {found}. Uncover it, point it at some structure within range, "
        "or lower the cfarCfg thresholds."
    )


class Advisor:
    """Keeps the last two seconds of points, and looks at them only when asked."""

    def __init__(self, profile: ChirpProfile) -> None:
        self._profile = profile
        self._recent: deque[NDArray[np.float32]] = deque(maxlen=round(WINDOW_S * profile.rate_hz))

    def add(self, points: NDArray[np.float32]) -> None:
        self._recent.append(points)

    def advice(self, delay_spread_s: float) -> Iterator[str]:
        """What to change, the most urgent first. No text holds a figure that varies."""
        if len(self._recent) != self._recent.maxlen or not self._recent:
            return
        profile, points = self._profile, np.concatenate(self._recent)
        if max(map(len, self._recent)) > FULL_SHARE * profile.max_points:
            yield NEAR_BUDGET
        if len(points) < FEW_POINTS * len(self._recent):
            yield few_points(profile, some=len(points) > 0)
        elif not points[:, 2].any():
            yield NO_ELEVATION
        fast = np.count_nonzero(abs(points[:, 3]) > FAST_SHARE * profile.doppler_max_mps)
        if fast > FAST_POINTS_SHARE * len(points):
            yield (
                f"the speed is near the profile's limit of {profile.doppler_max_mps:.1f} m/s, "
                "beyond which Doppler wraps and angles go wrong. Slow down, or use a profile "
                "with shorter chirps."
            )
        if delay_spread_s > BURST_S:
            yield BURSTS
