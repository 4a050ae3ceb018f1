import json
from pathlib import Path

import pytest

from ground.scenario import load_scenario, scenario_from_dict, with_values
from protocol.base.errors import InputError
from protocol.plan.resources import Battery
from tests.paths import SAMPLES

SAMPLE = SAMPLES / "scenario-v1-mission.toml"
TASK = {"frame_widths": [1]}
STATION = {"latitude_deg": 1, "longitude_deg": 2}
ORBIT = {"elements": "plane.tle", "start": "2026-04-27T12:00:00Z"}


def scenario_of(**tables):
    return scenario_from_dict({"task": TASK} | tables, Path())


def test_the_sample_opens_with_each_satellites_own_battery():
    scenario = load_scenario(SAMPLE)
    assert (scenario.task_names, scenario.station_names) == (("la-palma", "málaga bay"), ("malaga", "station-1"))
    assert scenario.task == scenario.tasks[0]
    assert scenario.battery_of(3) == Battery(solar_w=40, platform_w=20, capacity_wh=50, initial_wh=37.5, floor_wh=35)
    assert (scenario.battery_of(0).capacity_wh, scenario.thermal_of(0).margin_k) == (115, 3.5)
    assert scenario.storage_bits_of(0) == 512e9


def test_a_mission_comes_back_the_same_from_json():
    scenario = load_scenario(SAMPLE)
    stored = json.dumps(scenario.model_dump(mode="json", exclude_none=True))
    assert scenario_from_dict(json.loads(stored), Path()) == scenario


def test_a_short_task_has_no_resources_and_is_stored_with_no_key_of_a_mission():
    scenario = scenario_of(task=[TASK])
    assert not scenario.spans_orbits
    assert (scenario.battery_of(0), scenario.thermal_of(0), scenario.storage_bits_of(0)) == (None, None, None)
    stored = scenario.model_dump(mode="json", exclude_none=True)
    assert stored["task"] == {"frame_widths": [1], "heading_deg": 180}
    assert not stored.keys() & {"later_tasks", "station", "power", "thermal", "storage"}


@pytest.mark.parametrize(
    "tables",
    [
        {"task": [TASK, TASK]},
        {"task": TASK | {"source": 0}},
        {"task": TASK | {"start_s": 0}},
        {"task": TASK | {"deadline_s": 5}},
        {"station": [STATION], "orbit": ORBIT},
        {"power": {}},
        {"thermal": {}},
        {"storage": {}},
    ],
)
def test_any_key_of_a_mission_makes_it_one(tables):
    assert scenario_of(**tables).spans_orbits


def test_overrides_reach_one_entry_by_its_name_or_all_without():
    sets = ["task.deadline_s=900", "task.málaga bay.frame_widths=1,2", "task.la-palma.area=isla.kml"]
    sets += ["station.station-1.elevation_mask_deg=5", "satellite.4.solar_w=1", "thermal=", "thermal.max_c="]
    scenario = load_scenario(SAMPLE, sets)
    assert [(task.deadline_s, task.frame_widths) for task in scenario.tasks] == [(900, None), (900, (1, 2))]
    assert scenario.task.area == Path.cwd() / "isla.kml"
    assert [station.elevation_mask_deg for station in scenario.station] == [10, 5]
    assert (scenario.battery_of(4).solar_w, scenario.thermal) == (1, None)
    assert with_values(scenario, {"task.la-palma.source": None}).task.source is None


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("task.palma.start_s", "no task is called 'palma'; the names are la-palma, málaga bay"),
        ("station.kiruna.height_m", "no station is called 'kiruna'"),
        ("task.la-palma.deadline", "did you mean task.deadline_s"),
        ("power.3.solar_w", "satellite.3.cores"),
    ],
)
def test_an_override_that_reaches_nothing_is_refused(key, message):
    with pytest.raises(InputError, match=message):
        with_values(load_scenario(SAMPLE), {key: 1})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"task": []}, "task: must not be empty"),
        ({"task": [TASK, TASK | {"start_s": -1}]}, r"task\[1\].start_s: must be greater than or equal to 0"),
        ({"task": [TASK, TASK | {"dedline_s": 1}]}, r"task\[1\].dedline_s; did you mean task.deadline_s"),
        ({"task": [TASK | {"name": "a"}] * 2}, "two tasks are called 'a'"),
        ({"task": [TASK, TASK | {"source": 20}]}, "task.task-1.source: a ring of 20"),
        ({"task": [TASK, TASK | {"min_psnr_db": 30}]}, "every task the same value"),
        ({"task": TASK | {"name": ""}}, "task.name: must be 1 to 60"),
        ({"task": TASK | {"name": "a=b"}}, "task.name: must hold no control character, and no ="),
        ({"task": TASK | {"start": "next-pass"}}, "needs an area"),
        ({"task": TASK | {"start": 600}}, "give start_s"),
        ({"task": {"area": "a.kml", "start": "next-pass"}}, "needs real orbits"),
        ({"task": TASK | {"max_latency_s": 1}, "power": {}}, "give deadline_s"),
        ({"tasks": [TASK]}, "did you mean task"),
        ({"later_tasks": [TASK]}, "unknown key later_tasks"),
        ({"ground_station": [STATION]}, "did you mean station"),
        ({"station": STATION}, r"head each entry \[\[station\]\]"),
        ({"station": [{"latitude_deg": 1}]}, r"station\[0\].longitude_deg is missing"),
        ({"orbit": ORBIT}, "also need station_latitude_deg, station_longitude_deg"),
        ({"power": {"initial_charge": 90}}, "power.initial_charge: must be less than or equal to 1"),
        ({"satellite": [{"index": 1, "solar_w": 3}]}, r"overrides \[power\]"),
        ({"thermal": {"max_c": 11}}, "must be above sink_c"),
    ],
)
def test_a_bad_mission_is_refused_with_its_key_and_cause(tables, message):
    with pytest.raises(InputError, match=message):
        scenario_of(**tables)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"ring": {"planes": 6}}, "several orbital planes are not supported"),
        ({"walker": {}}, "several orbital planes are not supported"),
        ({"ring": {"satellites_per_plane": 6}}, "several orbital planes are not supported"),
        ({"orbit": {"inclination_deg": 98}}, "TLE or OMM"),
        ({"isl": {"optical": True}}, "optical links is not supported"),
        ({"attitude": {}}, "attitude and slewing are not supported"),
        ({"task": TASK | {"priority": 1}}, "priorities are not supported"),
        ({"orbit": {"plane_off": "A"}}, "did you mean orbit.plane_of"),
        ({"mission": {}}, "the valid keys there are version, task, ring"),
    ],
)
def test_a_key_for_what_is_not_modelled_says_so_and_suggests_nothing_far_fetched(tables, message):
    with pytest.raises(InputError, match=f"unknown key .*{message}"):
        scenario_of(**tables)
