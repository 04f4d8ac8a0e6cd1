"""The [map] table."""

from riod.config.table import FilePath, Table


class MapConfig(Table, frozen=True):
    """The radar map, which closes loops."""

    enabled: bool = False
    file: FilePath = ""  # a saved map to find itself on

    def __post_init__(self) -> None:
        if self.file and not self.enabled:
            raise ValueError('file needs enabled = true. Set that, or set file = ""')
