"""A scenario: its keys, its file, and changes to it."""

from ground.scenario.loading import load_scenario, scenario_from_dict, with_values
from ground.scenario.mission_tables import StationSettings, TaskSettings
from ground.scenario.overrides import parse_override
from ground.scenario.schema import Scenario
from ground.scenario.tables import DownlinkSettings, Orbit, SatelliteSettings

__all__ = [
    "DownlinkSettings",
    "Orbit",
    "SatelliteSettings",
    "Scenario",
    "StationSettings",
    "TaskSettings",
    "load_scenario",
    "parse_override",
    "scenario_from_dict",
    "with_values",
]
