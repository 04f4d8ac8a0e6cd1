"""A sensor without scans of its own: its samples wait for the next step."""

from abc import ABC, abstractmethod
from collections import Counter
from typing import ClassVar, Generic, TypeVar

from riod.estimator.layout import Layout
from riod.estimator.outcomes import Outcome
from riod.estimator.protocols import Backend, Scan

SampleT = TypeVar("SampleT")


class Aid(ABC, Generic[SampleT]):
    """List it in `sensors.AIDS`. It counts what it drops in `counts`."""

    kind: ClassVar[type]
    """Of the samples that it takes."""

    @abstractmethod
    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        """Add its states to the layout."""

    @abstractmethod
    def add(self, sample: SampleT) -> None:
        """Take a sample as it arrives."""

    @abstractmethod
    def update(self, scan: Scan, backend: Backend) -> Outcome:
        """As `Sensor.update`."""
