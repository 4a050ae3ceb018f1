import math
import re
from contextlib import suppress

import pytest

from ground.checking.checker import problems
from ground.planning import STRATEGIES, capacity, make_plan
from ground.planning.cheap_latency import hint
from ground.prediction.latency import predict_latency
from ground.prediction.timing import worst_latency_s
from ground.scenario import load_scenario, with_values
from protocol.base.errors import InfeasibleError
from tests.paths import SAMPLES
from tests.scenarios import LA_PALMA, paper, random_scenario


def bounded(scenario, bound_s, *args):
    return make_plan(with_values(scenario, {"task.max_latency_s": bound_s}), *args)


@pytest.mark.slow
def test_la_palma_within_600_ms_costs_less_than_planning_frame_by_frame():
    plan = bounded(paper(LA_PALMA, 5), 0.6)
    assert 621.4 < plan.energy_j.total <= 641
    assert 0.55 < max(predict_latency(plan)) <= 0.6


def test_a_tighter_bound_costs_more_and_is_kept():
    scenario = paper([4, 24, 0, 0, 6, 0], 2, values={"ring.satellites": 12})
    free = make_plan(scenario)
    assert bounded(scenario, 10.0).frames == free.frames
    energies_j = [free.energy_j.total]
    for bound_s in (0.3, 0.2):
        plan = bounded(scenario, bound_s)
        assert 0.85 * bound_s < worst_latency_s(plan) <= bound_s < worst_latency_s(free)
        assert plan.energy_j.total > energies_j[-1]
        assert free.lower_bound_j <= plan.lower_bound_j <= plan.energy_j.total
        energies_j.append(plan.energy_j.total)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 40))])
def test_a_tighter_bound_never_costs_less(seed):
    scenario, energies_j = random_scenario(seed), []
    for part in (None, 0.8, 0.6):
        try:
            plan = bounded(scenario, part and part * worst_latency_s(make_plan(scenario)))
            energies_j.append(plan.energy_j.total)
        except InfeasibleError:
            energies_j.append(float("inf"))
    assert energies_j == sorted(energies_j)


def test_the_bound_that_a_refusal_suggests_can_be_kept():
    scenario = paper([10], 1, values={"ring.satellites": 12})
    with pytest.raises(InfeasibleError, match="tightest bound") as caught:
        bounded(scenario, 0.01)
    suggested_s = float(re.search(r"is ([\d.]+) s", str(caught.value))[1])
    assert worst_latency_s(bounded(scenario, suggested_s)) <= suggested_s


@pytest.mark.parametrize(("strategy", "per_frame"), [("local", False), ("optimal", True)])
def test_local_and_frame_by_frame_plans_keep_a_bound_too(strategy, per_frame):
    plan = bounded(paper([3, 3], values={"ring.satellites": 1}), 0.07, strategy, per_frame)
    assert 0.06 < worst_latency_s(plan) <= 0.07


def test_a_frame_by_frame_plan_claims_its_gap_only_over_plans_of_its_kind():
    plan = bounded(paper([3, 3, 0], values={"ring.satellites": 1}), 0.07, "optimal", True)
    assert "no plan made frame by frame is over" in plan.notices[-1]


def test_the_papers_strategies_are_refused_if_they_miss_the_bound():
    with pytest.raises(InfeasibleError, match="only optimal and local plan for a bound"):
        bounded(paper([20, 0, 0]), 0.15, "common-ratio")


@pytest.mark.slow
def test_capacity_respects_the_bound():
    widest = capacity(paper([1], values={"task.max_latency_s": 0.06}))
    assert widest["direct"] == 2
    assert widest["direct"] < widest["local"] <= widest["optimal"] < 44


def case(name):
    return load_scenario(SAMPLES / "planner" / f"{name}.toml")


def energy_j(scenario, bound_s, *args):
    try:
        plan = bounded(scenario, bound_s, *args)
    except InfeasibleError:
        return math.inf
    assert not list(problems(plan))
    return plan.energy_j.total


@pytest.mark.parametrize(
    ("name", "bound_s", "rival"),
    [
        pytest.param("bound-dearer-than-per-frame", 0.39, ("optimal", True), marks=pytest.mark.slow),
        ("bound-refused", 0.4, ("bcd",)),
        pytest.param("bound-refused-local", 0.21, ("local",), marks=pytest.mark.slow),
    ],
)
def test_optimal_keeps_a_bound_that_a_rival_keeps_at_no_more_cost(name, bound_s, rival):
    assert energy_j(case(name), bound_s) <= energy_j(case(name), bound_s, *rival) * (1 + 1e-6) < math.inf


@pytest.mark.slow
def test_a_looser_bound_costs_no_more_where_thin_shares_need_haste():
    assert energy_j(case("looser-bound-dearer"), 130) <= energy_j(case("looser-bound-dearer"), 102) < math.inf


def test_bcd_does_not_start_on_a_task_that_has_no_plan(monkeypatch):
    monkeypatch.delattr("ground.planning.paper.bcd.descend")
    with pytest.raises(InfeasibleError, match=r"under bcd: .* only 77\.7 % of the task fits"):
        make_plan(case("bcd-slow"), "bcd")


@pytest.mark.parametrize("seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 12))])
def test_optimal_is_never_refused_or_dearer_where_another_plan_keeps_the_bound(seed):
    scenario = random_scenario(seed)
    for rival in [("optimal", True), *((name,) for name in STRATEGIES)]:
        with suppress(InfeasibleError):
            plan = make_plan(scenario, *rival)
            assert energy_j(scenario, worst_latency_s(plan)) <= plan.energy_j.total * (1 + 2e-6)


def test_the_lowest_clock_holds_under_a_bound():
    plan = bounded(paper([4, 24, 0, 0, 6, 0], 2, values={"ring.satellites": 6, "cpu.min_frequency_ghz": 0.7}), 0.2)
    assert min(share.frequency_hz for frame in plan.frames for share in frame.segments) == pytest.approx(0.7e9)
    assert worst_latency_s(plan) <= 0.2


def test_latency_that_saves_next_to_nothing_is_pointed_out_with_an_option_that_works():
    scenario = paper([80, *[0] * 15], 3, values={"ring.satellites": 6, "compression.epsilon": 0.001})
    plan = make_plan(scenario)
    bound_s = float(re.search(r"--set task.max_latency_s=([\d.]+) cuts it", hint(scenario, plan))[1])
    assert bound_s < worst_latency_s(plan) / 2
    assert energy_j(scenario, bound_s) < 1.01 * plan.energy_j.total


def test_planning_frame_by_frame_is_pointed_out_where_it_costs_next_to_nothing():
    scenario = paper([10] * 100 + [11] * 100, 3, values={"ring.satellites": 6})
    assert "--per-frame cuts it" in hint(scenario, make_plan(scenario))


def test_latency_that_saves_energy_is_not_pointed_out():
    scenario = paper([20, 0, 0], 3, values={"ring.satellites": 6})
    assert hint(scenario, make_plan(scenario)) is None
