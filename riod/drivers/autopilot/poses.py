"""Estimates as MAVLink pose messages. riod/_fast/wire/poses.pxi turns their figures into NED."""

import math

from riod._fast.wire import PosePacker, is_sendable
from riod.config.autopilot import AutopilotConfig
from riod.drivers.autopilot.wire import FrameWriter, mavlink
from riod.estimates import Estimate, State

__all__ = ["PoseEncoder", "is_sendable"]

_VISION_POSITION_ESTIMATE = mavlink.MAVLINK_MSG_ID_VISION_POSITION_ESTIMATE
_ARDUPILOT_SIGMA_M = {State.TRACKING: 0.25, State.DEGRADED: 0.6}
"""The most that ArduPilot is told. It merges the three variances into one, and takes that for the
noise of every axis. Drift is no noise: far from the start it would stop following our height."""


class PoseEncoder:
    """Packs the configured message."""

    def __init__(self, config: AutopilotConfig, writer: FrameWriter) -> None:
        self._config, self._writer = config, writer
        self._packer = PosePacker(
            config.position_sigma_m or 0.0,
            math.radians(config.attitude_sigma_deg or 0.0),
            config.velocity_sigma_mps or 0.0,
        )

    def encode(self, estimate: Estimate, stamp_s: float, resets: int, ardupilot: bool) -> bytes:
        """One frame. The estimate must be sendable."""
        most_m = _ARDUPILOT_SIGMA_M[estimate.state] if ardupilot else math.inf
        if self._config.message == "vision_position_estimate":
            fields = self._packer.vision_position_estimate(estimate, stamp_s, resets % 256, most_m)
            return self._writer.pack_payload(_VISION_POSITION_ESTIMATE, fields)
        # ArduPilot drops every frame but FRD. PX4 aligns its heading only with NED.
        frd = ardupilot or self._config.frame == "frd"
        labels = (
            mavlink.MAV_FRAME_LOCAL_FRD if frd else mavlink.MAV_FRAME_LOCAL_NED,
            mavlink.MAV_FRAME_BODY_FRD,
            mavlink.MAV_ESTIMATOR_TYPE_VIO,
            100 if estimate.state is State.TRACKING else 50,
        )
        fields = self._packer.odometry(estimate, stamp_s, resets % 256, most_m, labels)
        return self._writer.pack_payload(mavlink.MAVLINK_MSG_ID_ODOMETRY, fields)
