from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ground.mission import lay_out
from ground.scenario import scenario_from_dict
from hil import testbed
from hil.calibration.progress import Forecast
from hil.calibration.recipe import FULL, QUICK, clocks_hz, identity, steps_for, typical_rows
from hil.calibration.targets import lay_out_bench, mission_of, request_for, widths_of
from protocol.base.errors import InputError
from protocol.messages.trials import Trial
from protocol.plan import Camera, Satellite
from tests.scripted_board import CAMERA, INFO, LEVELS_HZ, REQUEST, TILES

PACED = INFO.model_copy(update={"frequency_control": "emulated", "policies": (), "meter": None})


def scenario(**tables):
    return scenario_from_dict({"task": {"frame_widths": [1]}, **tables}, Path())


def test_a_full_calibration_covers_every_level_and_core_count_in_a_new_order_each_repeat():
    steps = steps_for(REQUEST.model_copy(update={"depth": FULL}), INFO, 3, 8.0)
    orders = [[(s.frequency_hz, s.busy_cores) for s in steps if s.sweep == "level" and s.repeat == n] for n in range(3)]
    for order in orders:
        assert sorted(order) == [(hz, busy) for hz in LEVELS_HZ for busy in (0, 1, 2)] != order
    assert len(set(map(tuple, orders))) == 3
    assert {s.setting.codec for s in steps if s.sweep == "ratio"} == {"zstd", "xz"}
    assert all(a.tile != b.tile for step in steps for a, b in pairwise(step.strips))


@given(
    height=st.integers(1, 2000),
    width=st.integers(1, 4000),
    max_ratio=st.floats(1, 1000),
    top_hz=st.floats(1, 1e12),
    share=st.floats(0, 1),
)
def test_any_scenario_gives_valid_trials_that_differ_from_one_another(height, width, max_ratio, top_hz, share):
    camera = Camera(width_px=width, height_px=height, bands=3, bits_per_sample=12)
    cpu = Satellite(cores=3, max_frequency_hz=top_hz, core_power_w=1)
    rows = typical_rows([max(round(share * height), 1)], 6, camera)
    request = REQUEST.model_copy(update={"camera": camera, "max_ratio": max_ratio, "cpu": cpu, "strip_rows": rows})
    steps = steps_for(request, PACED, 3, 8.0)
    assert len(set(map(identity, steps))) == len(steps)
    assert (request.ratios[0], request.ratios[-1], clocks_hz(request, PACED)[-1]) == (1, max_ratio, top_hz)
    for step in steps:
        Trial(number=0, frequency_hz=1, cores=1, camera=camera, tiles=TILES, strips=step.strips, setting=step.setting)


def test_a_paced_host_is_timed_on_more_strips_than_a_board_in_as_many_trials():
    paced, real = ([s for s in steps_for(REQUEST, info, 3, 8.0) if s.sweep == "ratio"] for info in (PACED, INFO))
    assert len(paced) == len(real)
    assert sum(len(step.strips) for step in paced) > 3 * sum(len(step.strips) for step in real)


@pytest.mark.parametrize("info", [PACED, INFO])
def test_any_height_from_a_quarter_to_twice_the_usual_is_near_one_that_is_timed(info):
    request = REQUEST.model_copy(update={"strip_rows": (160,) * 6})
    timed = {strip.rows for step in steps_for(request, info, 3, 8.0) if step.sweep == "ratio" for strip in step.strips}
    for rows in range(40, 321):
        assert any(1 / 1.2 < rows / each < 1.2 for each in timed), rows


def test_strip_heights_go_by_the_pixels_that_they_carry():
    assert typical_rows([10] * 10 + [300], 4, CAMERA) == (10, 300, 300, 300)


@pytest.mark.parametrize(("downlink_gbps", "why"), [(0.3, "planned"), (100, "none planned"), (1e-3, "infeasible")])
def test_strips_are_a_cores_part_of_a_share(downlink_gbps, why):
    alone = scenario(ring={"satellites": 1}, downlink={"rate_gbps": downlink_gbps})
    (rows,) = set(request_for(alone, lay_out(alone), QUICK).strip_rows)
    assert 140 < rows <= 1080 / 4, why


def test_a_block_of_strips_spreads_over_all_the_tiles():
    for step in steps_for(REQUEST, INFO, 60, 8.0):
        if step.sweep == "ratio":
            assert {strip.tile // 20 for strip in step.strips} == {0, 1, 2}


def test_twenty_identical_agents_are_calibrated_as_one():
    layout = lay_out_bench(scenario(), 20, REQUEST, testbed.Testbed(), "pi4")
    assert [(target.name, target.satellites) for target in layout.targets] == [("pi4", ())]
    assert layout.agents == 2


def test_each_kind_of_local_agent_is_calibrated_once():
    boards = [testbed.Board(satellite=n, name=f"v{n}", virtual="pi5") for n in (2, 3)]
    differing = scenario(satellite=[{"index": 5, "cores": 2}, {"index": 6, "relay_only": True}])
    layout = lay_out_bench(differing, 8, REQUEST, testbed.Testbed(board=boards), None)
    assert [(t.name, t.satellites, t.agents, t.request.cpu.cores) for t in layout.targets] == [
        ("local", (), (0,), 4),
        ("v2", (2, 3), (1,), 4),
        ("local-5", (5,), (2,), 2),
    ]
    assert [board.virtual for board in layout.testbed.board] == [None, "pi5", None]


def test_remote_boards_are_each_calibrated_in_their_own_place():
    boards = [testbed.Board(satellite=n, name=f"pi{n}", host=f"127.0.0.{n + 1}") for n in (0, 2)]
    layout = lay_out_bench(scenario(), 4, REQUEST, testbed.Testbed(board=boards), None)
    assert [(t.name, t.satellites, t.agents[0]) for t in layout.targets] == [
        ("pi0", (0,), 0),
        ("local", (), 1),
        ("pi2", (2,), 2),
    ]
    with pytest.raises(InputError, match="pi2 plays satellite 2, but the ring has 2"):
        lay_out_bench(scenario(), 2, REQUEST, testbed.Testbed(board=boards), None)


def test_the_time_left_is_the_slowest_machines_and_then_what_follows_them_all():
    forecast = Forecast([("a", "slow")] * 3 + [("b", "fast")] * 5 + [(None, "relay")])
    assert forecast.left_s is None
    forecast.done(("a", "slow"), 10)
    forecast.done(("b", "fast"), 2)
    assert forecast.left_s == 2 * 10 + 6


def test_a_mission_of_hours_is_calibrated_on_the_strips_of_all_its_tasks():
    tasks = [{"frame_widths": [1], "deadline_s": 60}, {"frame_widths": [0, 2], "start_s": 20, "deadline_s": 60}]
    scenario = scenario_from_dict({"task": tasks, "ring": {"satellites": 2}, "downlink": {"rate_gbps": 2}}, Path())
    mission = mission_of(scenario)
    assert (mission.satellites, widths_of(mission)) == (2, [1, 0, 2])
    assert 0 < max(request_for(scenario, mission, QUICK).strip_rows) <= scenario.camera.height_px
