import math
from pathlib import Path

import numpy as np
import pytest

from ground.checking.checker import problems
from ground.checking.planfile import load_plan, save_plan
from ground.mission import CoverageGapError
from ground.planning import make_plan
from ground.planning.replanning import plan_again
from ground.prediction import predict
from ground.scenario import load_scenario, with_values
from protocol.base.errors import InputError
from tests.profiles import exact_profile, formula_profile
from tests.scenarios import mission, paper

EXAMPLE = load_scenario(Path(__file__).parents[4] / "examples" / "eclipse.toml")
ECLIPSE = with_values(EXAMPLE, {"power.aim": "energy", "compression.ratio": None})
IMAGE_BITS = 1920 * 1080 * 24


def eclipse(values=None, strategy="optimal", profile=None):
    return make_plan(with_values(ECLIPSE, values or {}), strategy, profile=profile)


def shares(plan):
    return [share for frame in plan.frames for share in frame.segments]


@pytest.mark.parametrize(
    ("width", "destination", "eta", "values"),
    [
        (20, 5, 1.0, {}),
        (30, 0, 0.1, {}),
        (12, 3, 0.1, {"compression.cost": "constant", "compression.epsilon": 2.0}),
        (20, 5, 1.0, {"compression.ratio": 8.0, "cpu.min_frequency_ghz": 1.2}),
        (20, 2, 1.0, {"link.0-1.down": True, "satellite.19.relay_only": True, "satellite.0.energy_budget_j": 150.0}),
    ],
)
def test_a_steady_task_that_is_due_with_its_last_slot_has_the_papers_optimum(width, destination, eta, values):
    from ground.mission import lay_out_hours
    from ground.planning.hours.method import relaxed_flows
    from ground.planning.hours.problem import Guards
    from ground.planning.hours.setting import problem_of
    from ground.planning.strategies import OPTIMAL

    scenario = paper([width] * 40, destination, eta, values)
    papers = make_plan(scenario)
    due = with_values(scenario, {"task.deadline_s": 40 * papers.slot_s})
    flows = relaxed_flows(problem_of(lay_out_hours(due), OPTIMAL, None), Guards())
    found_j = flows.program.linear.objective / flows.program.joule_cost
    assert flows.least_energy_j() <= papers.energy_j.total * (1 + 1e-6)
    assert (flows.least_energy_j(), found_j) == pytest.approx((papers.energy_j.total,) * 2, rel=3e-4)


def test_a_deadline_that_the_papers_plan_meets_costs_what_that_plan_costs():
    scenario = paper([20] * 160, 5)
    papers = make_plan(scenario)
    plan = make_plan(with_values(scenario, {"task.deadline_s": predict(papers).timing.end_s}))
    assert plan.energy_j.total == pytest.approx(papers.energy_j.total, rel=0.01)


def test_nothing_is_compressed_before_its_capture_as_the_papers_averages_allow():
    scenario = paper([0] * 20 + [20] * 20, 0)
    papers = make_plan(scenario)
    plan = make_plan(with_values(scenario, {"task.deadline_s": 41 * papers.slot_s}))
    assert plan.lower_bound_j > 1.1 * papers.energy_j.total


def test_direct_costs_the_hops_and_the_downlink_of_every_bit():
    plan = make_plan(paper([4, 4], 3, values={"task.deadline_s": 60.0}), "direct")
    assert plan.energy_j.total == pytest.approx(8 * IMAGE_BITS * (3 * 60 / 10e9 + 10 / 2.16e9))
    assert not shares(plan)


def test_the_long_way_round_carries_what_the_short_way_cannot():
    values = {"ring.satellites": 4, "link.0-1.rate_gbps": 0.05, "link.0-1.power_w": 0.01, "task.deadline_s": 4.0}
    links = predict(make_plan(paper([4, 4], 1, values=values), "direct")).links
    assert links[0, 1].scatter_bits == pytest.approx(0.05e9 * 4, rel=0.15)
    assert links[0, 1].scatter_bits + links[2, 1].scatter_bits == pytest.approx(8 * IMAGE_BITS)


def test_ignoring_the_battery_breaks_its_floor_in_eclipse_and_the_plan_keeps_it():
    careless, plan = eclipse({"power.keep_floor": False}), eclipse()
    floor_wh, own = plan.satellites[3].battery.floor_wh, careless.timeline.satellites[3]
    assert min(own.charge_wh) < floor_wh <= min(plan.timeline.satellites[3].charge_wh)
    assert not any(own.sunlit)
    assert any("under its floor" in notice for notice in careless.notices)
    assert ({s.satellite for s in shares(careless)}, {s.satellite for s in shares(plan)}) == ({3}, {3, 4})
    assert careless.energy_j.total < plan.lower_bound_j <= plan.energy_j.total < 1.002 * plan.lower_bound_j


def test_the_example_leaves_its_source_only_the_sending():
    plan = make_plan(EXAMPLE)
    assert {share.satellite for share in shares(plan)} == {4}
    assert min(plan.timeline.satellites[3].charge_wh) == pytest.approx(0.09 - (0.05 * 1470 + 3.589) / 3600, rel=1e-4)


def test_work_waits_for_sunlight_where_the_deadline_allows():
    plan = eclipse({"task.deadline_s": 900.0, "satellite.3.min_charge": 0.69})
    (_, sunrise_s), *_ = plan.environment.eclipses[3]
    assert {share.satellite for share in shares(plan)} == {3}
    assert sum(s.bits for s in shares(plan) if s.itinerary.compress_s >= sunrise_s) > 0.9 * plan.images * 777_600


def test_the_least_discharge_takes_more_energy_and_leaves_more_charge():
    thrifty, gentle = eclipse(), eclipse({"power.aim": "discharge"})
    assert gentle.energy_j.total > thrifty.energy_j.total >= gentle.lower_bound_j
    assert gentle.timeline.satellites[3].charge_wh[-1] > thrifty.timeline.satellites[3].charge_wh[-1] + 1e-3


def test_a_hot_board_works_up_to_its_limit_in_epochs_that_resolve_its_time_constant():
    values = {"thermal.resistance_k_per_w": 3000.0, "thermal.time_constant_s": 200.0, "power.keep_floor": False}
    plan = eclipse(values)
    own, lengths_s = plan.timeline.satellites[3], np.diff(plan.timeline.edges_s)
    assert 69 < max(own.temperature_c) <= 73  # Four strips at once warm it by 3 K, for which it leaves room.
    assert lengths_s[np.array(own.heat_w) > 0].max() <= 100
    assert lengths_s.max() > 300


def test_data_waits_on_other_satellites_when_its_source_is_full():
    plan = eclipse({"storage.capacity_gb": 0.001, "power.keep_floor": False})
    peaks = [max(own.stored_bits) for own in plan.timeline.satellites]
    assert max(peaks) <= 8e6
    assert sum(peak > 0 for peak in peaks) >= 2


def test_of_equal_plans_the_earliest_is_chosen():
    plan = make_plan(paper([4, 4], 0, values={"task.deadline_s": 5000.0, "cpu.frequency_ghz": 1.8}))
    assert plan.tasks[0].delivered_s < 2


def test_a_station_in_view_of_two_satellites_serves_them_in_turn():
    tasks = [{"source": n, "frame_widths": [10], "deadline_s": 200.0} for n in (0, 1)]
    plan = make_plan(mission(tasks, {"ring.altitude_km": 2000.0, "downlink.power_w": 100.0}), "direct")
    first, second = ([d for d in plan.timeline.downlinks if d.satellite == n and d.bits] for n in (0, 1))
    assert first
    assert second
    assert all(a.end_s <= b.start_s or b.end_s <= a.start_s for a in first for b in second)


@pytest.mark.parametrize(("apart_s", "compete"), [(100.0, False), (1.0, True)])
def test_tasks_that_are_planned_alone_first_cost_what_they_do_together(monkeypatch, apart_s, compete):
    tasks = [{"start_s": n * apart_s, "frame_widths": [20] * 5, "deadline_s": 5.0} for n in range(4)]
    scenario = mission(tasks, {"ring.satellites": 4, "downlink.rate_gbps": 2.16})
    plan, one = make_plan(scenario), make_plan(mission(tasks[:1], {"ring.satellites": 4, "downlink.rate_gbps": 2.16}))
    monkeypatch.setattr("ground.planning.hours.alone.FEWEST_TASKS", 5)
    together = make_plan(scenario)
    assert plan.lower_bound_j == pytest.approx(together.lower_bound_j, rel=3e-4)
    assert plan.energy_j.total == pytest.approx(together.energy_j.total, rel=2e-3)
    assert (plan.lower_bound_j > 4.1 * one.lower_bound_j) == compete


def test_strategies_with_rules_cost_no_less_and_keep_them():
    values = {"power.keep_floor": False, "task.deadline_s": 200.0, "cpu.frequency_ghz": None, "cpu.cores": 1}
    optimal, common, local = (eclipse(values, name) for name in ("optimal", "common-ratio", "local"))
    assert optimal.lower_bound_j <= common.energy_j.total <= 1.01 * local.energy_j.total
    assert len({s.ratio for s in shares(common)}) == len({(s.satellite, s.ratio) for s in shares(local)}) == 1


def test_a_profile_of_the_papers_models_gives_nearly_their_plan():
    scenario = with_values(ECLIPSE, {"cpu.boards": 1.0})
    plan = make_plan(scenario, profile=exact_profile(scenario))
    assert plan.is_calibrated
    assert plan.lower_bound_j <= plan.energy_j.total == pytest.approx(eclipse().energy_j.total, rel=0.02)


def test_a_profile_gets_the_fewest_boards_and_counts_their_idle_power():
    scenario = paper([8] * 10, 2, values={"task.deadline_s": 1.0, "ring.satellites": 3, "power.solar_w": 100.0})
    profile = formula_profile(camera=scenario.camera.image)
    plan = make_plan(with_values(scenario, {"cpu.max_frequency_ghz": 0.6}), "local", profile=profile)
    assert plan.boards == math.ceil(plan.boards) > 1
    assert min(plan.timeline.satellites[1].load_w) == pytest.approx(20 + 2 * plan.boards)
    assert plan_again(plan, "optimal").energy_j.total <= plan.energy_j.total


def test_the_bound_from_a_profile_names_its_boards_since_more_can_cost_less():
    scenario = paper([8] * 10, 2, values={"task.deadline_s": 1.0, "ring.satellites": 3})
    profile = formula_profile(camera=scenario.camera.image)
    fewest, more = (make_plan(with_values(scenario, {"cpu.boards": boards}), profile=profile) for boards in (None, 4.0))
    assert more.energy_j.total < fewest.lower_bound_j
    assert any("no plan with the same limits and cpu.boards = 1 is over" in notice for notice in fewest.notices)


def test_a_single_task_waits_out_a_gap_in_coverage():
    scenario = mission({"frame_widths": [2] + [0] * 7000 + [2]}, {"ring.satellites": 4})
    plan = make_plan(scenario)
    assert (plan.images, plan.tasks[0].delivered_s > 1400) == (4, True)
    with pytest.raises(CoverageGapError, match="Without the strategy bcd, the images could wait"):
        make_plan(scenario, "bcd")


def test_a_task_with_no_deadline_gets_as_many_orbits_as_it_needs():
    values = {"ring.satellites": 1, "power.solar_w": 0.01, "power.platform_w": 0.0, "power.battery_wh": 0.01}
    plan = make_plan(mission({"frame_widths": [100] * 3}, values | {"downlink.rate_gbps": 2.16}), "direct")
    assert plan.tasks[0].delivered_s > 6000


@pytest.mark.parametrize("asked", [{"strategy": "bcd"}, {"per_frame": True}, {"strategy": lambda problem: []}])
def test_what_is_only_for_a_short_task_is_refused(asked):
    with pytest.raises(InputError, match="a mission of hours is planned as a whole"):
        make_plan(ECLIPSE, **asked)


def test_a_stored_and_stretched_plan_is_predicted_alike_and_passes_the_checker(tmp_path):
    save_plan(plan := eclipse(), tmp_path / "plan.json")
    slow = load_plan(tmp_path / "plan.json").stretched(5.0)
    assert not list(problems(slow))
    assert predict(slow).energy_j.total == pytest.approx(plan.energy_j.total)
    assert predict(slow).timing.latency_s == pytest.approx([5 * s for s in predict(plan).timing.latency_s], rel=1e-3)
    assert predict(plan).timing.end_s == pytest.approx(plan.tasks[0].delivered_s, abs=0.01)
