from tests.radar.conftest import clock

__all__ = ["clock"]
