import pytest

from onboard.drivers.timing import host_speed
from onboard.drivers.timing.host_speed import STANDARD_S, with_host_speed


def speed_with(monkeypatch, passes):
    readings_s = iter(STANDARD_S * each for each in passes)
    monkeypatch.setattr(host_speed, "yardstick_s", lambda: next(readings_s))
    return with_host_speed(lambda: sum(range(100_000)))[1]


@pytest.mark.parametrize("passes", [(1.3, 1.1, 1.02, 1, 1), (3, 1.35, 1.15, 1.06, 1), (1.3, 1.1, 1.02, 1, 9)])
def test_a_cold_core_or_an_interruption_does_not_pass_for_a_slow_host(monkeypatch, passes):
    monkeypatch.setattr(host_speed, "LONG_JOB_S", float("inf"))
    assert speed_with(monkeypatch, passes) == pytest.approx(1)


def test_a_long_job_counts_the_speed_at_both_ends(monkeypatch):
    monkeypatch.setattr(host_speed, "LONG_JOB_S", -1.0)
    assert speed_with(monkeypatch, [1] * 5 + [3] * 5) == pytest.approx(0.5)
