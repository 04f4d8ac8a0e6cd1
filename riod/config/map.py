"""The [map] table."""

from riod.config.table import FilePath, Table


class MapConfig(Table, frozen=True):
    """The radar map, which closes loops."""

    enabled: bool = False
    file: FilePath = ""  # a saved map to find itself on
