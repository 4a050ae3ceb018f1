"""Where the satellites and the station are, and what the camera sees, slot by slot."""

from ground.mission.geometry import CoverageGapError
from ground.mission.hours import LongMission, lay_out_hours
from ground.mission.mission import Mission, lay_out, lay_out_first_slot, satellites_of

__all__ = [
    "CoverageGapError",
    "LongMission",
    "Mission",
    "lay_out",
    "lay_out_first_slot",
    "lay_out_hours",
    "satellites_of",
]
