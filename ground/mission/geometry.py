"""The paper's geometry: an even ring on a circular orbit, passing straight over a station on a still, round Earth.

In frame 0 the destination is at the edge of coverage and approaching. That edge is halfway to the next satellite, or
the elevation mask if that is nearer. A handover takes no time.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from protocol.base.errors import InfeasibleError
from protocol.plan.topology import Topology

EARTH_RADIUS_M = 6_371e3
EARTH_GM_M3_PER_S2 = 3.986004418e14
LIGHT_SPEED_M_PER_S = 299_792_458.0

Floats = NDArray[np.float64]


class CoverageGapError(InfeasibleError):
    """Some slot has no satellite in reach of the station, so the images would have to wait on board."""


@dataclass(frozen=True)
class Site:
    """A place on the ground, or one for each time. Vectors turn with the Earth, and their last axis is x, y and z."""

    position_m: Floats
    up: Floats

    def look(self, position_m: Floats) -> tuple[Floats, Floats]:
        """The range in metres and the elevation in degrees of each position."""
        sight_m = position_m - self.position_m
        range_m = np.linalg.norm(sight_m, axis=-1)
        return range_m, np.degrees(np.arcsin(np.clip((sight_m * self.up).sum(axis=-1) / range_m, -1, 1)))


def vertical(place: ArrayLike) -> Floats:
    """The unit vector up from a longitude and a latitude in degrees."""
    longitude, latitude = np.radians(place)
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


class Orbits(Protocol):
    """A ring over hours. Vectors turn with the Earth, and are shaped (time, axis)."""

    @property
    def satellites(self) -> int: ...

    @property
    def period_s(self) -> float: ...

    def position_m(self, satellite: int, times_s: Floats) -> Floats: ...

    def sun(self, times_s: Floats) -> Floats: ...


@dataclass(frozen=True)
class Coverage:
    """For each slot: the satellite nearest the station as it begins, and that satellite's range."""

    destinations: NDArray[np.int64]
    range_m: Floats  # As the slot begins.
    longest_range_m: Floats  # Over the whole slot.


def orbital_period_s(altitude_m: float) -> float:
    """T_o."""
    return 2 * math.pi * math.sqrt((EARTH_RADIUS_M + altitude_m) ** 3 / EARTH_GM_M3_PER_S2)


def slot_s(frame_length_m: float, period_s: float) -> float:
    """T_GTF: the time in which the ground track advances by one frame."""
    return frame_length_m * period_s / (2 * math.pi * EARTH_RADIUS_M)


@dataclass(frozen=True)
class EvenRing:
    """Satellite i + 1 flies ahead of satellite i, so the downlink is handed over towards lower indices.

    Where a mission needs more, the ring flies south over `station`, a longitude and a latitude, and through the poles.
    The Sun stands still over that station. It is then in the orbit's plane, which gives the longest eclipses.
    """

    satellites: int
    altitude_m: float
    elevation_mask_deg: float
    first_destination: int
    station: tuple[float, float] = (0.0, 0.0)

    @property
    def period_s(self) -> float:
        return orbital_period_s(self.altitude_m)

    @property
    def link_lengths_m(self) -> tuple[float, ...]:
        chord_m = 2 * self._radius_m * math.sin(math.pi / self.satellites)
        return (chord_m,) * len(Topology.ring(self.satellites).links)

    @property
    def blocked_links(self) -> tuple[int, ...]:
        """The links whose line of sight passes through the Earth."""
        blocked = self._radius_m * math.cos(math.pi / self.satellites) < EARTH_RADIUS_M
        return tuple(range(len(Topology.ring(self.satellites).links))) if blocked else ()

    @property
    def nominal_range_m(self) -> float:
        """The range at the edge of coverage, which sets the delay of a downlink with a fixed rate."""
        return float(self._range_m(np.array(self._edge_rad)))

    def contact(self, slot_s: float, frames: int) -> Coverage:
        """The first destination starts at the edge of coverage and flies towards the station."""
        spacing_rad = 2 * math.pi / self.satellites
        rad_per_slot = 2 * math.pi * slot_s / self.period_s
        past_halfway_rad = (spacing_rad / 2 - self._edge_rad) + rad_per_slot * np.arange(frames)
        handovers, into_turn_rad = np.divmod(past_halfway_rad, spacing_rad)
        begin_rad = into_turn_rad - spacing_rad / 2
        farthest_rad = np.maximum(np.abs(begin_rad), np.abs(begin_rad + rad_per_slot))
        hidden = np.flatnonzero(farthest_rad > self._mask_rad + 1e-12)
        if hidden.size:
            raise CoverageGapError(self._explain_gap(int(hidden[0]), frames, slot_s))
        destinations = (self.first_destination - handovers.astype(np.int64)) % self.satellites
        return Coverage(destinations, self._range_m(begin_rad), self._range_m(farthest_rad))

    def position_m(self, satellite: int, times_s: Floats) -> Floats:
        turns = (satellite - self.first_destination) / self.satellites + times_s / self.period_s
        past_station_deg = 360 * turns - math.degrees(self._edge_rad)
        longitude_deg, latitude_deg = self.station
        return self._radius_m * vertical((np.full(len(times_s), longitude_deg), latitude_deg - past_station_deg))

    def sun(self, times_s: Floats) -> Floats:
        return np.tile(vertical(self.station), (len(times_s), 1))

    def site(self, place: ArrayLike, height_m: float = 0.0) -> Site:
        return Site((EARTH_RADIUS_M + height_m) * vertical(place), vertical(place))

    def _explain_gap(self, frame: int, frames: int, slot_s: float) -> str:
        pass_s = self.period_s * self._mask_rad / math.pi
        gap_s = self.period_s / self.satellites - pass_s
        then = f"the next satellite rises {gap_s:.0f} s later" if gap_s > 0 else f"a slot takes {slot_s:.3g} s"
        shorter = f"the longest task has {frame} frames; " if frame else ""
        return (
            f"no satellite stays above the elevation mask of {self.elevation_mask_deg:g} degrees in frame {frame} "
            f"of {frames}: a pass lasts {pass_s:.0f} s, and {then}; {shorter}"
            "add satellites, lower orbit.elevation_mask_deg or fix downlink.rate_gbps"
        )

    @property
    def _radius_m(self) -> float:
        return EARTH_RADIUS_M + self.altitude_m

    @property
    def _mask_rad(self) -> float:
        """The central angle at which a satellite stands on the elevation mask."""
        mask_rad = math.radians(self.elevation_mask_deg)
        return math.acos(EARTH_RADIUS_M * math.cos(mask_rad) / self._radius_m) - mask_rad

    @property
    def _edge_rad(self) -> float:
        return min(math.pi / self.satellites, self._mask_rad)

    def _range_m(self, central_angle_rad: Floats) -> Floats:
        across_m = 2 * math.sqrt(EARTH_RADIUS_M * self._radius_m) * np.sin(central_angle_rad / 2)
        return np.hypot(self.altitude_m, across_m)
