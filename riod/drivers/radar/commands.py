"""The commands of the demo's command line, and lines made of them."""

from msgspec import Struct

MAX_LINE_CHARS = 254
CORRECTION = "compRangeBiasAndRxChanPhase"

SETTINGS = {
    "dfeDataOutputMode": 1,
    "channelCfg": 3,
    "adcCfg": 2,
    "adcbufCfg": 5,
    "lowPower": 2,
    "profileCfg": 14,
    "chirpCfg": 8,
    "frameCfg": 7,
    "guiMonitor": 7,
    "cfarCfg": 9,
    "cfarFovCfg": 4,
    "aoaFovCfg": 5,
    "multiObjBeamForming": 3,
    "clutterRemoval": 2,
    "extendedMaxVelocity": 2,
    "calibDcRangeSig": 5,
    "compRangeBiasAndRxChanPhase": 25,
    "measureRangeBiasAndRxChanPhase": 3,
    "CQRxSatMonitor": 5,
    "CQSigImgMonitor": 3,
    "analogMonitor": 2,
    "lvdsStreamCfg": 4,
    "calibData": 3,
}
"""What the demo of SDK 3.5 is configured with, and how many values each takes."""
OPTIONAL = ("CQRxSatMonitor", "CQSigImgMonitor", "calibData")
"""A profile may lack these: the demo does not need the first two, and riod adds the last."""
PER_AXIS = ("cfarCfg", "cfarFovCfg")
"""These are needed twice: for range (axis 0) and for Doppler (axis 1)."""
CONTROLS = ("sensorStop", "flushCfg", "sensorStart", "version", "queryDemoStatus")
OF_OTHER_SET_UPS = (
    "configDataPort",
    "advFrameCfg",
    "subFrameCfg",
    "bpmCfg",
    "peakGrouping",
    "nearFieldCfg",
)
NAMES = (*SETTINGS, *CONTROLS, *OF_OTHER_SET_UPS)


class Command(Struct, frozen=True):
    """One line of a profile. `text` is what the radar is sent."""

    line: int
    name: str
    text: str
    values: tuple[float, ...]


def missing_settings(commands: tuple[Command, ...]) -> list[str]:
    """The settings that SDK 3 needs and `commands` lack."""
    present = {command.name for command in commands}
    missing = [name for name in SETTINGS if name not in present and name not in OPTIONAL]
    for name in PER_AXIS:
        axes = {c.values[1] for c in commands if c.name == name and len(c.values) > 1}
        if name in present and not axes >= {0, 1}:
            missing.append(f"{name} for {'Doppler' if 0 in axes else 'range'}")
    return missing
