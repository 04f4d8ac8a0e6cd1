"""The whole configuration."""

from typing import Annotated

from msgspec import Meta

from riod.config.anchors import AnchorsConfig
from riod.config.autopilot import AutopilotConfig
from riod.config.estimator import EstimatorConfig
from riod.config.gnss import GnssConfig
from riod.config.map import MapConfig
from riod.config.obstacles import ObstaclesConfig
from riod.config.radar import ExtraRadarConfig, RadarConfig
from riod.config.recording import BagConfig, RecorderConfig
from riod.config.table import Table
from riod.config.telemetry import TelemetryConfig

FORMAT_VERSION = 1


class Config(Table, frozen=True):
    """Every setting, each with a default."""

    version: int = FORMAT_VERSION
    radar: RadarConfig = RadarConfig()
    autopilot: AutopilotConfig = AutopilotConfig()
    estimator: EstimatorConfig = EstimatorConfig()
    anchors: AnchorsConfig = AnchorsConfig()
    telemetry: TelemetryConfig = TelemetryConfig()
    recorder: RecorderConfig = RecorderConfig()
    bag: BagConfig = BagConfig()
    extra_radar: Annotated[tuple[ExtraRadarConfig, ...], Meta(max_length=3)] = ()
    map: MapConfig = MapConfig()
    obstacles: ObstaclesConfig = ObstaclesConfig()
    gnss: GnssConfig = GnssConfig()

    @property
    def radars(self) -> tuple[RadarConfig, ...]:
        """Every radar, as `RadarScan.radar` numbers them."""
        return (self.radar, *self.extra_radar)

    @property
    def gnss_conflict(self) -> str:
        """Why the vehicle cannot fly with `gnss.enabled` and the other settings. Else empty."""
        conflicts = {
            'Set autopilot.pose = "odometry"; the map can still be drawn': self.autopilot.pose
            == "map",
            "Remove anchors.positions_m": bool(self.anchors.positions_m),
            'Set autopilot.frame = "ned"': self.autopilot.frame == "frd",
        }
        cures = [cure for cure, applies in conflicts.items() if applies and self.gnss.enabled]
        why = "with gnss.enabled, the vehicle flies in the Earth's frame and in no other"
        return f"{why}. {'. '.join(cures)}. Or set gnss.enabled = false." if cures else ""
