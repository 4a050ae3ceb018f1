"""Where a task's images lie on the Earth.

A track is the geodesic through an area's centre on a heading. A place has a distance along it, and a distance across
it to the right (an oblique Cassini projection). An image's top faces forwards. Footprints are as the camera would see
them straight down: a slanted view does not stretch them.
"""

from dataclasses import dataclass

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from ground.mission.geometry import EARTH_RADIUS_M, Floats
from protocol.plan import Camera
from protocol.plan.timeline import Place, Scan

_GEOD = pyproj.Geod(ellps="WGS84")


@dataclass(frozen=True)
class Track:
    """Points are shaped (point, 2): longitude and latitude in degrees, or metres along and across."""

    centre: Place
    heading_deg: float

    def metres(self, degrees: Floats) -> Floats:
        azimuth_deg, _, distance_m = _GEOD.inv(*np.tile(self.centre, (len(degrees), 1)).T, *degrees.T)
        bearing, arc = np.radians(azimuth_deg - self.heading_deg), distance_m / EARTH_RADIUS_M
        along = np.arctan2(np.sin(arc) * np.cos(bearing), np.cos(arc))
        across = np.arcsin(np.sin(arc) * np.sin(bearing))
        return np.column_stack([EARTH_RADIUS_M * along, EARTH_RADIUS_M * across])

    def degrees(self, metres: Floats) -> Floats:
        along, across = (metres / EARTH_RADIUS_M).T
        forwards, right = np.cos(across) * np.sin(along), np.sin(across)
        distance_m = EARTH_RADIUS_M * np.arctan2(np.hypot(forwards, right), np.cos(across) * np.cos(along))
        azimuth_deg = self.heading_deg + np.degrees(np.arctan2(right, forwards))
        longitudes, latitudes = np.tile(self.centre, (len(metres), 1)).T
        return np.column_stack(_GEOD.fwd(longitudes, latitudes, azimuth_deg, distance_m)[:2])


@dataclass(frozen=True)
class Footprints:
    """Where a scan's images lie on the ground. A slot counts from the task's first, empty ones included."""

    scan: Scan
    camera: Camera

    @property
    def track(self) -> Track:
        return Track(self.scan.centre, self.scan.heading_deg)

    def degrees(self, slot: ArrayLike, across: ArrayLike) -> Floats:
        """The places at `slot` image lengths along the scan, and `across` image widths to the right of its origin."""
        images = np.column_stack([np.ravel(part) for part in np.broadcast_arrays(slot, across)])
        return self.track.degrees(self.scan.origin_m + images * self._image_m)

    def images(self, degrees: Floats) -> Floats:
        """The reverse of `degrees`."""
        return (self.track.metres(degrees) - self.scan.origin_m) / self._image_m

    @property
    def _image_m(self) -> Floats:
        return np.array([self.camera.height_px, self.camera.width_px], np.float64) * self.scan.gsd_m

    def image_corners(self, slot: int, image: int) -> Floats:
        """Top left, top right, bottom right and bottom left."""
        return self.degrees(slot + np.array([1, 1, 0, 0]), self.scan.lefts[slot][image] + np.array([0, 1, 1, 0]))

    def outlines(self) -> Floats:
        """The corners of each run of images that lie side by side in a slot, shaped (run, corner, 2).

        Longitudes stay within 180 degrees of the centre's, so they may pass 180 where the area crosses it.
        """
        runs: list[list[float]] = []
        for slot, lefts in enumerate(self.scan.lefts):
            for left in lefts:
                if runs and runs[-1][0] == slot and left - runs[-1][2] < 1e-3:
                    runs[-1][2] = left + 1
                else:
                    runs.append([slot, left, left + 1])
        table = np.array(runs)
        corners = self.degrees(table[:, :1] + [1, 1, 0, 0], table[:, [1, 2, 2, 1]])
        corners[:, 0] = (corners[:, 0] - self.scan.centre[0] + 180) % 360 - 180 + self.scan.centre[0]
        return corners.reshape(-1, 4, 2)
