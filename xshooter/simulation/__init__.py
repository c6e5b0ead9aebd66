"""Small synthetic nights with known truth, for the demo and the tests."""

from xshooter.simulation.observing import Truth, simulate_night
from xshooter.simulation.scenario import Instrument, Line, NightPlan, Observation, Source, standard_star

__all__ = ["Instrument", "Line", "NightPlan", "Observation", "Source", "Truth", "simulate_night", "standard_star"]
