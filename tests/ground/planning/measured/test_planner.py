import itertools
import math
from collections import Counter

import pytest

from ground.checking.checker import problems
from ground.checking.planfile import load_plan, save_plan
from ground.costs.fitted import fitted_to
from ground.planning import make_plan
from ground.planning.measured.planner import plan_from_profile
from ground.prediction import predict
from ground.prediction.timing import predict_timing
from ground.scenario import with_values
from protocol.base.errors import InfeasibleError, InputError
from tests.paths import SAMPLES
from tests.profiles import exact_profile, formula_board, formula_profile
from tests.scenarios import LA_PALMA, paper, random_scenario

CAMERA = paper([1]).camera.image
BITS = CAMERA.image_bits


def ring(widths, values=None, satellites=4):
    return paper(widths, 0, 0.1, {"ring.satellites": satellites, **(values or {})})


def profile_of(*boards, **formula):
    return formula_profile(*(boards or [formula_board(**formula)]), camera=CAMERA)


def segments(plan):
    return [segment for frame in plan.frames for segment in frame.segments]


def clocks_ghz(plan):
    return {segment.satellite: segment.frequency_hz / 1e9 for segment in segments(plan)}


def without_static(hz, busy):
    return busy * (hz / 1.8e9) ** 3


def on_boards(scenario, *args, boards, **options):
    """At the time scale at which a board's seconds are the plan's."""
    return plan_from_profile(with_values(scenario, {"cpu.boards": boards}), *args, time_scale=boards, **options)


@pytest.mark.parametrize("label", ["modelled", "measured"])
def test_the_papers_model_as_a_profile_gives_one_plan_at_every_time_scale_near_the_papers(label):
    scenario = paper(LA_PALMA, 5)
    plan, stretched = (plan_from_profile(scenario, exact_profile(scenario, label), time_scale=s) for s in (None, 16))
    assert (plan.boards, plan.time_scale, stretched.time_scale) == (1, None, 16)
    assert plan.energy_j.total == pytest.approx(621.4, rel=0.02)
    assert (stretched.energy_j, segments(stretched)) == (plan.energy_j, segments(plan))
    assert not list(problems(stretched))
    latencies_s = predict_timing(plan).latency_s
    assert predict_timing(stretched).latency_s == pytest.approx([16 * seconds for seconds in latencies_s], rel=1e-6)


def test_the_boards_are_the_fewest_with_which_the_work_fits():
    scenario, profile = ring([20, 20]), profile_of(cycles_per_bit=lambda ratio: 9)
    boards = plan_from_profile(scenario, profile).boards
    assert boards == round(boards) > 1
    with pytest.raises(InfeasibleError, match=rf"cpu.boards = {boards - 1:g} .* cannot keep up; they need about"):
        on_boards(scenario, profile, boards=boards - 1)
    with pytest.raises(InfeasibleError, match=rf"time scale of 1 real boards cannot keep up; they need {boards:g}"):
        plan_from_profile(scenario, profile, time_scale=1)


def test_the_papers_plans_and_predictions_ignore_the_boards():
    one, eight = (make_plan(ring([10, 20], {"cpu.boards": boards})) for boards in (1, 8))
    assert (eight.boards, eight.frames, eight.energy_j) == (8, one.frames, one.energy_j)
    assert predict(eight).timing == predict(one).timing


def test_fitting_the_papers_models_to_themselves_gives_their_parameters():
    truth = ring([10], {"compression.epsilon": 0.23, "cpu.core_power_w": 3})
    fitted = fitted_to(ring([10]), exact_profile(truth, "measured"), truth.ring.satellites)
    assert (fitted.compression.epsilon, fitted.cpu.core_power_w) == pytest.approx((0.23, 3))


def test_models_are_fitted_for_the_ring_of_real_orbits_and_not_for_the_default_one():
    weak, strong = (exact_profile(ring([10], {"cpu.core_power_w": watts}), "measured") for watts in (3, 6))
    slow = weak.boards[0].model_copy(update={"name": "weak", "satellites": (0, 1)})
    other = strong.boards[0].model_copy(update={"name": "strong", "satellites": (2,)})
    other = other.model_copy(update={"info": other.info.model_copy(update={"model": "another"})})
    fitted = fitted_to(ring([10]), weak.model_copy(update={"boards": (slow, other)}), satellites=3)
    assert fitted.cpu.core_power_w == pytest.approx(3)
    assert [(own.index, own.core_power_w) for own in fitted.satellite] == [(2, pytest.approx(6))]


def test_a_plan_by_fitted_models_needs_the_boards_that_it_was_fitted_for():
    scenario = ring([20, 20], {"compression.epsilon": 0.4, "cpu.boards": 8, "compression.ratio": 20 ** (10 / 16)})
    profile = exact_profile(scenario)
    plan = make_plan(fitted_to(with_values(scenario, {"compression.epsilon": 0.1}), profile, scenario.ring.satellites))
    assert plan.energy_j.total == pytest.approx(plan_from_profile(scenario, profile).lower_bound_j, rel=0.01)
    assert predict(plan).fewest_boards == 8


def test_the_plan_is_for_the_stretched_scenario():
    scenario = ring([10, 20, 0])
    plan, unstretched = plan_from_profile(scenario, profile_of(), time_scale=8), make_plan(scenario)
    assert (plan.time_scale, plan.slot_s) == (8, pytest.approx(8 * unstretched.slot_s))
    assert plan.frames[0].downlink_bps == pytest.approx(2.16e9 / 8)
    assert plan.links[0].energy_j_per_bit == unstretched.links[0].energy_j_per_bit


def test_a_cpu_keeps_room_for_strips_that_are_one_standard_deviation_slower():
    def busiest(spread):
        board = formula_board(frequencies_hz=[0.1e9 * n for n in range(3, 19)], power_w=without_static)
        points = tuple(point.model_copy(update={"spread": spread}) for point in board.points)
        plan = on_boards(ring([12] * 3), profile_of(board.model_copy(update={"points": points})), boards=4)
        busy_s = Counter()
        for frame, efforts in zip(plan.frames, predict(plan).jobs, strict=True):
            for segment, effort in zip(frame.segments, efforts, strict=True):
                busy_s[segment.satellite] += effort.busy_s
        return max(busy_s.values()) / 4 / (3 * plan.slot_s)

    assert busiest(0.25) <= 0.96 / 1.25 < busiest(0)


def test_energy_is_the_profile_s_above_idle():
    board = formula_board(frequencies_hz=[1.8e9], ratios=[20], fixed_s=1e-3, power_w=lambda hz, busy: 3 + 2 * busy)
    plan = on_boards(ring([8], satellites=1), profile_of(board), "local", boards=20)
    compressing_s = 8 * (1e-3 + BITS * 1.2 / 1.8e9)
    chunk_bytes = plan.frames[0].downlink_bps * plan.slot_s / 32 / 8
    sending_s = 8 * BITS / 20 * (2e-10 + 1e-4 / (8 * min(chunk_bytes, 2**18))) / 2
    assert plan.energy_j.processing == pytest.approx(2 * (compressing_s + sending_s))
    assert plan.energy_j.gather == pytest.approx(8 * BITS / 20 * 10 / 2.16e9)
    assert segments(plan)[0].cycles == pytest.approx(compressing_s * 1.8e9)


@pytest.mark.parametrize("boards", [2, 3, 5, 9])
def test_one_satellite_gets_the_best_of_all_ratios_and_clocks(boards):
    levels_hz, ratios = (0.6e9, 0.9e9, 1.2e9, 1.8e9), (5, 8, 12, 20)
    board = formula_board(
        frequencies_hz=levels_hz,
        ratios=ratios,
        cycles_per_bit=lambda ratio: 0.4 + ratio / 10,
        fixed_s=0,
        power_w=lambda hz, busy: 4 * without_static(hz, busy),
    ).model_copy(update={"relay": None})
    plan = on_boards(ring([12], satellites=1), profile_of(board), "local", boards=boards)
    choices = [
        12 * BITS * ((0.4 + ratio / 10) / hz * 4 * (hz / 1.8e9) ** 3 + 10 / 2.16e9 / ratio)
        for hz, ratio in itertools.product(levels_hz, ratios)
        if 12 * BITS * (0.4 + ratio / 10) / hz / 4 <= plan.slot_s
    ]
    assert plan.energy_j.total == pytest.approx(min(choices))


def test_static_power_makes_a_faster_clock_the_cheapest():
    scenario = ring([12], {"isl.rate_gbps": 0.01})
    light = on_boards(scenario, profile_of(power_w=without_static), boards=40)
    heavy = on_boards(scenario, profile_of(power_w=lambda hz, busy: 5 + without_static(hz, busy)), boards=40)
    assert (clocks_ghz(light)[0], clocks_ghz(heavy)[0]) == (0.6, 1.8)

    def whole_j(plan):
        return plan.energy_j.total + 4 * 5 * predict_timing(plan).end_s

    assert heavy.energy_j.total > light.energy_j.total
    assert whole_j(heavy) < whole_j(light)


def test_a_cost_of_being_busy_at_all_also_favours_a_faster_clock():
    def power_w(hz, busy):
        return (2 + without_static(hz, busy)) * (busy > 0)

    plan = on_boards(ring([12], satellites=1), profile_of(power_w=power_w), "local", boards=40)
    assert clocks_ghz(plan) == {0: 1.2}  # (0.5 + f^3) / f is least at 0.63 of the top clock.


def test_work_goes_to_the_thriftier_of_two_kinds_of_board():
    thrifty = formula_board("thrifty", (1,), frequencies_hz=(0.7e9, 1.4e9), power_w=without_static)
    hungry = formula_board("hungry", power_w=lambda hz, busy: 60 * without_static(hz, busy))
    hungry = hungry.model_copy(update={"relay": None})
    plan = on_boards(ring([10], {"isl.eta": 0.01}), profile_of(thrifty, hungry), boards=30)
    assert clocks_ghz(plan) == {1: 0.7}


def test_costly_relaying_keeps_the_work_at_the_source():
    def workers(seconds_per_bit):
        board = formula_board(power_w=without_static)
        board = board.model_copy(update={"relay": board.relay.model_copy(update={"seconds_per_bit": seconds_per_bit})})
        return set(clocks_ghz(on_boards(ring([20], {"isl.eta": 0}), profile_of(board), boards=5)))

    assert len(workers(0)) > 1
    assert workers(2e-9) == {0}


def test_the_quality_floor_limits_the_ratio():
    plan = on_boards(ring([10], {"task.min_psnr_db": 29.5}), profile_of(), boards=20)
    assert max(segment.ratio for segment in segments(plan)) == 8  # 30 dB; a ratio of 12 gives 28.3 dB.
    assert any("worst calibrated strip had 27.0 dB" in notice for notice in plan.notices)
    with pytest.raises(InfeasibleError, match=r"needs a ratio of 5\.9, .*min_psnr_db = 33 is 5$"):
        plan_from_profile(ring([20], {"task.min_psnr_db": 33}), profile_of())


def test_a_latency_bound_is_kept_at_a_price():
    profile = profile_of(power_w=without_static)
    free = on_boards(ring([10, 20, 0, 5]), profile, boards=8)
    bound_s = 0.6 * max(filter(None, predict_timing(free).latency_s)) / 8
    bounded = on_boards(ring([10, 20, 0, 5], {"task.max_latency_s": bound_s}), profile, boards=8)
    assert bounded.max_latency_s == pytest.approx(8 * bound_s)
    assert max(filter(None, predict_timing(bounded).latency_s)) < 8 * bound_s
    assert bounded.energy_j.total > free.energy_j.total


@pytest.mark.slow
def test_an_impossible_bound_names_one_that_works():
    def planned(bound_s):
        return on_boards(ring([10], {"task.max_latency_s": bound_s}, 1), profile_of(), boards=8)

    with pytest.raises(InfeasibleError, match=r"max_latency_s = 0\.001") as caught:
        planned(0.001)
    assert planned(float(str(caught.value).split()[-2])).max_latency_s


@pytest.mark.parametrize("tight_s", [0.08, pytest.param(0.03, marks=pytest.mark.slow)])
def test_the_boards_grow_until_a_bound_can_be_kept(tight_s):
    loose, tight = (
        plan_from_profile(ring([10], {"task.max_latency_s": bound_s}, 1), profile_of()) for bound_s in (None, tight_s)
    )
    assert tight.boards > loose.boards
    assert max(predict_timing(tight).latency_s) < tight_s


def test_the_boards_grow_when_thin_strips_cost_more_than_was_guessed():
    scenario = ring([1], {"ring.satellites": 12, "downlink.rate_gbps": 0.04, "isl.eta": 0})
    plan = plan_from_profile(scenario, profile_of(fixed_s=0.2, ratios=[20]))
    assert not list(problems(plan))


def test_a_plan_knows_nothing_of_the_host_that_was_calibrated():
    def on_host(cores, waiting):
        board = formula_board(label="modelled")
        levels = [
            each.model_copy(update={"own_speed": each.speed, "speed": each.speed and each.speed / waiting})
            for each in board.levels
        ]
        board = board.model_copy(
            update={"info": board.info.model_copy(update={"cores": cores}), "levels": tuple(levels)}
        )
        plan = plan_from_profile(ring([20, 20]), profile_of(board))
        return plan.boards, plan.frames, predict(plan).timing

    assert on_host(1, 4) == on_host(64, 1)


def test_strategies_keep_their_rules_and_their_order():
    profile, scenario = profile_of(power_w=without_static), ring([3, 40, 0, 30], {"isl.eta": 0.001})
    plans = {name: on_boards(scenario, profile, name, boards=4) for name in ("optimal", "local")}
    plans["common-ratio"] = on_boards(scenario, profile, "common-ratio", boards=4)
    assert set(clocks_ghz(plans["local"])) == {0}
    assert not any(frame.direct_bits for frame in plans["local"].frames)
    assert len({segment.ratio for segment in segments(plans["common-ratio"])}) == 1
    best = plans["optimal"]
    assert best.lower_bound_j <= best.energy_j.total <= 1.003 * plans["common-ratio"].energy_j.total
    assert best.energy_j.total < plans["local"].energy_j.total
    assert on_boards(scenario, profile, per_frame=True, boards=4).energy_j.total > best.energy_j.total
    assert not segments(plan_from_profile(ring([3]), profile, "direct"))


def test_a_large_ring_is_planned_near_its_source():
    plan = on_boards(ring([20], satellites=300), profile_of(power_w=without_static), boards=4)
    assert plan.lower_bound_j is None
    assert any("24 satellites nearest" in notice for notice in plan.notices)


def test_the_sample_plan_opens_and_passes_its_check():
    plan = load_plan(SAMPLES / "plan-from-profile-v1.json")
    assert (plan.is_calibrated, plan.time_scale, plan.boards, plan.images) == (True, 4, 4, 14)


def test_a_task_of_empty_frames_plans():
    plan = plan_from_profile(ring([0, 0]), profile_of())
    assert (plan.energy_j.total, plan.boards) == (0, 1)


@pytest.mark.parametrize(
    ("values", "notice"),
    [
        ({"compression.max_ratio": 50}, "goes up to a ratio of 20"),
        ({"cpu.cores": 8}, "at most 4 busy cores"),
        ({"cpu.max_frequency_ghz": 1.0}, "holds it to 1"),
        ({"cpu.max_frequency_ghz": 0.1}, "so it runs at 0.6 GHz"),
        ({"camera.width_px": 1000}, "not 1000 x 1080"),
    ],
)
def test_a_profile_that_fits_in_part_is_flagged(values, notice):
    plan = plan_from_profile(ring([10], values), profile_of())
    assert any(notice in text for text in plan.notices)
    assert max(segment.ratio for segment in segments(plan)) == 20


def test_a_lower_ratio_limit_is_interpolated():
    plan = plan_from_profile(ring([10], {"compression.max_ratio": 10}), profile_of(power_w=without_static))
    assert max(segment.ratio for segment in segments(plan)) == 10


@pytest.mark.parametrize(
    ("values", "formula", "message"),
    [
        ({"camera.bits_per_sample": 12}, {}, "bits_per_sample = 8, not 12"),
        ({"compression.effort": 19}, {}, "no ratios for zstd at effort 19"),
        ({"compression.max_ratio": 1.2}, {}, "covers ratios of 1.5 to 20, not 1.2"),
        ({"cpu.max_frequency_ghz": 1.0}, {"label": "modelled"}, "paced for a top clock of 1.8 GHz"),
    ],
)
def test_a_profile_that_does_not_fit_is_refused(values, formula, message):
    with pytest.raises(InputError, match=message):
        plan_from_profile(ring([2], values), profile_of(**formula))


@pytest.mark.parametrize("options", [{"strategy": "bcd"}, {"time_scale": 0}, {"time_scale": math.nan}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        plan_from_profile(ring([2]), profile_of(), **options)


def test_a_saved_plan_needs_no_profile(tmp_path):
    plan = plan_from_profile(ring([10, 20]), profile_of())
    save_plan(plan, tmp_path / "plan.json")
    assert predict_timing(load_plan(tmp_path / "plan.json")) == predict_timing(plan)


@pytest.mark.parametrize("seed", range(16))
def test_odd_rings_get_a_checked_plan_whenever_the_links_allow_one(seed):
    scenario = random_scenario(seed)
    try:
        plan = plan_from_profile(scenario, formula_profile(camera=scenario.camera.image), per_frame=seed % 4 == 0)
    except InfeasibleError as error:
        assert "keep up" not in str(error)  # noqa: PT017
        return
    assert not list(problems(plan))
    assert len({(segment.satellite, segment.frequency_hz) for segment in segments(plan)}) == len(clocks_ghz(plan))
    assert (plan.lower_bound_j or 0) <= plan.energy_j.total


@pytest.mark.parametrize(("label", "clock_ghz"), [("modelled", 1.0), ("measured", 1.2)])
def test_pins_hold_from_a_profile_at_a_clock_that_the_board_has(label, clock_ghz):
    plan = plan_from_profile(ring([10], {"compression.ratio": 7, "cpu.frequency_ghz": 1}), profile_of(label=label))
    assert {(segment.ratio, segment.frequency_hz) for segment in segments(plan)} == {(7, clock_ghz * 1e9)}
