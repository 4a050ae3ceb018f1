"""How laying a scenario out grows with its input: `python -m benchmarks.geometry`.

Times are CPU seconds, the least of a few runs. The peer for areas clips the polygon to each frame with shapely.
The peer for passes is Skyfield's `find_events`.
"""

import json
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from skyfield.api import wgs84

from ground.mission import lay_out, lay_out_hours, link_budget
from ground.mission.areas import slice_polygons
from ground.mission.contacts import Antenna, contacts, passes
from ground.mission.elements import read_elements, timescale
from ground.mission.mission import ring_of
from ground.scenario import scenario_from_dict
from tests.ground.mission.element_files import as_tle, plane

ORBIT = {"station_latitude_deg": 89, "station_longitude_deg": 0, "start": "2026-04-27T12:00:00Z"}
STATIONS = [(-4.42, 36.72), (15.39, 78.23), (2.53, -72.01)]  # Malaga, Svalbard and Troll.
DAY_S = 86_400


def cpu_s(work: Callable[[], object], runs: int = 3) -> float:
    times_s = []
    for _ in range(runs):
        started_s = time.process_time()
        work()
        times_s.append(time.process_time() - started_s)
    return min(times_s)


def island(vertices: int) -> Any:
    """A ragged outline about 1 across."""
    angle = np.linspace(0, 2 * np.pi, vertices - 1, endpoint=False)
    radius = 0.4 + 0.08 * np.sin(7 * angle) + 0.01 * np.sin(131 * angle)
    return shapely.Polygon(0.5 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))


def with_vertices(folder: Path, count: int) -> dict[str, Any]:
    (folder / "area.geojson").write_text(json.dumps(shapely.geometry.mapping(island(count))))
    return {"task": {"area": "area.geojson"}}


def with_frames(folder: Path, count: int) -> dict[str, Any]:
    return {"task": {"frame_widths": [1] * count}}


def with_real_frames(folder: Path, count: int) -> dict[str, Any]:
    (folder / "plane.tle").write_text(as_tle(plane(22)))
    return with_frames(folder, count) | {"orbit": ORBIT | {"elements": "plane.tle"}}


def with_satellites(folder: Path, count: int) -> dict[str, Any]:
    (folder / "plane.tle").write_text(as_tle(plane(count)))
    return with_frames(folder, 1000) | {"orbit": ORBIT | {"elements": "plane.tle"}}


def hours(folder: Path) -> None:
    """A plane like Iridium's over three stations."""
    (folder / "plane.tle").write_text(as_tle(plane()))
    tables = {
        "task": {"frame_widths": [1], "deadline_s": 1},
        "station": [{"longitude_deg": longitude, "latitude_deg": latitude} for longitude, latitude in STATIONS],
        "orbit": {"elements": "plane.tle", "start": ORBIT["start"]},
    }
    scenario = scenario_from_dict(tables, folder)
    day_s, ten_days_s = (cpu_s(partial(lay_out_hours, scenario, days * DAY_S), 2) for days in (1, 10))
    print(f"A mission of a day: {day_s:.2f} s; of ten days: {ten_days_s:.2f} s, {ten_days_s / day_s:.1f} x")

    ring, models = ring_of(scenario, []), [found.satellite for found in read_elements(folder / "plane.tle")]
    start = timescale().from_datetime(scenario.orbit.start)
    pairs = [(place, satellite) for place in STATIONS for satellite in range(ring.satellites)]

    def ours() -> list[Any]:
        return [np.reshape(passes(ring, n, Antenna(ring.site(place), 10), DAY_S), (-1, 2)) for place, n in pairs]

    def peer() -> list[Any]:
        return [models[n].find_events(wgs84.latlon(*place[::-1]), start, start + 1, 10) for place, n in pairs]

    spans = ours()
    edges_s = np.concatenate(spans).ravel()
    events_s = np.concatenate([(times[kinds != 1] - start) * DAY_S for times, kinds in peer()])
    worst_s = np.abs(edges_s[(edges_s > 0) & (edges_s < DAY_S)] - events_s).max()
    print(f"{len(events_s)} rises and settings, within {worst_s:.2f} s of Skyfield's")
    print(f"Finding them takes {cpu_s(ours):.2f} s, and Skyfield {cpu_s(peer):.2f} s")

    possible_bits = 0.0
    for (place, n), found in zip(pairs, spans, strict=True):
        for rise_s, set_s in found:
            range_m = ring.site(place).look(ring.position_m(n, np.linspace(rise_s, set_s, 500)))[0]
            possible_bits += link_budget.rate_bps(scenario.downlink, range_m).mean() * (set_s - rise_s)
    steps = contacts(ring, [Antenna(ring.site(place), 10) for place in STATIONS], scenario.downlink, DAY_S)
    share = sum(step.rate_bps * (step.end_s - step.start_s) for step in steps) / possible_bits
    print(f"Three steps a pass carry {share:.0%} of what a rate that followed the range would")


def main() -> None:
    inputs = {
        "Area vertices": (with_vertices, 100_000),
        "Frames, even ring": (with_frames, 10_000),
        "Frames, real orbits": (with_real_frames, 10_000),
        "Real satellites": (with_satellites, 100),
    }
    with tempfile.TemporaryDirectory() as name:
        for title, (make, size) in inputs.items():
            small_s, large_s = (
                cpu_s(partial(lay_out, scenario_from_dict(make(Path(name), count), Path(name))))
                for count in (size, 10 * size)
            )
            print(
                f"{title:20} {size:>7,}: {small_s:.4f} s  {10 * size:>9,}: {large_s:.4f} s  {large_s / small_s:.1f} x"
            )
        hours(Path(name))
    polygon = shapely.transform(island(100_000), lambda points: points * (200, 100))
    strips = shapely.box(np.arange(200), 0, np.arange(200) + 1, 100)
    ours_s = cpu_s(lambda: slice_polygons(np.array([polygon])))
    peer_s = cpu_s(lambda: shapely.intersection(polygon, strips))
    print(f"100,000 vertices in 200 frames: {ours_s:.3f} s; clipping takes {peer_s:.3f} s, {peer_s / ours_s:.0f} x")


if __name__ == "__main__":
    main()
