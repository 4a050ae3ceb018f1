"""Plans for workers that discard strips before they compress the rest."""

import math

import pytest

from ground.checking.checker import problems
from ground.costs import costs_of
from ground.costs.screening import ScreeningCost, is_expected_kept
from ground.planning import make_plan
from ground.planning.measured.planner import predicted_by
from ground.prediction import predict
from ground.scenario import scenario_from_dict, with_values
from hil.results.prediction import predicted_ratio
from protocol.base import plugins
from protocol.base.errors import InfeasibleError, InputError
from protocol.plan import Plan
from tests.profiles import exact_profile

STEP = "mine:keep"
CODE = "def keep(pixels):\n    return True\n"


@pytest.fixture(autouse=True)
def step(plugin):
    return plugin("mine", CODE)


@pytest.fixture
def scenario(tmp_path):
    def make(values, widths=(12, 20)):
        tables = {"task": {"frame_widths": list(widths)}, "ring": {"satellites": 6, "destination": 2}}
        return with_values(scenario_from_dict(tables, tmp_path), {"screening.step": STEP, **values})

    return make


def test_one_worker_at_one_ratio_costs_what_the_formulas_give(scenario):
    values = {"screening.expected_kept": 0.4, "screening.cycles_per_bit": 0.05, "compression.ratio": 5}
    plan = make_plan(scenario(values | {"ring.destination": 0}, [8]), "local")
    bits = 8 * plan.camera.image_bits
    cycles = bits * (0.05 + 0.4 * (math.exp(0.5) - math.exp(0.1)))
    clock_hz = cycles / 4 / plan.slot_s
    assert plan.energy_j.processing == pytest.approx(4 * 10 * (clock_hz / 1.8e9) ** 3 * plan.slot_s, rel=1e-5)
    assert plan.energy_j.gather == pytest.approx(0.4 * bits / 5 * plan.frames[0].downlink_j_per_bit, rel=1e-5)


def test_a_mission_of_hours_counts_the_step_and_what_it_keeps(scenario):
    values = {"screening.expected_kept": 0.4, "screening.cycles_per_bit": 0.05, "compression.ratio": 5}
    plan = make_plan(scenario(values | {"task.deadline_s": 60, "cpu.frequency_ghz": 1.8}, [8]), "local")
    cycles = 8 * plan.camera.image_bits * (0.05 + 0.4 * (math.exp(0.5) - math.exp(0.1)))
    assert plan.energy_j.processing == pytest.approx(10 * cycles / 1.8e9)
    assert sum(downlink.bits for downlink in plan.timeline.downlinks) == pytest.approx(0.64 * plan.camera.image_bits)


def test_a_free_step_that_keeps_half_is_half_the_task_where_scattering_is_free(scenario):
    half = make_plan(scenario({"screening.expected_kept": 0.5, "isl.eta": 0, "isl.rate_gbps": 1000}, [24, 40]))
    whole = make_plan(scenario({"screening.step": None, "isl.eta": 0, "isl.rate_gbps": 1000}))
    assert half.energy_j.total == pytest.approx(whole.energy_j.total, rel=1e-5)


@pytest.mark.parametrize("strategy", ["common-ratio", "bcd", "local"])
def test_no_strategy_beats_the_proven_optimum(scenario, strategy):
    task = scenario({"screening.expected_kept": 0.6, "screening.cycles_per_bit": 0.1, "isl.eta": 0.1}, [8, 10])
    best = make_plan(task)
    assert best.lower_bound_j == pytest.approx(best.energy_j.total, rel=1e-5)
    assert best.lower_bound_j <= make_plan(task, strategy).energy_j.total < 1.5 * best.energy_j.total


def test_screening_makes_room_on_the_downlink(scenario):
    values = {"compression.max_ratio": 2, "downlink.rate_gbps": 2.0}
    with pytest.raises(InfeasibleError, match="needs a ratio of"):
        make_plan(scenario(values))
    assert make_plan(scenario(values | {"screening.expected_kept": 0.25})).screening == STEP


def test_a_latency_bound_is_kept_with_the_strips_that_are_expected(scenario):
    plan = make_plan(scenario({"screening.expected_kept": 0.5, "task.max_latency_s": 0.25}))
    assert max(predict(plan).timing.latency_s) <= 0.25


def test_the_checker_sees_a_kept_fraction_that_the_shares_were_not_made_for(scenario):
    plan = make_plan(scenario({"screening.expected_kept": 0.5}))
    edited = plan.model_copy(update={"cost": plan.cost.model_copy(update={"kept": 0.8})})
    found = " ".join(problems(edited))
    assert "cycles for work that takes" in found
    assert "the gather energy" in found
    with pytest.raises(ValueError, match="names none"):
        Plan.model_validate(plan.model_dump() | {"screening": None})


def test_a_plan_without_an_expected_fraction_says_so(scenario, step):
    plan = make_plan(scenario({}))
    assert any("keep every strip" in notice for notice in plan.notices)
    assert plan.plugins == {STEP: plugins.read(step).digest}


@pytest.mark.parametrize("stride", [1, 2, 5, 20])
def test_expected_strips_are_spread_over_every_satellite(stride):
    assert sum(is_expected_kept(strip * stride, 0.3) for strip in range(200)) == pytest.approx(60, abs=4)


def screened(profile, kept, cycles_per_bit, digest=None):
    top_hz = profile.boards[0].frequencies_hz[-1]
    measured = ScreeningCost(
        step=STEP,
        digest=digest or plugins.digest_of("screening", STEP),
        kept=kept,
        strips=10,
        seconds_per_bit=cycles_per_bit / top_hz,
        cycles_per_bit=cycles_per_bit,
    )
    return profile.model_copy(update={"boards": (profile.boards[0].model_copy(update={"screening": measured}),)})


def test_a_profile_of_the_papers_costs_plans_as_the_papers_models_do(scenario):
    task = scenario({"screening.expected_kept": 0.6, "screening.cycles_per_bit": 0.1, "cpu.boards": 1})
    papers, profile = make_plan(task), screened(exact_profile(task), 0.6, 0.1)
    assert make_plan(task, profile=profile).energy_j.total == pytest.approx(papers.energy_j.total, rel=0.05)
    assert predict(predicted_by(papers, profile)).energy_j.gather == pytest.approx(papers.energy_j.gather, rel=0.01)


def test_a_discarded_strip_costs_only_the_step(scenario):
    task = scenario({"cpu.boards": 1})
    plan = make_plan(task, profile=screened(exact_profile(task), 0.6, 0.1))
    costs, share = costs_of(plan), plan.frames[0].segments[0]
    kept, dropped, mean = (costs.compress(share, 1e6, is_kept=verdict) for verdict in (True, False, None))
    assert (dropped.cycles, dropped.output_bits) == (pytest.approx(1e5), 0)
    assert mean.energy_j == pytest.approx(0.6 * kept.energy_j + 0.4 * dropped.energy_j)


def test_a_profile_must_have_measured_this_very_step(scenario):
    task = scenario({})
    with pytest.raises(InputError, match="has not measured the screening step mine:keep"):
        make_plan(task, profile=exact_profile(task))
    with pytest.raises(InputError, match="has changed since"):
        make_plan(task, profile=screened(exact_profile(task), 0.6, 0.1, digest="0" * 64))


def test_the_predicted_ratio_leaves_out_what_is_discarded_as_a_runs_does(scenario):
    plan = make_plan(scenario({"screening.expected_kept": 0.4, "compression.ratio": 5}))
    direct_bits = sum(frame.direct_bits for frame in plan.frames)
    kept_bits = 0.4 * sum(share.bits for frame in plan.frames for share in frame.segments)
    found = predicted_ratio(plan, sum(work.output_bits for work in predict(plan).shares))
    assert found == pytest.approx((direct_bits + kept_bits) / (direct_bits + kept_bits / 5))
