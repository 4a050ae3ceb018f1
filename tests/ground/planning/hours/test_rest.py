import pytest

from ground.planning import make_plan
from ground.planning.replanning import replan_mission
from ground.prediction.itineraries import stages
from protocol.plan.orders import PendingStrip, Situation
from protocol.plan.segmentation import cut
from tests.ground.planning.hours.test_planner import eclipse
from tests.scenarios import mission, paper


@pytest.fixture(scope="module")
def plan():
    return eclipse()


def all_strips(plan):
    bits = plan.camera.row_bits
    return [PendingStrip(s.id, 0, 3, plan.capture_s(s.frame), s.rows * bits) for strips in cut(plan) for s in strips]


def walked(plan, strips, orders):
    """Every strip's stages, once they are seen to begin in time and to end in a downlink."""
    for strip in strips:
        own = stages(len(plan.satellites), strip.satellite, orders.ways[strip.id].itinerary)
        times_s = [strip.ready_s, *(stage.time_s for stage in own)]
        assert times_s == sorted(times_s)
        assert any(d.satellite == own[-1].satellite and d.start_s <= own[-1].time_s < d.end_s for d in orders.downlinks)
        yield from own


def test_with_nothing_wrong_the_rest_is_shared_out_as_planned(plan):
    strips = all_strips(plan)
    orders = replan_mission(plan.stretched(6.0), Situation(800.0, strips))
    assert {stage.satellite for stage in walked(plan, strips, orders) if stage.kind == "compress"} == {3, 4}
    on_source = sum(strip.bits for strip in strips if orders.ways[strip.id].job.satellite == 3)
    planned = sum(share.bits for frame in plan.frames for share in frame.segments if share.satellite == 3)
    assert (on_source, orders.notices) == (pytest.approx(planned, rel=0.1), ())


def test_a_lost_satellite_gets_no_work_and_no_traffic(plan):
    strips = all_strips(plan)
    orders = replan_mission(plan, Situation(800.0, strips, lost=frozenset({4})))
    assert 4 not in {n for stage in walked(plan, strips, orders) for hop in stage.hops for n in hop[:2]}


def test_compressed_strips_only_travel(plan):
    strips = [PendingStrip(n, 0, 1, 1000.0, 1e5, is_compressed=True) for n in range(20)]
    orders = replan_mission(plan, Situation(1000.0, strips))
    assert {stage.kind for stage in walked(plan, strips, orders)} == {"gather", "down"}
    assert not any(way.job for way in orders.ways.values())


def test_a_satellite_under_its_floor_hands_its_work_on(plan):
    strips = all_strips(plan)
    orders = replan_mission(plan, Situation(899.0, strips, charge_wh={3: 0.06}))
    assert {stage.satellite for stage in walked(plan, strips, orders) if stage.kind == "compress"} == {4}


def test_a_hot_satellite_works_again_once_it_has_cooled():
    plan = eclipse({"power.keep_floor": False, "power.min_charge": 0.0})
    strips = all_strips(plan)
    orders = replan_mission(plan, Situation(899.0, strips, temperature_c={3: 90.0}))
    first_s = min(s.time_s for s in walked(plan, strips, orders) if s.kind == "compress" and s.satellite == 3)
    thermal = plan.satellites[3].thermal
    assert thermal.temperature_after(90.0, 0.0, first_s - 899.0) <= thermal.resume_c(0.0)


def test_late_is_better_than_never():
    plan = make_plan(paper([4, 4], 1, values={"task.deadline_s": 5.0}))
    strips = [PendingStrip(0, 0, 0, 6.0, 1e7)]
    orders = replan_mission(plan, Situation(6.0, strips))
    assert list(walked(plan, strips, orders))
    assert orders.notices == ("task task-0 will miss its deadline",)


def test_a_late_task_gets_little_more_time_and_the_others_keep_their_deadlines():
    tasks = [{"start_s": s, "frame_widths": [4], "deadline_s": d} for s, d in ((0.0, 5.0), (3.0, 20.0), (9.0, 900.0))]
    plan = make_plan(mission(tasks, {"downlink.rate_gbps": 2.16}))
    strips = [PendingStrip(n, n // 10, 0, 9.0, 5e7) for n in range(30)]
    orders = replan_mission(plan, Situation(9.0, strips))
    down_s = [max(orders.ways[n].itinerary.down_s for n in range(first, first + 10)) for first in (0, 10)]
    assert (down_s[0] < 12, down_s[1] < 23, len(orders.notices)) == (True, True, 1)


def test_strips_with_no_way_down_are_left_out_and_the_others_are_not(plan):
    strips = [PendingStrip(0, 0, 2, 1000.0, 1e5), PendingStrip(1, 0, 4, 1000.0, 1e5)]
    orders = replan_mission(plan, Situation(1000.0, strips, down_links=frozenset({1, 2})))
    assert (list(orders.ways), len(orders.notices)) == ([1], 1)
