import re
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely
from skyfield.api import wgs84

from ground.mission import CoverageGapError, lay_out, lay_out_hours
from ground.mission.elements import read_elements, timescale
from ground.mission.footprints import Footprints
from ground.planning import capacity
from ground.scenario import parse_override, scenario_from_dict, with_values
from protocol.base.errors import InfeasibleError
from tests.ground.mission.element_files import as_tle, plane

TENERIFE = [-16.9, 28.0, -16.1, 28.6]
MALAGA = {"station_latitude_deg": 36.72, "station_longitude_deg": -4.42}
SVALBARD = {"station_latitude_deg": 78.23, "station_longitude_deg": 15.39, "elevation_mask_deg": 5}
NEXT_PASS = {"area": TENERIFE, "start": "next-pass", "deadline_s": 60}
GEOD = pyproj.Geod(ellps="WGS84")


@pytest.fixture
def scenario_of(tmp_path):
    (tmp_path / "plane.tle").write_text(as_tle(plane()))

    def make(task, station=MALAGA, **camera):
        orbit = {"elements": "plane.tle", "start": datetime(2026, 4, 27, 12, tzinfo=timezone.utc)} | station
        return scenario_from_dict({"task": task, "orbit": orbit, "camera": {"gsd_m": 5} | camera}, tmp_path)

    return make


def by_skyfield(scenario, satellite, times_s):
    """The angle off nadir of the area's centre, and the places under the satellite."""
    model = read_elements(scenario.orbit.elements)[satellite].satellite
    times = timescale().from_datetime(scenario.orbit.start) + np.asarray(times_s) / 86_400
    sight = (model - wgs84.latlon(28.3, -16.5)).at(times)
    assert (sight.altaz()[0].degrees > 0).all()
    return sight.separation_from(model.at(times)).degrees, wgs84.subpoint_of(model.at(times))


def advice_in(text):
    return dict(map(parse_override, re.findall(r"\w+\.\w+ = [^ ,]+", str(text))))


@pytest.mark.parametrize("limit_deg", [15, 45])
def test_the_next_pass_is_the_first_within_the_limit_and_follows_the_ground_track(scenario_of, limit_deg):
    scenario = scenario_of(NEXT_PASS, max_off_nadir_deg=limit_deg)
    laid_out = lay_out_hours(scenario)
    (task,) = laid_out.tasks
    middle_s = task.start_s + len(laid_out.widths[0]) * laid_out.slot_s / 2
    angles_deg, under = by_skyfield(scenario, task.source, middle_s + np.array([-5, 0, 5]))
    assert angles_deg.argmin() == 1
    assert angles_deg[1] < limit_deg
    longitudes, latitudes = under.longitude.degrees, under.latitude.degrees
    heading_deg = GEOD.inv(longitudes[1], latitudes[1], longitudes[2], latitudes[2])[0]
    assert abs((task.scan.heading_deg - heading_deg + 180) % 360 - 180) < 5  # Meridians converge over the distance.
    earlier = {"task.start": None, "task.source": (task.source + 1) % 11, "task.start_s": task.start_s - 548}
    with pytest.raises(InfeasibleError, match=f"off nadir, beyond camera.max_off_nadir_deg, {limit_deg}"):
        lay_out_hours(with_values(scenario, earlier))


def test_like_tasks_take_one_pass_each_and_say_whether_it_is_day(scenario_of):
    laid_out = lay_out_hours(scenario_of([NEXT_PASS, NEXT_PASS, NEXT_PASS | {"start_s": 40_000, "source": 2}]))
    first, second, third = laid_out.tasks
    assert (second.source, second.start_s) == ((first.source - 1) % 11, pytest.approx(first.start_s + 548, abs=5))
    assert (third.source, third.start_s > 40_000) == (2, True)
    for task in laid_out.tasks:
        (notice,) = (text for text in laid_out.notices if text.startswith(f"task.{task.name}:"))
        solar_hour = (12 + task.start_s / 3600 - 16.5 / 15) % 24
        assert ("in daylight" in notice) == (abs(solar_hour - 12) < 6.5)  # Late April at 28 degrees north.
    dark = lay_out_hours(scenario_of(NEXT_PASS | {"area": [-16.9, -80.6, -16.1, -80.0]}))
    assert any("in darkness" in notice for notice in dark.notices)


def test_a_mission_whose_camera_is_elsewhere_is_refused_with_a_pass_that_works(scenario_of):
    scenario = scenario_of({"area": TENERIFE, "deadline_s": 60})
    with pytest.raises(InfeasibleError, match=r"SAT 70001\) is [\d,]+ km from it, and cannot see it") as refusal:
        lay_out_hours(scenario)
    source, start_s = map(int, re.search(r"source = (\d+) and start_s = (\d+)", str(refusal.value)).groups())
    mended = with_values(scenario, {"task.source": source, "task.start_s": start_s})
    assert lay_out_hours(mended).tasks == lay_out_hours(scenario_of(NEXT_PASS)).tasks


def test_an_area_that_the_plane_never_sees_whole_is_refused(scenario_of):
    with pytest.raises(
        InfeasibleError, match=r"satellite 3 never has the whole area within 1 degrees.*leave out source"
    ):
        lay_out_hours(scenario_of(NEXT_PASS | {"source": 3}, max_off_nadir_deg=1))


@pytest.mark.parametrize("ask", [lay_out, capacity])
def test_the_start_suggested_for_a_gap_has_the_camera_over_the_area_and_the_station_in_reach(scenario_of, ask):
    scenario = scenario_of({"area": TENERIFE})
    with pytest.raises(CoverageGapError) as refusal:
        ask(scenario)
    mended = with_values(scenario, advice_in(refusal.value))
    assert not any("not over the area" in notice for notice in lay_out(mended).notices)
    assert by_skyfield(mended, mended.ring.source, [0])[0] < 45


def test_a_short_task_off_its_target_gets_a_warning_and_is_refused_only_under_a_stated_limit(scenario_of):
    scenario = scenario_of({"area": TENERIFE}, SVALBARD)
    (warning,) = (notice for notice in lay_out(scenario).notices if "the camera is not over the area" in notice)
    with pytest.raises(InfeasibleError, match="the camera is not over the area") as refusal:
        lay_out(with_values(scenario, {"camera.max_off_nadir_deg": 45}))
    assert not isinstance(refusal.value, CoverageGapError)
    assert lay_out(with_values(scenario, advice_in(warning) | {"camera.max_off_nadir_deg": 45})).tasks[0].images > 0


@pytest.mark.parametrize(("box", "heading_deg"), [(TENERIFE, 180), (TENERIFE, 37), ([179.7, 65, -179.6, 65.3], 290)])
def test_footprints_cover_their_area_and_have_the_cameras_size_and_heading(box, heading_deg):
    task = {"area": box, "heading_deg": heading_deg}
    scenario = scenario_from_dict({"task": task, "camera": {"gsd_m": 2}}, Path())
    scan = lay_out(scenario).tasks[0].scan
    footprints = Footprints(scan, scenario.camera.image)
    outlines = footprints.outlines()
    outlines[..., 0] %= 360
    area = shapely.box(box[0] % 360, box[1], box[2] % 360, box[3])
    covered = shapely.union_all(shapely.buffer(shapely.polygons(outlines), 2e-3))  # Their edges are not quite straight.
    assert covered.contains(area)
    assert covered.area < 1.35 * area.area
    top_left, top_right, _, bottom_left = footprints.image_corners(len(scan.lefts) // 2, 0)
    forwards_deg, _, length_m = GEOD.inv(*bottom_left, *top_left)
    right_deg, _, width_m = GEOD.inv(*top_left, *top_right)
    assert (length_m, width_m) == pytest.approx((2160, 3840), abs=0.1)
    assert (forwards_deg % 360, right_deg % 360) == pytest.approx((heading_deg, (heading_deg + 90) % 360), abs=0.5)
