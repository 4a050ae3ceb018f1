import numpy as np
import pytest

from onboard.drivers.timing import host_speed
from onboard.drivers.timing.host_speed import LIKE_A_STRIP, slowness, with_host_speed, with_rough_host_speed
from protocol import codec


def speed_with(monkeypatch, passes, reader=with_rough_host_speed):
    readings = iter(passes)
    monkeypatch.setattr(host_speed, "slowness", lambda _: next(readings))
    return reader(lambda: sum(range(100_000)))[1]


@pytest.mark.parametrize(("passes", "speed"), [((1, 3), 0.5), ((9, 9), 0.25), ((0.1, 0.1), 4), ((0, 0), 1)])
def test_a_paced_job_counts_the_speed_at_both_ends_within_reason(monkeypatch, passes, speed):
    assert speed_with(monkeypatch, passes, with_host_speed) == pytest.approx(speed)


def test_the_yardstick_codes_a_new_picture_each_time_and_all_are_as_much_work(monkeypatch):
    coded, encode_at_step = [], codec.Encoder.encode_at_step
    monkeypatch.setattr(codec.Encoder, "encode_at_step", lambda *given: coded.append(encode_at_step(*given).data))
    for _ in range(64):
        slowness(LIKE_A_STRIP)
    sizes = np.array([len(data) for data in coded])
    assert len(set(coded)) == 64
    assert sizes == pytest.approx(sizes.mean(), rel=0.02)


@pytest.mark.parametrize("passes", [(1.3, 1.1, 1.02, 1, 1), (3, 1.35, 1.15, 1.06, 1), (1.3, 1.1, 1.02, 1, 9)])
def test_a_cold_core_or_an_interruption_does_not_pass_for_a_slow_host(monkeypatch, passes):
    monkeypatch.setattr(host_speed, "LONG_JOB_S", float("inf"))
    assert speed_with(monkeypatch, passes) == pytest.approx(1)


def test_a_long_job_counts_the_speed_at_both_ends(monkeypatch):
    monkeypatch.setattr(host_speed, "LONG_JOB_S", -1.0)
    assert speed_with(monkeypatch, [1] * 5 + [3] * 5) == pytest.approx(0.5)
