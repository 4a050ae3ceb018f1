"""Where the Sun stands, and when a satellite is in the Earth's shadow."""

import numpy as np

from ground.mission.geometry import Floats, Orbits
from ground.mission.spans import Span, positive_spans

_SHADOW_RADIUS_M = 6_378_137.0
_J2000_JD = 2_451_545.0


def sun_direction(julian_dates: Floats) -> Floats:
    """Unit vectors on the equator and equinox of date, which is SGP4's frame.

    This is the Astronomical Almanac's short series. It needs no ephemeris, and moves an eclipse by about a second.
    """
    days = julian_dates - _J2000_JD
    anomaly = np.radians(357.528 + 0.9856003 * days)
    longitude = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    tilt = np.radians(23.439 - 4e-7 * days)
    return np.column_stack([np.cos(longitude), np.cos(tilt) * np.sin(longitude), np.sin(tilt) * np.sin(longitude)])


def eclipses(orbits: Orbits, satellite: int, end_s: float) -> tuple[Span, ...]:
    """The shadow is a cylinder, so each edge lies in the middle of the few seconds of penumbra."""

    def depth_m(times_s: Floats) -> Floats:
        position_m = orbits.position_m(satellite, times_s)
        behind_m = -(position_m * orbits.sun(times_s)).sum(axis=1)
        to_the_limb_m = np.sqrt(np.maximum((position_m**2).sum(axis=1) - _SHADOW_RADIUS_M**2, 0))
        return np.asarray(behind_m - to_the_limb_m)

    return tuple(positive_spans(depth_m, 0.0, end_s))
