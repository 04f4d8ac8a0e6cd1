"""What a sensor says after a step. `health` turns that into a state."""

from enum import Enum, auto

from msgspec import Struct

from riod.estimates import Innovations

NO_ELEVATION = (
    "the radar gives no elevation, and nothing else holds the height; use a profile with all three "
    "transmitters, or let a barometer or a downward rangefinder reach riod"
)


class Effect(Enum):
    """What a finding means for the estimate."""

    UNCONFIRMED = auto()  # the scan says too little
    INCOHERENT = auto()  # it says much, and that fits nothing
    DISPUTED = auto()  # the scan agrees on something else, which may be a thing that moves
    REFUTED = auto()  # what fits the state fits another far better
    OVERTURNED = auto()  # the state has been shown wrong
    DOUBT = auto()  # confirmed, but not to be relied on
    AT_ODDS = auto()  # the same, as the radar and the state do not settle on each other
    VETO = auto()  # no poses, though the filter runs on
    NEEDS_HEIGHT = auto()  # a veto, unless another sensor holds the height


class Finding(Struct, frozen=True):
    """The reason is shown to the user: it names the cause and, if there is one, the cure."""

    effect: Effect
    reason: str


class Outcome(Struct, frozen=True, gc=False):
    """The status record of one sensor's update."""

    innovations: dict[str, Innovations] = {}  # by kind
    findings: tuple[Finding, ...] = ()
    confirms_pose: bool = False  # whatever the velocity's measurements say
    holds_height: bool = False  # by something that does not drift with the radar
    by_radar: bool = False  # what holds the height is the floor or ceiling in the radar's points
    located: bool = False  # it has fixed the position in the world, so no drift is left
    jumped: bool = False  # the pose has moved by more than a correction


NOTHING = Outcome()
