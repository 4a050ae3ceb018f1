from hypothesis import given
from hypothesis import strategies as st

from protocol.messages.skips import Skip, Skips

TWO = [Skip(at_s=5, skipped_s=100), Skip(at_s=8, skipped_s=130)]


def test_run_time_jumps_at_each_skip():
    assert [Skips(TWO).run_s(bench_s) for bench_s in (-1, 4, 5, 7, 8, 9)] == [-1, 4, 105, 107, 138, 139]


def test_a_run_time_that_is_skipped_over_comes_at_the_skip():
    assert [Skips(TWO).bench_s(run_s) for run_s in (4, 50, 105, 106, 120, 139)] == [4, 5, 5, 6, 8, 9]


@given(st.lists(st.sampled_from(TWO)))
def test_lost_late_and_repeated_skips_leave_the_same_time_once_the_last_is_heard(heard):
    assert Skips([*heard, TWO[-1], *heard]).run_s(9) == 139
