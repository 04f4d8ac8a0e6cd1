"""The [gnss] table."""

from riod.config.table import Table


class GnssConfig(Table, frozen=True):
    """Satellite fixes, which place the odometry on the Earth. Recordings then hold positions."""

    enabled: bool = False
