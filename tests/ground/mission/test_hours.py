import csv
import itertools
import math
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest
from skyfield.api import wgs84

from ground.mission import CoverageGapError, lay_out, lay_out_hours, link_budget
from ground.mission.elements import read_elements, timescale
from ground.mission.spans import positive_spans
from ground.scenario import DownlinkSettings, scenario_from_dict
from protocol.base.errors import InfeasibleError, InputError
from tests.ground.mission.element_files import as_tle, plane

NOON = datetime(2026, 4, 27, 12, tzinfo=timezone.utc)
STATIONS = [
    {"name": "malaga", "latitude_deg": 36.72, "longitude_deg": -4.42},
    {"name": "svalbard", "latitude_deg": 78.23, "longitude_deg": 15.39, "height_m": 450, "elevation_mask_deg": 5},
]
PERIOD_S = 5792.33  # Of the paper's ring.


def hours(task, until_s=0, **tables):
    return lay_out_hours(scenario_from_dict({"task": {"frame_widths": [1]} | task} | tables, Path()), until_s)


def whole_passes(contacts):
    """Joins the steps of one satellite over one station."""
    passes = []
    for contact in contacts:
        if passes and passes[-1][-1].end_s == contact.start_s:
            passes[-1].append(contact)
        else:
            passes.append([contact])
    return passes


@pytest.fixture(scope="module")
def orbit(tmp_path_factory):
    path = tmp_path_factory.mktemp("orbit") / "plane.tle"
    path.write_text(as_tle(plane(4)))
    return {"elements": path, "start": NOON}


@pytest.fixture(scope="module")
def day(orbit):
    return hours({"deadline_s": 86_400}, orbit=orbit, station=STATIONS).environment


def skyfield_times(times_s):
    return timescale().utc(2026, 4, 27, 12, 0, np.asarray(times_s, float))


def seen_from(station, orbit, satellite):
    place = STATIONS[station]
    site = wgs84.latlon(place["latitude_deg"], place["longitude_deg"], place.get("height_m", 0))
    return site, read_elements(orbit["elements"])[satellite].satellite


@pytest.mark.parametrize(("station", "satellite"), [(0, 0), (0, 1), (0, 3), (1, 2)])
def test_contacts_agree_with_skyfields_own_events_within_a_second(day, orbit, station, satellite):
    site, model = seen_from(station, orbit, satellite)
    start, end = skyfield_times([0, 86_400])
    times, kinds = model.find_events(site, start, end, STATIONS[station].get("elevation_mask_deg", 10))
    passes = whole_passes(each for each in day.contacts if (each.station, each.satellite) == (station, satellite))
    edges_s = [edge_s for steps in passes for edge_s in (steps[0].start_s, steps[-1].end_s) if 0 < edge_s < 86_400]
    assert len(edges_s) >= 4
    assert edges_s == pytest.approx((times[kinds != 1] - start) * 86_400, abs=1)


def test_a_pass_has_few_steps_that_never_promise_more_than_the_link_budget_and_keep_most_of_it(day, orbit):
    site, model = seen_from(0, orbit, 1)
    passes = whole_passes(each for each in day.contacts if (each.station, each.satellite) == (0, 1))
    assert {len(steps) for steps in passes} <= {1, 2, 3}
    offered = possible = 0
    for step in itertools.chain(*passes):
        range_m = (model - site).at(skyfield_times(np.linspace(step.start_s, step.end_s, 20))).distance().m
        rates_bps = link_budget.rate_bps(DownlinkSettings(), range_m)
        assert step.rate_bps == rates_bps.min()
        assert step.delay_s == pytest.approx(range_m.max() / 299_792_458, rel=1e-5)
        assert step.energy_j_per_bit == 10 / step.rate_bps
        offered += step.rate_bps * (step.end_s - step.start_s)
        possible += rates_bps.mean() * (step.end_s - step.start_s)
    assert offered > 0.8 * possible


def test_a_longer_mission_only_adds_to_the_contacts_of_a_shorter_one(day, orbit):
    end_s = next(each for each in day.contacts if each.start_s > 4000).start_s + 30
    short = hours({"deadline_s": 1}, end_s, orbit=orbit, station=STATIONS).environment
    cut = [each.model_copy(update={"end_s": min(each.end_s, end_s)}) for each in day.contacts if each.start_s < end_s]
    assert list(short.contacts) == cut


def test_ground_tracks_lie_under_skyfields_satellites(day, orbit):
    under = wgs84.subpoint_of(seen_from(0, orbit, 2)[1].at(skyfield_times(np.arange(0, 6000, 600))))
    assert day.tracks[2][:100:10] == pytest.approx(np.c_[under.longitude.degrees, under.latitude.degrees], abs=0.03)
    assert (len(day.tracks[0]) - 1) * day.track_step_s >= day.end_s
    assert [station.place for station in day.stations] == [(-4.42, 36.72), (15.39, 78.23)]


def test_most_of_the_eclipse_edges_that_bupt_1_observed_are_within_20_s(reference, tmp_path):
    with reference("orbit/eclipse_edges.csv").open() as file:
        edges = [(row["edge"], int(row["observed_unix_s"])) for row in csv.DictReader(file)]
    errors_s = []
    for _, group in itertools.groupby(edges, key=lambda edge: edge[1] // 86_400):
        group = list(group)
        start_s = min(time_s for _, time_s in group) - 1000
        orbit = {"elements": reference("orbit/bupt1_2023.tle"), "start": datetime.fromtimestamp(start_s, timezone.utc)}
        eclipses = hours({"deadline_s": 88_000}, orbit=orbit, station=STATIONS[:1]).environment.eclipses[0]
        for kind, time_s in group:
            errors_s.append(min(abs(start_s + eclipse[kind == "exit"] - time_s) for eclipse in eclipses))
    assert len(errors_s) == 42
    assert sum(error_s <= 20 for error_s in errors_s) >= 34


def test_the_papers_ring_passes_and_is_eclipsed_as_its_closed_forms_say():
    laid_out = hours({"deadline_s": 2 * PERIOD_S}, ring={"destination": 3}, power={})
    environment = laid_out.environment
    first, second, _ = whole_passes(each for each in environment.contacts if each.satellite == 3)
    half_pass = (math.acos(6371 * math.cos(math.radians(10)) / 6971) - math.radians(10)) / (2 * math.pi)
    overhead_s = PERIOD_S * (1 + 1 / 40)
    assert (first[0].start_s, second[0].start_s, second[-1].end_s) == pytest.approx(
        (0, overhead_s - half_pass * PERIOD_S, overhead_s + half_pass * PERIOD_S), abs=0.02
    )
    half_shadow = math.asin(6378.137 / 6971) / (2 * math.pi)
    midnight = 1 / 40 + 1 / 2
    assert environment.eclipses[3][0] == pytest.approx(
        PERIOD_S * (midnight + np.r_[-half_shadow, half_shadow]), abs=0.02
    )
    assert environment.eclipses[13][0][0] == 0
    assert any("the Sun stands over the station" in notice for notice in laid_out.notices)
    assert (environment.tracks, environment.stations[0].place) == ((), None)


def test_the_papers_ring_flies_south_over_its_first_station_to_the_next():
    stations = [
        {"latitude_deg": latitude, "longitude_deg": longitude} for latitude, longitude in [(50, 9), (-40, 9), (0, 99)]
    ]
    laid_out = hours({"deadline_s": PERIOD_S / 2}, ring={"satellites": 1}, station=stations)
    first, second = whole_passes(laid_out.environment.contacts)
    assert (first[0].station, second[0].station) == (0, 1)
    assert second[0].start_s - first[0].start_s == pytest.approx(PERIOD_S / 4, abs=0.02)
    assert any("the Earth stands still" in notice for notice in laid_out.notices)


def test_a_fixed_rate_is_one_contact_that_never_ends_and_says_that_stations_are_unused():
    tables = {"downlink": {"rate_gbps": 2}, "ring": {"destination": 5}}
    laid_out = hours({"start_s": 10, "deadline_s": 50}, station=STATIONS[:1], **tables)
    short = lay_out(scenario_from_dict({"task": {"frame_widths": [1]}} | tables, Path()))
    (contact,) = laid_out.environment.contacts
    assert (contact.satellite, contact.start_s, contact.end_s, contact.rate_bps) == (5, 0, 60, 2e9)
    assert (laid_out.slot_s, laid_out.isl_delay_s) == (short.slot_s, short.isl_delay_s)
    assert contact.delay_s == short.downlink_delay_s[0]
    assert "[[station]] is not used" in laid_out.notices[0]


def test_a_stations_own_rate_holds_for_whole_passes_and_a_weak_link_shortens_them():
    def contacts(station, **downlink):
        return hours(
            {"deadline_s": 900}, ring={"satellites": 1}, station=[station], downlink=downlink
        ).environment.contacts

    (whole,) = contacts(STATIONS[0] | {"rate_gbps": 0.1}, power_w=0.1)
    weak = contacts(STATIONS[0], power_w=0.1)
    assert whole.rate_bps == 1e8
    assert whole.start_s + 60 < weak[0].start_s < weak[-1].end_s < whole.end_s - 60


def test_a_task_without_a_deadline_has_an_orbit_or_waits_for_enough_contact(orbit):
    assert hours({"start_s": 100}).environment.end_s == math.ceil(100 + 0.078 + PERIOD_S)
    slow = hours({"frame_widths": [100], "source": 0}, downlink={"rate_gbps": 0.001}).environment
    assert slow.end_s == math.ceil(0.078 + 2 * 100 * 1920 * 1080 * 24 / 1e6)
    waiting = hours({"source": 0}, orbit=orbit, station=STATIONS[:1]).environment
    assert 7000 < waiting.contacts[0].start_s < waiting.end_s < waiting.contacts[0].start_s + 2


def test_a_plane_that_never_reaches_a_station_is_refused():
    with pytest.raises(InfeasibleError, match="no satellite can reach a station in the 48 hours"):
        hours({"source": 0}, ring={"satellites": 1}, downlink={"power_w": 1e-6})


def test_tasks_keep_their_order_and_the_stored_scenario_lays_out_the_same():
    tasks = [
        {"name": "box", "area": [10, 0, 10.02, 0.02], "start_s": 50, "deadline_s": 100, "source": 4},
        {"frame_widths": [3, 0, 2], "deadline_s": 20},
        {"frame_widths": [1], "deadline_s": 20, "start_s": 0.1},
    ]
    laid_out = lay_out_hours(scenario_from_dict({"task": tasks, "ring": {"source": 2}}, Path()))
    found = [(task.name, task.source, task.start_s, task.images) for task in laid_out.tasks]
    assert found == [("box", 4, 50, 15), ("task-1", 2, 0, 5), ("task-2", 2, 0.1, 1)]
    assert (laid_out.widths, laid_out.environment.end_s) == (((3,) * 5, (3, 0, 2), (1,)), 150)
    assert laid_out.notices[0].endswith("as if it could serve both: task-1 with task-2")
    again = lay_out_hours(laid_out.scenario)
    assert (again.widths, again.environment) == (laid_out.widths, laid_out.environment)


def test_a_deadline_before_the_last_capture_is_refused():
    with pytest.raises(InfeasibleError, match=r"deadline_s is 0.1, but its last image is captured 0.1563 s after"):
        hours({"frame_widths": [1, 1, 1, 0], "deadline_s": 0.1})


def test_a_mission_past_the_longest_is_refused():
    with pytest.raises(InputError, match="after the limit of 30 days"):
        hours({"start_s": 2e6, "deadline_s": 2e6})


def test_elements_that_go_stale_during_the_mission_get_a_warning(orbit):
    tables = {"orbit": orbit | {"start": NOON + timedelta(days=2.8)}, "station": STATIONS[:1]}
    assert not any("epoch" in notice for notice in hours({"deadline_s": 600}, **tables).notices)
    assert any("3 days from the mission's end" in notice for notice in hours({"deadline_s": 9000}, **tables).notices)


def test_the_layout_of_slots_refuses_a_mission_and_tells_a_gap_from_other_failures():
    with pytest.raises(InputError, match="this is a mission of hours"):
        lay_out(scenario_from_dict({"task": {"frame_widths": [1]}, "power": {}}, Path()))
    with pytest.raises(CoverageGapError):
        lay_out(scenario_from_dict({"task": {"frame_widths": [1] * 9000}, "ring": {"satellites": 2}}, Path()))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_span_or_a_gap_far_shorter_than_a_step_is_found(sign):
    spans = positive_spans(lambda times_s: sign * (np.cos((times_s - 107) / 500) - math.cos(1 / 500)), 0, 300)
    assert np.ravel(spans) == pytest.approx([106, 108] if sign > 0 else [0, 106, 108, 300], abs=0.002)
