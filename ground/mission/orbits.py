"""A ring of real satellites, propagated by SGP4, over a station on the turning WGS 84 Earth."""

import difflib
import math
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sgp4.api import SGP4_ERRORS, SatrecArray, jday
from skyfield.api import wgs84
from skyfield.sgp4lib import theta_GMST1982

from ground.mission import planes
from ground.mission.elements import ElementSet, read_elements, timescale
from ground.mission.geometry import EARTH_RADIUS_M, Coverage, CoverageGapError, EvenRing, Floats, Site, vertical
from ground.mission.sunlight import sun_direction
from ground.mission.wording import epoch_gap
from ground.scenario import Orbit
from protocol.base.errors import InputError
from protocol.base.limits import MAX_SATELLITES
from protocol.base.notices import Notice, info, warning
from protocol.plan.topology import Topology

STALE_DAYS = 3
USELESS_DAYS = 30
_WIDE_PLANE_DEG = 1.0
_PERIOD_TOLERANCE = 0.002  # About 10 km of altitude, or 10 degrees of drift a day.
_TOP_SPEED_M_PER_S = 12e3  # Escape speed and the Earth's spin.
_BATCH_SLOTS = 512
_SEARCH_DAYS = 2
_DAY_S = 86_400.0


class _Gap(NamedTuple):
    """The first slot without coverage, and the satellite that is nearest then."""

    frame: int
    nearest: int
    elevation_deg: float


class RealRing:
    """One orbital plane. Satellite 0 is `plane_of` or the file's first, and indices rise in the direction of flight."""

    def __init__(self, orbit: Orbit, notices: list[Notice]) -> None:
        assert orbit.elements is not None
        assert orbit.start is not None
        self._orbit, self._path, self._start = orbit, orbit.elements, orbit.start
        self._start_time = timescale().from_datetime(orbit.start)
        self._start_jd = jday(*orbit.start.timetuple()[:5], orbit.start.second + orbit.start.microsecond / 1e6)
        candidates = self._freshest(read_elements(orbit.elements), notices)
        first = self._first(candidates)
        self._check_age([first] if orbit.plane_of is not None else candidates, [])
        self._members = self._in_flight_order(self._plane(first, candidates, notices))
        self._check_age(self._members, notices)
        self.names = tuple(member.name for member in self._members)
        self.satellites = len(self._members)
        self.period_s = float(np.mean([_period_s(member) for member in self._members]))

        here_m = self._inertial_m(self._members, np.zeros(1))[0][:, 0]
        link_m = (np.roll(here_m, -1, axis=0) - here_m)[: len(Topology.ring(self.satellites).links)]
        lengths_m = np.linalg.norm(link_m, axis=1)
        lowest_at = np.clip(-(here_m[: len(link_m)] * link_m).sum(axis=1) / np.maximum(lengths_m, 1) ** 2, 0, 1)
        lowest_m = np.linalg.norm(here_m[: len(link_m)] + lowest_at[:, None] * link_m, axis=1)
        self.link_lengths_m: tuple[float, ...] = tuple(lengths_m.tolist())
        self.blocked_links: tuple[int, ...] = tuple(np.flatnonzero(lowest_m < EARTH_RADIUS_M).tolist())
        self.altitude_m = float(np.linalg.norm(here_m, axis=1).mean()) - EARTH_RADIUS_M
        self.nominal_range_m = EvenRing(self.satellites, self.altitude_m, orbit.elevation_mask_deg, 0).nominal_range_m

    def contact(self, slot_s: float, frames: int, advise: Callable[[], str] | None = None) -> Coverage:
        """Each slot's contact with the station of [orbit]. At a gap, `advise` may supply the error's advice."""
        found = self._coverage(slot_s, frames, 0.0)
        if isinstance(found, _Gap):
            advice = advise() if advise else self._next_window(found.frame * slot_s, frames * slot_s)
            raise CoverageGapError(f"{self._explain_gap(found, frames, slot_s)}{advice}")
        return found

    def covers(self, slot_s: float, frames: int, start_s: float) -> bool:
        return isinstance(self._coverage(slot_s, frames, start_s), Coverage)

    def position_m(self, satellite: int, times_s: Floats) -> Floats:
        position_m: Floats = self._fixed(self._inertial_m([self._members[satellite]], times_s)[0], times_s)[0]
        return position_m

    def sun(self, times_s: Floats) -> Floats:
        return self._fixed(sun_direction(sum(self._start_jd) + times_s / _DAY_S), times_s)

    def site(self, place: ArrayLike, height_m: float = 0.0) -> Site:
        """`place` is a longitude and a latitude, or an array of each."""
        longitude_deg, latitude_deg = np.asarray(place)
        return Site(wgs84.latlon(latitude_deg, longitude_deg, height_m).itrs_xyz.m.T, vertical(place))

    def places_under(self, satellite: int, times_s: Floats) -> Floats:
        """Longitudes and latitudes where the line to the Earth's centre meets the ground."""
        x, y, z = self.position_m(satellite, times_s).T
        squashed = (1 - 1 / wgs84.inverse_flattening) ** 2
        return np.column_stack([np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, squashed * np.hypot(x, y)))])

    def utc(self, time_s: float) -> str:
        return f"{self._start + timedelta(seconds=time_s):%Y-%m-%dT%H:%M:%SZ}"

    def check_age_at(self, end_s: float, notices: list[Notice]) -> None:
        """Checks the elements' age at the mission's end. A warning that the start already drew is not repeated."""
        has_warned = any(notice.code == "old-epoch" for notice in notices)
        self._check_age(self._members, [] if has_warned else notices, end_s)

    def _coverage(self, slot_s: float, frames: int, start_s: float) -> Coverage | _Gap:
        destinations, range_m, longest_m = np.empty(frames, np.int64), np.empty(frames), np.empty(frames)
        for first in range(0, frames, _BATCH_SLOTS):
            batch = slice(first, min(first + _BATCH_SLOTS, frames))
            borders_s = start_s + np.arange(batch.start, batch.stop + 1, dtype=np.float64) * slot_s
            near = self._could_be_nearest(borders_s)
            ranges_m, elevations_deg = self._look([self._members[index] for index in near], borders_s)
            slots, nearest = np.arange(len(borders_s) - 1), ranges_m[:, :-1].argmin(axis=0)
            lowest_deg = np.minimum(elevations_deg[nearest, slots], elevations_deg[nearest, slots + 1])
            hidden = np.flatnonzero(lowest_deg < self._orbit.elevation_mask_deg)
            if hidden.size:
                slot = int(hidden[0])
                return _Gap(first + slot, near[nearest[slot]], lowest_deg[slot])
            destinations[batch], range_m[batch] = near[nearest], ranges_m[nearest, slots]
            longest_m[batch] = np.maximum(range_m[batch], ranges_m[nearest, slots + 1])
        return Coverage(destinations, range_m, longest_m)

    def _could_be_nearest(self, times_s: Floats) -> NDArray[np.intp]:
        """Spares a large ring from propagating every satellite through every slot."""
        ranges_m = self._look(self._members, np.array([times_s.mean()]))[0][:, 0]
        return np.flatnonzero(ranges_m <= ranges_m.min() + _TOP_SPEED_M_PER_S * (times_s[-1] - times_s[0]))

    def _look(self, members: list[ElementSet], times_s: Floats) -> tuple[Floats, Floats]:
        """Range and elevation from the station of [orbit], shaped (satellite, time)."""
        orbit = self._orbit
        place = np.array([orbit.station_longitude_deg, orbit.station_latitude_deg], np.float64)
        return self.site(place, orbit.station_height_m).look(
            self._fixed(self._inertial_m(members, times_s)[0], times_s)
        )

    def _fixed(self, vectors: Floats, times_s: Floats) -> Floats:
        """One turn about the pole joins SGP4's frame to the Earth's.

        Skyfield's `at` goes by way of the celestial frame, whose nutation series cancels out again and is far too slow
        for 100,000 slots.
        """
        x, y, z = np.moveaxis(vectors, -1, 0)
        angle, _ = theta_GMST1982(self._start_time.whole, self._start_time.ut1_fraction + times_s / _DAY_S)
        return np.stack([x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle), z], axis=-1)

    def _inertial_m(self, members: list[ElementSet], times_s: Floats) -> tuple[Floats, Floats]:
        """Positions and velocities in SGP4's frame, shaped (satellite, time, axis)."""
        errors, position_km, velocity_km_per_s = self._propagate(members, times_s)
        failed = errors.any(axis=1) | ~np.isfinite(position_km).all(axis=(1, 2))
        if failed.any():
            index = int(failed.argmax())
            cause = SGP4_ERRORS.get(int(errors[index].max()), "its elements describe no orbit")
            raise InputError(f"{self._path}: SGP4 cannot place {members[index].name} at the task's time: {cause}")
        return position_km * 1e3, velocity_km_per_s * 1e3

    def _propagate(self, members: list[ElementSet], times_s: Floats) -> Any:
        day, fraction = self._start_jd
        models = SatrecArray([member.satellite.model for member in members])
        return models.sgp4(np.full(len(times_s), day), fraction + times_s / _DAY_S)

    def _age_days(self, member: ElementSet, time_s: float = 0.0) -> float:
        model = member.satellite.model
        return abs(float(sum(self._start_jd) + time_s / _DAY_S - model.jdsatepoch - model.jdsatepochF))

    def _freshest(self, element_sets: list[ElementSet], notices: list[Notice]) -> list[ElementSet]:
        chosen: dict[int, ElementSet] = {}
        for candidate in element_sets:
            chosen[candidate.number] = min(chosen.get(candidate.number, candidate), candidate, key=self._age_days)
        if len(chosen) < len(element_sets):
            notices.append(info("listed-twice", path=self._path))
        return list(chosen.values())

    def _check_age(self, members: list[ElementSet], notices: list[Notice], time_s: float = 0.0) -> None:
        oldest = max(members, key=lambda member: self._age_days(member, time_s))
        days, moment = self._age_days(oldest, time_s), "the mission's end" if time_s else "orbit.start"
        name, epoch = oldest.name, oldest.satellite.epoch.utc_strftime("%Y-%m-%d")
        if days > USELESS_DAYS:
            raise InputError(
                f"{self._path}: {epoch_gap(name, epoch, days, moment)}, and the limit is {USELESS_DAYS}; "
                "move orbit.start, or get elements for it"
            )
        if days > STALE_DAYS:
            notices.append(warning("old-epoch", path=self._path, name=name, epoch=epoch, days=days, moment=moment))

    def _first(self, candidates: list[ElementSet]) -> ElementSet:
        if self._orbit.plane_of is None:
            return candidates[0]
        wanted = " ".join(str(self._orbit.plane_of).upper().split())
        for candidate in candidates:
            if candidate.is_called(wanted):
                return candidate
        close = difflib.get_close_matches(wanted, [candidate.name.upper() for candidate in candidates], n=1)
        hint = f"; the nearest name is {close[0]!r}" if close else ""
        raise InputError(f"{self._path}: orbit.plane_of: no satellite is called {self._orbit.plane_of!r}{hint}")

    def _plane(self, first: ElementSet, candidates: list[ElementSet], notices: list[Notice]) -> list[ElementSet]:
        """The candidates that share the first satellite's plane and keep their places in it."""
        picked = self._orbit.plane_of is not None
        self._inertial_m([first] if picked else candidates, np.zeros(1))
        candidates = [first, *(candidate for candidate in candidates if candidate is not first)]
        normals, phases_deg = self._orientations(candidates)
        tilts_deg = planes.angles_deg(normals, normals[0])
        near = tilts_deg < planes.REACH_DEG
        periods_s = np.array([_period_s(candidate) for candidate in candidates])
        period_s = periods_s[0] if picked else np.sort(periods_s[near])[near.sum() // 2]
        level = np.abs(periods_s / period_s - 1) <= _PERIOD_TOLERANCE
        # The planes on either side are looked at too, so that none is judged by the part of it that is in reach.
        shell = np.flatnonzero(level & (tilts_deg < 3 * planes.REACH_DEG))
        if len(shell) > 5 * MAX_SATELLITES:
            raise InputError(f"{self._path}: {len(shell)} satellites near a plane; a ring's limit is {MAX_SATELLITES}")
        inside = np.zeros(len(candidates), bool)
        inside[shell] = planes.plane_of_first(normals[shell], phases_deg[shell])
        elsewhere = ~near | (level & ~inside)
        if not picked and elsewhere.any():
            raise InputError(
                f"{self._path}: {first.name} and {candidates[int(elsewhere.argmax())].name} are in different orbital "
                f'planes, and a ring is one plane; choose it with orbit.plane_of = "{first.name}" or another name'
            )
        if inside.sum() > MAX_SATELLITES:
            raise InputError(f"{self._path}: {inside.sum()} satellites in a plane; the limit is {MAX_SATELLITES}")
        names = np.array([candidate.name for candidate in candidates])
        if (drifting := near & ~level).any():
            notices.append(info("other-altitude", path=self._path, names=names[drifting].tolist()))
        if (beside := near & elsewhere).any():
            gap_deg = float(planes.angles_deg(normals[inside], normals[beside]).min())
            notices.append(info("other-plane", path=self._path, names=names[beside].tolist(), gap_deg=gap_deg))
        if (width_deg := float(planes.angles_deg(normals[inside], normals[inside]).max())) > _WIDE_PLANE_DEG:
            notices.append(warning("wide-plane", path=self._path, width_deg=width_deg))
        return [candidates[index] for index in np.flatnonzero(inside)]

    def _orientations(self, members: list[ElementSet]) -> tuple[Floats, Floats]:
        """At the start: the normal of each orbit, and each satellite's angle along it from the first one's place.

        A whole catalogue holds decayed objects. Their normals are NaN, so they match no plane.
        """
        _, position_km, velocity_km_per_s = self._propagate(members, np.zeros(1))
        position_km = position_km[:, 0]
        normals = np.cross(position_km, velocity_km_per_s[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        outward = position_km[0]
        phases_deg = np.degrees(np.arctan2(position_km @ np.cross(normals[0], outward), position_km @ outward)) % 360
        phases_deg[0] = 0  # Rounding may leave it just short of a full turn.
        return normals, phases_deg

    def _in_flight_order(self, members: list[ElementSet]) -> list[ElementSet]:
        return [members[index] for index in np.argsort(self._orientations(members)[1], kind="stable")]

    def _explain_gap(self, gap: _Gap, frames: int, slot_s: float) -> str:
        shorter = f"the first {gap.frame} frames are covered; " if gap.frame else ""
        return (
            f"no coverage in frame {gap.frame} of {frames}, at {self.utc(gap.frame * slot_s)}: the nearest satellite, "
            f"{self.names[gap.nearest]}, is at {gap.elevation_deg:.1f} degrees of elevation, below the mask of "
            f"{self._orbit.elevation_mask_deg:g}; {shorter}"
        )

    def _next_window(self, after_s: float, duration_s: float, step_s: float = 5.0) -> str:
        """Searches hour by hour for the first unbroken coverage that holds the whole task."""
        covered_since_s, longest_s, highest_deg = math.inf, 0.0, -90.0
        for hour in range(24 * _SEARCH_DAYS):
            times_s = math.ceil(after_s) + 3600 * hour + np.arange(0, 3600, step_s)
            ranges_m, elevations_deg = self._look(self._members, times_s)
            nearest, samples = ranges_m.argmin(axis=0), np.arange(len(times_s))
            highest_deg = max(highest_deg, float(elevations_deg.max()))
            # It has to stay up until the next sample, or a short gap at a handover would slip between the two.
            later_deg = self._look(self._members, times_s + step_s)[1]
            lowest_deg = np.minimum(elevations_deg[nearest, samples], later_deg[nearest, samples])
            for time_s, covered in zip(times_s.tolist(), lowest_deg >= self._orbit.elevation_mask_deg, strict=True):
                covered_since_s = min(covered_since_s, time_s) if covered else math.inf
                longest_s = max(longest_s, time_s + step_s - covered_since_s)
                if longest_s >= duration_s + 1:
                    return f"the whole task is next covered from orbit.start = {self.utc(covered_since_s + 0.999999)}"
        if longest_s:
            return f"the task takes {duration_s:.0f} s, and the longest coverage in two days is {longest_s:.0f} s"
        return f"in the next two days no satellite of this plane climbs above {highest_deg:.1f} degrees"


def _period_s(member: ElementSet) -> float:
    return 2 * math.pi * 60 / float(member.satellite.model.no_kozai)
