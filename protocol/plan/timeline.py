"""What a plan adds for a mission of hours: its tasks, its environment, and each satellite's state over time.

Times here are always the mission's seconds from its start, and rates are the mission's, at any time scale.
"""

from collections.abc import Iterable
from datetime import datetime

from pydantic import Field

from protocol.base.record import Record

Place = tuple[float, float]  # Longitude and latitude, in degrees.


class Scan(Record):
    """Where a task's images lie, in metres along and across a track through `centre` on `heading_deg`.

    `origin_m` is where the first slot's row begins. `lefts` has the left edge of each image, for each slot of the task,
    in image widths from that origin.
    """

    centre: Place
    heading_deg: float
    origin_m: tuple[float, float]
    gsd_m: float = Field(gt=0)
    lefts: tuple[tuple[float, ...], ...]


class Task(Record):
    """One pass of one camera. `deadline_s` counts from `start_s`; `delivered_s` is when its last image is down."""

    name: str
    source: int = Field(ge=0)
    start_s: float = Field(ge=0)
    images: int = Field(ge=0)
    deadline_s: float | None = Field(default=None, gt=0)
    delivered_s: float | None = None
    scan: Scan | None = None


class GroundStation(Record):
    name: str
    place: Place | None = None  # None for the paper's ring, which has no map.


class Contact(Record):
    """A time in which a satellite can reach a station at one rate. A pass is several, as the range changes."""

    station: int = Field(ge=0)
    satellite: int = Field(ge=0)
    start_s: float
    end_s: float
    rate_bps: float = Field(gt=0)
    delay_s: float = Field(ge=0)
    energy_j_per_bit: float = Field(ge=0)


class Downlink(Contact):
    """The part of a contact that the plan gives to one satellite, and the bits that go down in it."""

    bits: float = Field(ge=0)


def follows_on(earlier: Contact, later: Contact) -> bool:
    """Whether the same satellite keeps the same station without a break."""
    is_same = (earlier.station, earlier.satellite) == (later.station, later.satellite)
    return is_same and abs(later.start_s - earlier.end_s) < 1e-6


def joined(contacts: Iterable[Contact]) -> list[list[Contact]]:
    """The runs of contacts that follow on from each other, such as the steps of one pass."""
    runs: list[list[Contact]] = []
    for contact in sorted(contacts, key=lambda each: (each.station, each.satellite, each.start_s)):
        if runs and follows_on(runs[-1][-1], contact):
            runs[-1].append(contact)
        else:
            runs.append([contact])
    return runs


class Environment(Record):
    """What the orbits fix before any planning, so that a plan can be checked and made again without their files.

    `eclipses` has each satellite's times of entry and exit. `tracks` has the places under each satellite, one in every
    `track_step_s`; it is empty for a satellite that no map shows.
    """

    start: datetime | None = None
    end_s: float = Field(gt=0)
    stations: tuple[GroundStation, ...]
    contacts: tuple[Contact, ...]
    eclipses: tuple[tuple[tuple[float, float], ...], ...]
    tracks: tuple[tuple[Place, ...], ...] = ()
    track_step_s: float = Field(default=60.0, gt=0)


class SatelliteTimeline(Record):
    """Modelled. The first three are means over each epoch, and the others are values at each edge.

    `load_w` is all that the satellite draws. `heat_w` is the part of it that one board of its computer draws.
    """

    sunlit: tuple[float, ...]
    load_w: tuple[float, ...]
    heat_w: tuple[float, ...]
    charge_wh: tuple[float, ...] | None = None
    temperature_c: tuple[float, ...] | None = None
    stored_bits: tuple[float, ...] | None = None


class Timeline(Record):
    """`edges_s` are the n + 1 edges of n epochs. `downlinks` are in the order of their starts."""

    edges_s: tuple[float, ...] = Field(min_length=2)
    satellites: tuple[SatelliteTimeline, ...]
    downlinks: tuple[Downlink, ...]
    keeps_floor: bool = True  # False in a plan that was made with no regard to the batteries.
