"""How the boards and the time scale are chosen, on boards that take a job's real time."""

import pytest

from hil.bench.runner import Options, open_bench
from protocol.base.errors import InputError
from tests.profiles import formula_board, formula_profile
from tests.runs import small_plan

# Slots of under a millisecond, so that even one image in each is the work of several Pi 4s.
HURRIED = {
    "task.frame_widths": [2, 2],
    "ring.satellites": 1,
    "ring.destination": 0,
    "camera.gsd_m": 0.005,
    "cpu.cores": 1,
    "cpu.max_frequency_ghz": 100,
    "compression.ratio": 4,
    "downlink.rate_gbps": 100,
}


@pytest.fixture(scope="module")
def bench():
    with open_bench(small_plan(HURRIED, "local"), Options(board="pi4")) as opened:
        yield opened


def test_a_rehearsal_finds_the_boards_and_the_time_scale_is_no_smaller(bench):
    scale = bench.choose_scale(small_plan(HURRIED, "local"))
    assert (scale.boards_chosen_by, scale.time_scale_chosen_by) == ("rehearsal", "probe")
    assert scale.time_scale >= scale.boards == scale.boards_needed > 2


def test_a_board_stands_for_no_more_boards_than_the_time_scale(bench):
    scale = bench.choose_scale(small_plan(HURRIED, "local"), 2)
    assert (scale.boards, scale.boards_chosen_by) == (2, "time-scale")
    assert scale.boards_needed > 2


def test_stated_boards_above_the_time_scale_are_refused(bench):
    with pytest.raises(InputError, match="time scale of 5 or more"):
        bench.choose_scale(small_plan(HURRIED | {"cpu.boards": 5}, "local"), 2)


def test_a_rehearsal_holds_paced_cores_to_the_profiles_speed_as_the_run_will():
    plan = small_plan(HURRIED | {"cpu.max_frequency_ghz": 20}, "local")
    board = formula_board()
    board = board.model_copy(update={"info": board.info.model_copy(update={"cycles_label": "estimated"})})
    slow, fast = (formula_profile(board.model_copy(update={"host_speed": speed})) for speed in (1e-3, 1e3))
    with open_bench(plan, Options()) as paced:
        on_slow, on_fast = (
            min(paced.choose_scale(plan, 1000, profile).boards for _ in range(3)) for profile in (slow, fast)
        )
    assert on_slow > 2 * on_fast  # Each correction is at its limit, so the truth is four times.
