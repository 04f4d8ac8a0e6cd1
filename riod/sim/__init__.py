"""The simulated world, and what the sensors make of it."""

from riod.sim.flight import Flight, simulate, stated_config
from riod.sim.radar import Radar, Spurious
from riod.sim.scenarios import SCENARIOS, Scenario

__all__ = ["SCENARIOS", "Flight", "Radar", "Scenario", "Spurious", "simulate", "stated_config"]
