"""The stated uncertainty, against errors whose size is known: where nothing is done, energy above idle is zero."""

import random

import numpy as np
import pytest
from scipy.signal import lfilter

from hil.metering.energy import account
from hil.metering.meter_log import read_meter_log
from onboard.drivers.boards.sampler import JITTER, next_due_s
from protocol.messages.hardware import MeterInfo, Reading

METER = MeterInfo(name="m", label="measured", covers="all", interval_s=1, resolution_w=0, relative_error=0)
FAST = METER.model_copy(update={"interval_s": 0.01})


def judged(powers_w, idle_s=15, run_s=60, runs=100, reads_after=True):
    """The share of runs that two sigma covers, and the median sigma over the true rms error."""
    length = 2 * idle_s + run_s + 3
    results = []
    for first in np.linspace(0, len(powers_w) - length, runs).astype(int):
        part = enumerate(powers_w[first : first + length])
        readings = [Reading(time_s=t, power_w=w) for t, w in part if not np.isnan(w)]
        after = (idle_s + run_s + 2, length - 1) if reads_after else None
        results.append(account(readings, METER, (0, idle_s), [idle_s, idle_s + run_s], after))
    errors_j, sigmas_j = np.transpose([(each.above_idle_j, each.above_idle_uncertainty_j) for each in results])
    return np.mean(np.abs(errors_j) <= 2 * sigmas_j), np.median(sigmas_j) / np.sqrt(np.mean(errors_j**2))


@pytest.mark.slow
@pytest.mark.parametrize(("idle_s", "run_s"), [(15, 60), (12, 20)])
def test_two_sigma_covers_a_real_idle_board(reference, idle_s, run_s):
    log = read_meter_log(reference("measurements/raw/rpi4_ground_4core_stress.csv"))
    covered, size = judged(np.array(log.powers_w[1810:], dtype=float), idle_s, run_s)
    assert 0.92 <= covered <= 0.99
    assert size < 1.8


@pytest.mark.slow
def test_two_sigma_covers_a_real_idle_board_that_was_read_only_before_the_run(reference):
    log = read_meter_log(reference("measurements/raw/rpi4_ground_4core_stress.csv"))
    covered, _ = judged(np.array(log.powers_w[1810:], dtype=float), reads_after=False)
    assert 0.92 <= covered <= 0.99


@pytest.mark.slow
def test_two_sigma_covers_a_real_board_under_a_steady_load(reference):
    log = read_meter_log(reference("measurements/raw/rpi4_orbit_4core_stress.csv"), current="I_Pi-A:mA", voltage="5.1")
    covered, size = judged(np.array(log.powers_w[900:], dtype=float))
    assert covered >= 0.92
    assert size < 1.8


@pytest.mark.parametrize("memory_s", [0.01, 5, 60])
def test_two_sigma_covers_noise_of_known_memory_and_is_not_inflated(memory_s):
    kept = np.exp(-1 / memory_s)
    noise = lfilter([np.sqrt(1 - kept**2)], [1, -kept], np.random.default_rng(1).normal(size=20_000))
    covered, size = judged(3 + 0.1 * noise)
    assert covered >= 0.9
    assert 0.8 < size < 1.6


def test_a_steady_drift_cancels_with_a_window_after_the_run():
    readings = [Reading(time_s=t, power_w=3 + 0.002 * t + (2 if 20 < t < 70 else 0)) for t in range(101)]
    assert account(readings, METER, (0, 15), [15, 75]).above_idle_j == pytest.approx(98 + 4.5)
    result = account(readings, METER, (0, 15), [15, 40, 75], (80, 100))
    assert (result.above_idle_j, result.flags) == (pytest.approx(98), ())
    assert sum(frame.above_idle_j for frame in result.frames) == pytest.approx(98)


def test_idle_power_that_differs_across_the_run_is_flagged_and_covered():
    readings = [Reading(time_s=t, power_w=3 if t < 75 else 4) for t in range(101)]
    result = account(readings, METER, (0, 15), [15, 74], (80, 100))
    assert result.flag_codes == ("idle_moved",)
    assert abs(result.above_idle_j) < 2 * result.above_idle_uncertainty_j


def bursts(times_s):
    """100 frames of 0.1 s, each 4 W above idle for 46 ms: 18.4 J."""
    readings = [Reading(time_s=t, power_w=6 if 0 <= t < 10 and t % 0.1 < 0.046 else 2) for t in times_s]
    return account(readings, FAST, (-2, -0.1), np.arange(101) / 10)


@pytest.mark.parametrize("period_s", [0.1, 0.05, 0.2, 0.1003])
def test_a_log_in_step_with_the_frames_is_flagged_and_its_error_covered(period_s):
    result = bursts(np.arange(-2, 10.5, period_s) + 0.002)
    assert "aliased" in result.flag_codes
    assert any("aliasing" in doubt for doubt in result.doubts)
    assert abs(result.above_idle_j - 18.4) < 2 * result.above_idle_uncertainty_j


@pytest.mark.parametrize("period_s", [0.0618, 0.001])
def test_a_log_that_sees_every_part_of_the_slot_is_not_flagged(period_s):
    result = bursts(np.arange(-2, 10.5, period_s) + 0.0002)
    assert "aliased" not in result.flag_codes
    assert result.above_idle_j == pytest.approx(18.4, rel=0.04)


def test_the_agents_sampler_does_not_keep_step_with_a_slot_of_its_own_period():
    results = []
    for seed in range(20):
        chance, times_s = random.Random(seed), [-1.998]
        while times_s[-1] < 10.5:
            times_s.append(next_due_s(times_s[-1], times_s[-1], 0.1, JITTER, chance))
        results.append(bursts(times_s))
    assert not any("aliased" in result.flag_codes for result in results)
    assert np.mean([result.above_idle_j for result in results]) == pytest.approx(18.4, rel=0.05)
    assert sum(abs(each.above_idle_j - 18.4) < 2 * each.above_idle_uncertainty_j for each in results) >= 18


def test_blurred_frames_leave_the_totals_in_no_doubt():
    result = account([Reading(time_s=t, power_w=3) for t in range(40)], METER, (0, 15), [15, 16, 35])
    assert (result.flag_codes, len(result.flags), result.doubts) == (("frames_blurred",), 1, ())
