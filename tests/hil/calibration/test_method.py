"""The calibration's method, against a board whose true costs are known."""

import math

import pytest

from ground.costs.samples import RelaySample
from hil.calibration import judge_profile
from hil.calibration.recipe import BRIEF, Step
from hil.calibration.sampling import SHORT_WINDOW, to_sample, with_health
from hil.calibration.tables import at_speed, tabulate
from hil.calibration.wording import describe
from protocol.base.errors import InputError, SmecError
from protocol.messages.hardware import Reading
from protocol.messages.trials import Cost, TrialDone
from tests.profiles import formula_board, formula_profile
from tests.scripted_board import (
    CAMERA,
    FIXED_S,
    INFO,
    LEVELS_HZ,
    METER,
    REQUEST,
    ScriptedBoard,
    seconds_per_bit,
    speed,
    static_power_w,
)


def is_level(step):
    return step.sweep == "level"


def judged(board):
    return judge_profile(formula_profile(board))[0]


@pytest.fixture(scope="module")
def board():
    with pytest.MonkeyPatch.context() as monkeypatch:
        return ScriptedBoard(monkeypatch).calibrate()


def test_the_fixed_cost_is_told_from_the_cost_of_a_bit(board):
    points = board.operating_points("zstd", 1)
    assert [point.ratio for point in points] == [1, 1.5, 2.52, 4.23, 7.1, 11.9, 20]
    for point in points:
        assert point.fixed_s == pytest.approx(FIXED_S)
        assert point.seconds_per_bit == pytest.approx(seconds_per_bit(point.ratio))
        assert point.cycles_per_bit == pytest.approx(1.8e9 * seconds_per_bit(point.ratio))
        assert point.achieved_ratio == pytest.approx(point.ratio, rel=1e-3)


def with_costs(board, change, **update):
    samples = [s.model_copy(update={"costs": tuple(change(s, cost) for cost in s.costs)}) for s in board.samples]
    return tabulate(board.model_copy(update={"samples": samples, **update}), CAMERA, REQUEST.cpu)


def test_each_ratio_has_a_fixed_cost_of_its_own(board):
    def cheap_when_lossless(sample, cost):
        return cost.model_copy(update={"busy_s": cost.busy_s - 0.9 * FIXED_S * (sample.setting.ratio == 1)})

    lossless, lossy, *_ = with_costs(board, cheap_when_lossless).operating_points("zstd", 1)
    assert (lossless.fixed_s, lossy.fixed_s) == pytest.approx((0.1 * FIXED_S, FIXED_S))


def test_strips_of_a_size_that_costs_more_than_the_straight_line_are_predicted_so(board):
    def bent(sample, cost):
        return cost.model_copy(update={"busy_s": cost.busy_s * (1.2 if cost.rows == 240 else 1)})

    table = with_costs(board, bent)
    for rows, factor in ((120, 1), (240, 1.2), (480, 1)):
        bits = rows * CAMERA.row_bits
        truth_s = factor * (FIXED_S + bits * seconds_per_bit(7.1))
        assert table.strip_seconds("zstd", 1, bits, 7.1, 1.8e9) == pytest.approx(truth_s, rel=0.01)


def test_a_size_that_costs_more_at_one_ratio_alone_is_predicted_so_from_enough_strips(board):
    def bent(sample, cost):
        is_dear = (sample.setting.ratio, cost.rows) == (20, 240)
        return cost.model_copy(update={"busy_s": cost.busy_s * (1.1 if is_dear else 1)})

    table, bits = with_costs(board.model_copy(update={"samples": board.samples * 4}), bent), 240 * CAMERA.row_bits
    for ratio, factor in ((7.1, 1), (20, 1.1)):
        truth_s = factor * (FIXED_S + bits * seconds_per_bit(ratio))
        assert table.strip_seconds("zstd", 1, bits, ratio, 1.8e9) == pytest.approx(truth_s, rel=0.01)


def test_a_paced_hosts_drift_falls_on_no_ratio_and_is_no_spread(board):
    def drifting(sample, cost):
        slower = 1 + (sample.setting.ratio or 0) / 20 + cost.tile / 10
        times = {key: getattr(cost, key) * slower for key in ("cpu_s", "busy_s", "cycles")}
        return cost.model_copy(update=times | {"host_speed": 1 / slower})

    paced = with_costs(board, drifting, info=INFO.model_copy(update={"frequency_control": "emulated"}))
    for point in paced.operating_points("zstd", 1):
        assert point.cycles_per_bit * paced.host_speed == pytest.approx(1.8e9 * seconds_per_bit(point.ratio))
        assert point.spread == pytest.approx(0, abs=1e-9)


def test_a_strips_time_allows_for_memory_and_for_other_busy_cores(board):
    for hz in LEVELS_HZ:
        for busy in (1, 2):
            truth_s = (FIXED_S + 3e6 * seconds_per_bit(7.1)) / speed(hz, busy)
            assert board.strip_seconds("zstd", 1, 3e6, 7.1, hz, busy) == pytest.approx(truth_s)


def test_throughput_is_that_of_all_busy_cores(board):
    bits = REQUEST.level_rows * CAMERA.row_bits
    level = next(level for level in board.levels if (level.frequency_hz, level.busy_cores) == (0.9e9, 2))
    assert level.throughput_bps == pytest.approx(2 * bits * speed(0.9e9, 2) / (FIXED_S + bits * seconds_per_bit(7.1)))


def test_a_host_that_sped_up_by_chance_does_not_make_two_cores_each_faster_than_one(board):
    def with_two_cores_taking(share):
        def cheaper(cost):
            return cost.model_copy(update={key: getattr(cost, key) * share for key in ("cpu_s", "busy_s", "wall_s")})

        samples = [
            s.model_copy(update={"costs": tuple(map(cheaper, s.costs))}) if s.busy_cores == 2 else s
            for s in board.samples
            if s.frequency_hz == 1.8e9
        ]
        paced = INFO.model_copy(update={"frequency_control": "simulated"})
        return tabulate(board.model_copy(update={"samples": samples, "info": paced}), CAMERA, REQUEST.cpu)

    assert with_two_cores_taking(0.5).speed(1.8e9, 2) == pytest.approx(1)
    assert with_two_cores_taking(1).speed(1.8e9, 2) == pytest.approx(1 / 1.1)


def test_a_virtual_boards_workers_slow_each_other_only_as_often_as_they_compute_together(board):
    def paced(sample):
        stretch = 1.8e9 / sample.frequency_hz
        cpu_s = 0.01 * (1.2 if sample.busy_cores == 2 and stretch < 3 else 1)
        times = {"repeats": 1, "cpu_s": cpu_s, "busy_s": cpu_s * stretch, "wall_s": cpu_s * stretch}
        return sample.model_copy(update={"costs": tuple(cost.model_copy(update=times) for cost in sample.costs)})

    info = INFO.model_copy(update={"frequency_control": "simulated"})
    samples = [paced(sample) for sample in board.samples if is_level(sample)]
    host = tabulate(board.model_copy(update={"samples": samples, "info": info}), CAMERA, REQUEST.cpu)
    assert host.speed(0.6e9, 1) == host.speed(0.6e9, 2) == pytest.approx(1 / 3)  # They have time to take turns.
    assert host.speed(0.9e9, 2) == pytest.approx(1 / 2 / (1 + 0.2 / 2))
    assert host.speed(1.8e9, 2) == pytest.approx(1 / 1.2)


def test_a_paced_hosts_levels_follow_from_the_clock_and_take_no_trial(monkeypatch):
    scripted = ScriptedBoard(monkeypatch, INFO.model_copy(update={"frequency_control": "emulated", "meter": None}))
    board = scripted.calibrate()
    assert not any(map(is_level, board.samples))
    assert (board.speed(0.9e9, 2), board.power(0.9e9, 2).watts) == pytest.approx((0.5, 2 * 10 / 8))


def test_a_brief_calibration_measures_only_what_a_plan_needs(monkeypatch):
    board = ScriptedBoard(monkeypatch).calibrate(REQUEST.model_copy(update={"depth": BRIEF}))
    assert {(s.sweep, s.setting.codec) for s in board.samples} == {(s, "zstd") for s in ("ratio", "level")}
    assert board.strip_seconds("zstd", 1, 3e6, 20, 1.8e9) == pytest.approx(FIXED_S + 3e6 * seconds_per_bit(20))


def test_the_strips_that_plans_rest_on_follow_a_rest_and_power_is_measured_without_one(monkeypatch):
    scripted = ScriptedBoard(monkeypatch)
    scripted.calibrate(only=lambda step: step.sweep in ("ratio", "level"))
    assert {(bool(trial.duration_s), bool(trial.rest_s)) for trial, _ in scripted.begun} == {
        (True, False),
        (False, True),
    }


def test_a_check_at_the_start_of_a_trial_tells_of_the_one_before(board):
    checks = [Reading(time_s=1.0, throttled=True), Reading(time_s=2.0, throttled=False)]
    assert with_health(board.samples[0], checks, (1.0, 1.5)).set_aside is None
    assert with_health(board.samples[0], checks, (0.9, 1.5)).set_aside == "the board throttled"


def test_quality_averages_the_squared_error_and_not_the_decibels(board):
    costs = [cost for s in board.samples if s.sweep == "ratio" and s.setting.ratio == 20 for cost in s.costs]
    noise = sum(cost.rows * (1e-3, 1e-4, 0)[cost.tile] for cost in costs) / sum(cost.rows for cost in costs)
    point = board.operating_points("zstd", 1)[-1]
    assert (point.psnr_db, point.worst_psnr_db) == pytest.approx((-10 * math.log10(noise), 30))


def test_a_quick_calibration_judges_the_other_codec_but_will_not_plan_with_it(board):
    assert {(item.codec, item.series) for item in judged(board).compression} == {
        (codec, series) for codec in ("zstd", "xz") for series in ("ratio", "step", "lossless", "raw")
    }
    with pytest.raises(InputError, match="no ratios for xz at effort 0, only for zstd at effort 1"):
        board.operating_points("xz", 0)


@pytest.mark.parametrize("occupancy", [1.0, 0.8])
def test_power_is_recovered_through_a_lagging_meter_and_waiting_cores(monkeypatch, occupancy):
    board = ScriptedBoard(monkeypatch, occupancy=occupancy).calibrate(only=is_level)
    for hz in LEVELS_HZ:
        for busy in (0, 1, 2):
            assert board.power(hz, busy) == (pytest.approx(static_power_w(hz, busy), rel=0.003), "measured")
        assert board.speed(hz, 2, waiting=False) == pytest.approx(speed(hz, 2))
        assert board.speed(hz, 2) == pytest.approx(speed(hz, 2) * occupancy)


def test_static_power_breaks_the_cubic_law_for_the_board_but_not_above_idle(board):
    power = judged(board).main_power
    assert power.busy_cores == 2
    assert (power.fit.verdict.outcome, power.fit.above_idle.verdict.outcome) == ("does not hold", "holds")
    text = "\n".join(describe(judged(board)))
    assert "all that is metered, 2 busy cores: does not hold" in text
    assert "above idle, 2 busy cores: holds" in text


def test_the_papers_compression_model_can_be_confirmed_and_refuted():
    paper = formula_board(cycles_per_bit=lambda ratio: math.exp(0.1 * ratio) - math.exp(0.1))
    fit = judged(paper).compression[0].fit
    assert fit.verdict.outcome == "holds"
    assert fit.models["paper"].parameters["epsilon"].value == pytest.approx(0.1)
    assert judged(formula_board()).compression[0].fit.verdict.outcome == "does not hold"


def test_power_of_cores_that_mostly_waited_judges_nothing(monkeypatch):
    board = ScriptedBoard(monkeypatch, occupancy=0.4).calibrate(only=is_level)
    assert judged(board).main_power.fit.verdict.outcome == "not assessed"
    assert any("as little as 40%" in note for note in board.notes)


def test_without_a_meter_power_is_modelled_and_not_assessed(monkeypatch):
    board = ScriptedBoard(monkeypatch, INFO.model_copy(update={"meter": None})).calibrate(only=is_level)
    assert board.power(0.9e9, 2) == (pytest.approx(2 * 10 / 8), "modelled")
    assert board.power(0.9e9, 0).watts == 0
    assert {item.fit.verdict.outcome for item in judged(board).power} == {"not assessed"}


def test_throttled_samples_are_set_aside_though_the_flag_comes_after_the_trial(monkeypatch):
    scripted = ScriptedBoard(monkeypatch, throttles=lambda trial: trial.cores == 2 and trial.frequency_hz == 1.5e9)
    board = scripted.calibrate(only=is_level)
    hot = [s for s in board.samples if (s.frequency_hz, s.busy_cores) == (1.5e9, 2)]
    assert [sample.set_aside for sample in hot] == ["the board throttled"] * 3
    assert (board.cores_at(1.5e9), board.cores_at(1.2e9)) == (1, 2)
    assert any("set aside because the board throttled" in note for note in board.notes)
    assert any("2 at 1500 MHz" in note for note in board.notes)
    with pytest.raises(InputError, match=r"0 to 1 busy cores at 1\.5 GHz, not 2"):
        board.power(1.5e9, 2)


def test_a_sample_that_throttled_once_is_taken_again(monkeypatch):
    board = ScriptedBoard(monkeypatch, throttles=lambda trial: trial.number in (4, 5, 6)).calibrate(only=is_level)
    assert any(sample.set_aside for sample in board.samples)
    assert len(board.levels) == 3 * len(LEVELS_HZ)


def test_a_board_that_always_throttles_is_given_up_early(monkeypatch):
    scripted = ScriptedBoard(monkeypatch, throttles=lambda trial: True)
    with pytest.raises(SmecError, match="in a row were set aside, the last because the board throttled"):
        scripted.calibrate()
    assert 10 < scripted.now_s < 14


def test_a_board_without_one_good_sample_has_no_tables_and_says_why(board):
    spoiled = [sample.model_copy(update={"set_aside": "it rained"}) for sample in board.samples]
    empty = tabulate(board.model_copy(update={"samples": spoiled}), CAMERA, REQUEST.cpu)
    assert (empty.levels, empty.points) == ((), ())
    assert "Does power grow" in "\n".join(describe(judged(empty)))
    assert empty.notes[0].endswith("were set aside because it rained")


def test_trials_wait_for_the_board_to_cool(monkeypatch):
    def hottest_start_c(warmer_c):
        scripted = ScriptedBoard(monkeypatch)
        scripted.heat_c = 6.0
        request = REQUEST.model_copy(update={"depth": REQUEST.depth.model_copy(update={"warmer_c": warmer_c})})
        scripted.calibrate(request, only=lambda step: is_level(step) and step.busy_cores)
        return max(temperature_c for trial, temperature_c in scripted.begun if trial.cores)

    assert hottest_start_c(warmer_c=5) < 40 + 5 + 6 + 3  # The warm-up, and a second between two health checks.
    assert hottest_start_c(warmer_c=25) > 55


def test_an_agent_that_falls_safe_ends_the_calibration_with_its_reason(monkeypatch):
    def fail(trial):
        if trial.number == 3:
            scripted.contacts[0].status.state, scripted.contacts[0].status.reason = "safe", "the meter caught fire"

    scripted = ScriptedBoard(monkeypatch, throttles=lambda trial: bool(fail(trial)))
    with pytest.raises(SmecError, match="left the calibration: the meter caught fire"):
        scripted.calibrate()


@pytest.mark.parametrize(
    ("seconds", "power_w", "applied_hz", "reason"),
    [
        (0.1, 3.0, 1e9, SHORT_WINDOW),
        (1.0, None, 1e9, "the meter gave too few readings"),
        (1.0, 3.0, 1.5e9, "the board ran at another clock than the one asked for"),
        (1.0, 3.0, 1e9, None),
    ],
)
def test_a_sample_counts_only_with_enough_readings_at_its_own_clock(seconds, power_w, applied_hz, reason):
    part = TrialDone(number=0, started_s=0, finished_s=1, applied_hz=applied_hz, progress=((0, 0), (0.5, 0), (1, 0.5)))
    readings = [Reading(time_s=n / 50, power_w=power_w) for n in range(51)]
    sample = to_sample(Step("level", 0, REQUEST.reference, 1e9, 1, ()), [part], readings, (1 - seconds, 1), METER)
    assert sample.set_aside == reason
    assert sample.occupancy == pytest.approx(1.0 if seconds < 0.5 else 0.5)
    assert sample.power_w == (pytest.approx(3.0) if power_w and seconds == 1 else None)


def test_relaying_is_split_into_idle_chunks_and_bits(board):
    def flight(chunk_bytes, chunks):
        bits = 8 * chunk_bytes * chunks
        cpu_s = 0.01 * 2 + 3e-4 * chunks + 5e-10 * bits
        return RelaySample(repeat=0, chunk_bytes=chunk_bytes, bits=bits, duration_s=2, cpu_s=cpu_s)

    flights = (flight(8192, 0), flight(8192, 200), flight(131072, 150))
    relay = tabulate(board.model_copy(update={"relay_samples": flights}), CAMERA, REQUEST.cpu).relay
    assert (relay.idle_share, relay.seconds_per_chunk, relay.seconds_per_bit) == pytest.approx((0.01, 3e-4, 5e-10))
    one_size = tabulate(board.model_copy(update={"relay_samples": flights[:2]}), CAMERA, REQUEST.cpu)
    assert one_size.relay is None
    assert "the cost of relaying was not measured" in one_size.notes


def test_a_strip_that_is_timed_twice_keeps_both_readings_of_the_hosts_speed():
    costs = [
        Cost(tile=0, first_row=0, rows=8, cpu_s=s, busy_s=s, wall_s=s, cycles=s, sent_bytes=9, host_speed=1 / s)
        for s in (1.0, 2.0)
    ]
    part = TrialDone(number=0, started_s=0, finished_s=3, costs=costs)
    sample = to_sample(Step("ratio", 0, REQUEST.reference, 1e9, 1, ()), [part], (), (0, 3), None)
    assert [at_speed(cost, 1.0).cycles for cost in sample.costs] == [1.0, 1.0]
