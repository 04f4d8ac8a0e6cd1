"""The pre-flight check: the daemon's own drivers on the real devices, without sending a pose."""

from riod.doctor.check import Check
from riod.doctor.examination import examine

__all__ = ["Check", "examine"]
