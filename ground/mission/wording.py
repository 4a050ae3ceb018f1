"""The sentence for each notice about an area, a file of orbital elements or a ring. A plan stores the sentences."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from protocol.base.notices import Notice


def word(notice: Notice) -> str:
    return _WORDS[notice.code](**notice.fields)


def tally(kinds: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in kinds.items())


def epoch_gap(name: str, epoch: str, days: float, moment: str) -> str:
    return f"the epoch of {name}, {epoch}, is {days:.0f} days from {moment}"


def _some(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _real_ring(path: Path, names: Sequence[str], altitude_m: float, is_fixed: bool) -> str:
    unused = "ring.satellites and altitude_km" if is_fixed else "ring.satellites, altitude_km and destination"
    return (
        f"{path} gives a ring of {len(names)} at about {altitude_m / 1e3:.0f} km, in place of "
        f"{unused}: {', '.join(f'{index} = {name}' for index, name in enumerate(names))}"
    )


def _blocked(blocked: Sequence[int], links: int, satellites: int) -> str:
    pairs = ", ".join(f"{link}-{(link + 1) % satellites}" for link in blocked)
    which = f"in a ring of {satellites}, neighbours" if len(blocked) == links else f"satellites {pairs}"
    return f"{which} cannot see each other past the Earth; their links are used all the same"


def _aimed(
    key: str, satellite: str, when: str, start_s: float, heading_deg: float, off_nadir_deg: float, sun_deg: float
) -> str:
    light = f"in daylight, with the Sun {sun_deg:.0f} degrees up"
    if sun_deg <= 0:
        light = f"in darkness, with the Sun {-sun_deg:.0f} degrees under the horizon; a later start_s may find daylight"
    return (
        f"{key}: {satellite} scans the area from {when} (start_s = {start_s:.10g}), on a heading of {heading_deg:.0f} "
        f"degrees and at most {off_nadir_deg:.0f} degrees off nadir; the area is {light}"
    )


_WORDS: dict[str, Callable[..., str]] = {
    "no-area": lambda path, kinds: f"{path}: skipped what has no area: {tally(kinds)}",
    "antimeridian": lambda path: (
        f"{path}: an edge that spans over 180 degrees of longitude is read as crossing the antimeridian"
    ),
    "bounding-box": lambda path, west, south, east, north: (
        f"{path}: read as a bounding box, from longitude {west:g} to {east:g} and from latitude {south:g} to {north:g}"
    ),
    "several-layers": lambda path, layers: f"{path}: the area is all of its layers together: {_some(layers)}",
    "no-projection": lambda path: f"{path}: it names no projection, so it is taken to be in longitude and latitude",
    "listed-twice": lambda path: f"{path}: some satellites are listed twice; the epoch nearest orbit.start is used",
    "old-epoch": lambda path, **gap: (
        f"{path}: {epoch_gap(**gap)}; SGP4's error grows by kilometres a day, so handovers may be seconds out"
    ),
    "other-altitude": lambda path, names: f"{path}: left out, because they fly at another altitude: {_some(names)}",
    "other-plane": lambda path, names, gap_deg: (
        f"{path}: left out, because they fly in another plane, {gap_deg:.2g} degrees or more from this one: "
        f"{_some(names)}"
    ),
    "wide-plane": lambda path, width_deg: (
        f"{path}: the ring's orbits lie up to {width_deg:.2g} degrees apart, with no clear gap among them, so it may "
        "join two planes; to choose for yourself, keep only one plane's satellites in the file"
    ),
    "real-ring": _real_ring,
    "blocked-links": _blocked,
    "aimed": _aimed,
    "heading-unused": lambda key: f"{key}.heading_deg is not used: with real orbits, a scan follows the ground track",
    "off-target": lambda miss, advice: f"{miss}, so no satellite could take the images of this plan; {advice}",
    "one-camera": lambda pairs: (
        "these tasks use one satellite's camera at the same time, and are planned as if it could serve both: "
        f"{_some([' with '.join(pair) for pair in pairs])}"
    ),
    "no-deadline": lambda names, end_s: (
        f"without a deadline_s, the images of {_some(names)} may take until the mission's end, at {end_s:,.0f} s: an "
        "orbit after the last frame, or later if contacts are scarce"
    ),
    "stations-unused": lambda destination: (
        f"downlink.rate_gbps keeps satellite {destination} in contact all the time, so [[station]] is not used; for a "
        "fixed rate in real contacts, give rate_gbps in each [[station]] instead"
    ),
    "even-ring-stations": lambda first: (
        f"without orbit.elements the Earth stands still, and the ring flies south over {first} and through the poles; "
        "a station far from that circle has no contact"
    ),
    "orbit-station-unused": lambda: "[[station]] replaces the station of [orbit], which is not used",
    "even-ring-sunlight": lambda destination: (
        "without orbit.elements the Sun stands over the station, in the ring's plane, which gives the longest "
        f"eclipses; satellite {destination} starts in sunlight, and those across the ring from it in shadow"
    ),
}
