import math

import pytest

from ground.checking.checker import problems
from ground.costs.embedded_profile import bench_doubts, check_bench
from ground.planning import make_plan
from ground.planning.measured.planner import plan_from_profile, predicted_by
from ground.prediction import predict
from ground.prediction.latency import predict_latency
from ground.prediction.timing import predict_timing
from protocol.base.errors import InputError
from protocol.messages.control import Description
from tests.profiles import formula_board, formula_profile
from tests.scenarios import paper

CAMERA = paper([1]).camera.image
WORK_S = CAMERA.image_bits * 1.2 / 1.8e9  # One image at a ratio of 20.


def board_with(host_cores=4, point=None, **formula):
    board = formula_board(fixed_s=0, **formula)
    points = tuple(each.model_copy(update=point) for each in board.points)
    info = board.info.model_copy(update={"cores": host_cores})
    return board.model_copy(update={"info": info, "relay": None, "points": points})


def alone(width, board, values=None):
    """One satellite, whose downlink takes next to no time."""
    scenario = paper(
        [width], values={"ring.satellites": 1, "downlink.rate_gbps": 1e6, "cpu.boards": 100, **(values or {})}
    )
    return plan_from_profile(scenario, formula_profile(board, camera=CAMERA), "local", time_scale=100)


def test_strips_queue_for_the_cores():
    plan = alone(8, board_with(frequencies_hz=[0.9e9, 1.8e9], ratios=[20]), {"cpu.max_frequency_ghz": 0.9})
    timing, light_s = predict_timing(plan), plan.frames[0].downlink_delay_s
    assert timing.latency_s == [pytest.approx(2 * 2 * WORK_S + light_s, rel=1e-3)]
    assert timing.stages[0] == pytest.approx((0, WORK_S, 2 * WORK_S, light_s), rel=1e-2)


def test_a_paced_core_takes_its_cycles_over_its_clock_on_any_host():
    plan = alone(4, board_with(1, label="modelled", frequencies_hz=[0.3e9, 1.8e9], ratios=[20]))
    assert predict_timing(plan).stages[0].compress_s == pytest.approx(6 * WORK_S)


def test_a_paced_core_is_timed_by_its_cycles_and_not_by_its_hosts_seconds():
    board = board_with(point={"seconds_per_bit": 1e-12}, label="modelled", frequencies_hz=[1.8e9], ratios=[20])
    plan = alone(4, board)
    assert predict_timing(plan).stages[0].compress_s == pytest.approx(WORK_S)
    stored = plan.model_copy(update={"host_core_is_top_clock": True})
    assert predict_timing(stored).stages[0].compress_s == pytest.approx(CAMERA.image_bits * 1e-12)


def test_idle_energy_is_that_of_all_the_boards_in_mission_seconds_at_any_time_scale():
    plan = alone(4, board_with(frequencies_hz=[1.8e9], ratios=[20], power_w=lambda hz, busy: 3 + 0.5 * busy))
    for scale in (1, 300):
        prediction = predict(plan.stretched(scale))
        assert prediction.idle_j == pytest.approx(100 * 3 * prediction.timing.end_s / scale)
        assert prediction.energy_j.total == pytest.approx(plan.energy_j.total)


def test_a_frame_waits_for_the_slowest_of_uneven_strips():
    even, uneven = (
        predict_timing(alone(4, board_with(point={"spread": spread}, frequencies_hz=[1.8e9], ratios=[20])))
        for spread in (0, 0.2)
    )
    # The greatest of four normal draws is 1.03 standard deviations above their mean.
    assert uneven.latency_s[0] - even.latency_s[0] == pytest.approx(0.2 * 1.03 * WORK_S, rel=0.5)
    assert uneven.stages[0].compress_s == pytest.approx(WORK_S, rel=0.07)


def test_the_worst_of_many_like_frames_is_predicted_to_be_an_unlucky_one():
    def latencies_s(spread):
        plan = alone(1, board_with(point={"spread": spread}, frequencies_hz=[1.8e9], ratios=[20]), {"cpu.cores": 1})
        return predict_timing(plan.model_copy(update={"frames": plan.frames * 100, "slot_s": 1e3})).latency_s

    even_s, uneven_s = latencies_s(0)[0], latencies_s(0.05)
    # The greatest of a hundred normal draws is 2.5 standard deviations above their mean.
    assert max(uneven_s) - even_s == pytest.approx(0.05 * 2.5 * WORK_S, rel=0.25)
    assert sum(uneven_s) / 100 == pytest.approx(even_s, rel=0.01)


def test_bytes_follow_the_achieved_ratio():
    plan = alone(2, board_with(point={"achieved_ratio": 25}, ratios=[20]))
    assert predict(plan).shares[0].output_bits == pytest.approx(2 * CAMERA.image_bits / 25)


def test_a_meter_s_total_is_idle_power_until_the_last_arrival_plus_the_work():
    plan = alone(4, board_with(frequencies_hz=[1.8e9], ratios=[20], power_w=lambda hz, busy: 3 + 0.5 * busy))
    expected = predict(plan)
    assert expected.shares[0].processing_j == pytest.approx(4 * 0.5 * WORK_S)
    assert expected.meter_total_j([0]) == pytest.approx(3 * expected.timing.end_s + 4 * 0.5 * WORK_S)
    assert predict(alone(4, board_with(label="modelled"))).meter_total_j([0]) is None


def test_a_paper_plan_stretches_whole_without_a_profile():
    plan = make_plan(paper([10, 0, 20], 2, values={"ring.satellites": 5}))
    timing = predict_timing(plan.stretched(30))
    assert timing.latency_s == [s and pytest.approx(30 * s, rel=0.01) for s in predict_latency(plan)]
    assert max(sum(stages) for stages in timing.stages.values()) <= timing.latency_s[2]


def test_a_profile_predicts_a_paper_plan_at_the_clock_that_a_board_would_set():
    plan = make_plan(paper([10], values={"ring.satellites": 1}), "local")
    (segment,) = plan.frames[0].segments
    board = board_with(cycles_per_bit=lambda ratio: 2, frequencies_hz=[segment.frequency_hz / 2, 1.7e9, 1.8e9])
    predicted = predicted_by(plan, formula_profile(board, camera=CAMERA))
    assert (predicted.frames, predicted.energy_j, predicted.is_calibrated) == (plan.frames, plan.energy_j, False)
    assert not list(problems(predicted))
    assert predicted.boards == math.ceil(10 * CAMERA.image_bits * 2 / 1.7e9 / 4 / plan.slot_s)
    ((effort,),) = predict(predicted).jobs
    assert effort.busy_s == pytest.approx(10 * CAMERA.image_bits * 2 / 1.7e9)
    with pytest.raises(InputError, match="never extrapolated"):
        predicted_by(plan, formula_profile(board_with(ratios=[1.5, 2]), camera=CAMERA))


def test_a_plan_from_one_profile_refuses_another():
    plan = alone(2, board_with())
    assert predicted_by(plan, formula_profile(board_with(), camera=CAMERA)) == plan
    with pytest.raises(InputError, match="another profile"):
        predicted_by(plan, formula_profile(board_with(ratios=[5, 20]), camera=CAMERA))


def test_another_kind_of_bench_is_refused_and_a_changed_one_is_flagged():
    board = board_with()
    plan = alone(2, board)
    check_bench(plan, [board.info])
    same = Description(software={}, board=board.info, data_port=1, free_bytes=0)
    assert not list(bench_doubts(plan, {0: same}))
    with pytest.raises(InputError, match=r"satellite 0 is a paced host .* on a board with real clocks"):
        check_bench(plan, [board_with(label="modelled").info])
    slower = same.model_copy(update={"board": board.info.model_copy(update={"power_mode": "7W"})})
    (doubt,) = bench_doubts(plan, {0: slower})
    assert "power mode 7W, not none" in doubt
    (doubt,) = bench_doubts(plan, {0: same.model_copy(update={"software": {"codec kernel": "compiled"}})})
    assert "codec kernel compiled, not numpy" in doubt


@pytest.mark.parametrize("name", ["python", "smec-testbed", "numpy", "zstandard", "pyzmq"])
def test_software_that_changed_since_the_calibration_is_flagged(name):
    board = board_with().model_copy(update={"software": {name: "1.0"}})
    plan = alone(2, board)

    def doubts(software):
        return list(
            bench_doubts(plan, {0: Description(software=software, board=board.info, data_port=1, free_bytes=0)})
        )

    assert doubts({name: "2.0"}) == [f"the predictions are for another bench: satellite 0 had {name} 2.0, not 1.0"]
    assert doubts({name: "1.0", "not in the profile": "3.0"}) == doubts({}) == []


def edited(plan, **changes):
    frame = plan.frames[0]
    segments = (frame.segments[0].model_copy(update=changes), *frame.segments[1:])
    return plan.model_copy(update={"frames": (frame.model_copy(update={"segments": segments}), *plan.frames[1:])})


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda plan: edited(plan, frequency_hz=0.7e9), "was not measured with 4 cores at 0.7 GHz"),
        (lambda plan: edited(plan, frequency_hz=0.6e9), "two clocks"),
        (lambda plan: edited(plan, ratio=20), "under the floor of 28 dB"),
        (lambda plan: edited(plan, ratio=30), "never extrapolated"),
        (lambda plan: edited(plan, cycles=1), "cycles for work that takes"),
        (lambda plan: edited(plan, effort=3), "an effort of its own"),
        (lambda plan: plan.model_copy(update={"boards": 0.1}), "compresses for"),
        (lambda plan: plan.model_copy(update={"max_latency_s": 0.01}), "the bound is 0.01 s"),
        (lambda plan: plan.model_copy(update={"profile": {"hosts": 1}}), "profile is damaged"),
        (
            lambda plan: plan.model_copy(update={"energy_j": plan.energy_j.model_copy(update={"processing": 0})}),
            "the processing energy is given as 0 J",
        ),
    ],
)
def test_the_checker_holds_a_plan_to_its_profile(spoil, problem, checked_plan):
    assert any(problem in text for text in problems(spoil(checked_plan)))


@pytest.fixture(scope="module")
def checked_plan():
    scenario = paper([10, 10], values={"ring.satellites": 3, "task.min_psnr_db": 28})
    return plan_from_profile(scenario, formula_profile(camera=CAMERA))
