"""Whether a real satellite's camera is over an area, and when one next is.

The camera is taken to turn at once. Its angle off nadir is that between the Earth's centre and the outermost edge of a
frame's images, at the frame's capture.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ground.mission.areas import Area
from ground.mission.footprints import Footprints
from ground.mission.geometry import EARTH_RADIUS_M, Floats, Site
from ground.mission.orbits import RealRing
from ground.mission.spans import peak_times_s, sample_times_s
from ground.scenario.tables import CameraSettings
from protocol.plan.timeline import Scan

SEARCH_DAYS = 16  # One satellite's ground track has come near every place in its reach by then.
_DAY_S = 86_400.0


@dataclass(frozen=True)
class View:
    """One satellite's scan of an area from one time."""

    satellite: int
    start_s: float
    scan: Scan
    off_nadir_deg: float  # The most in any frame; infinite if some of the area is under the horizon.
    distance_m: float  # At the start, from the place under the satellite to the area's centre.
    sun_deg: float  # The Sun's elevation at that centre.


class Target:
    """An area, as the cameras of a real ring see it."""

    def __init__(self, area: Area, ring: RealRing, camera: CameraSettings, slot_s: float) -> None:
        self.area, self.ring, self.limit_deg, self.slot_s = area, ring, camera.off_nadir_limit_deg, slot_s
        self._camera = camera
        self._centre = ring.site(area.centre)

    def view(self, satellite: int, start_s: float, scan: Scan | None = None) -> View:
        """Unless `scan` is given, the scan runs parallel to the satellite's ground track."""
        scan = scan or self.area.scan(self._heading_deg(satellite, start_s), self._camera)
        rows = [(slot, lefts[0], lefts[-1] + 1) for slot, lefts in enumerate(scan.lefts) if lefts]
        slots, lefts, rights = np.array(rows).T
        position_m = self.ring.position_m(satellite, start_s + slots * self.slot_s)
        footprints = Footprints(scan, self._camera.image)
        edges = [self.ring.site(footprints.degrees(slots + 0.5, across).T) for across in (lefts, rights)]
        under = position_m[0] / np.linalg.norm(position_m[0])
        return View(
            satellite=satellite,
            start_s=start_s,
            scan=scan,
            off_nadir_deg=max(float(_off_nadir_deg(position_m, edge).max()) for edge in edges),
            distance_m=EARTH_RADIUS_M * math.acos(min(float(under @ self._centre.up), 1)),
            sun_deg=math.degrees(math.asin(float(self.ring.sun(np.array([start_s]))[0] @ self._centre.up))),
        )

    def passes(self, satellites: Sequence[int], after_s: float, days: int = SEARCH_DAYS) -> Iterator[View]:
        """The views within the limit that start from `after_s` on, in order. Each is centred on a closest approach."""
        for day in range(days):
            for closest_s, satellite in self._approaches(satellites, after_s + day * _DAY_S):
                scan = self.area.scan(self._heading_deg(satellite, closest_s), self._camera)
                slots_to_centre = -scan.origin_m[0] / (self._camera.height_px * scan.gsd_m) - 0.5
                start_s = float(round(closest_s - slots_to_centre * self.slot_s))
                if start_s >= after_s and (view := self.view(satellite, start_s)).off_nadir_deg <= self.limit_deg:
                    yield view

    def _approaches(self, satellites: Sequence[int], start_s: float) -> list[tuple[float, int]]:
        """A day's closest approaches at which the centre is within the limit, as times and satellites."""
        found = []
        times_s = sample_times_s(start_s, start_s + _DAY_S)
        for satellite in satellites:
            range_m = self._centre.look(self.ring.position_m(satellite, times_s))[0]
            closest_s = peak_times_s(times_s, -(range_m**2))
            angles_deg = _off_nadir_deg(self.ring.position_m(satellite, closest_s), self._centre)
            is_kept = (angles_deg <= self.limit_deg) & (closest_s >= start_s) & (closest_s < start_s + _DAY_S)
            found += [(time_s, satellite) for time_s in closest_s[is_kept].tolist()]
        return sorted(found)

    def _heading_deg(self, satellite: int, time_s: float) -> float:
        """Of the satellite's motion over the turning Earth, on the compass at the area's centre."""
        before_m, after_m = self.ring.position_m(satellite, np.array([time_s - 0.5, time_s + 0.5]))
        longitude = math.radians(self.area.centre[0])
        east = np.array([-math.sin(longitude), math.cos(longitude), 0])
        north = np.cross(self._centre.up, east)
        return round(math.degrees(math.atan2((after_m - before_m) @ east, (after_m - before_m) @ north)) % 360, 1)


def _off_nadir_deg(position_m: Floats, site: Site) -> Floats:
    range_m, elevation_deg = site.look(position_m)
    cosine = ((position_m - site.position_m) * position_m).sum(axis=1) / range_m / np.linalg.norm(position_m, axis=1)
    return np.where(elevation_deg > 0, np.degrees(np.arccos(np.clip(cosine, -1, 1))), np.inf)
