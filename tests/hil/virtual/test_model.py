"""The physics, on a clock that the test turns, read through the real drivers."""

import random
import re
from contextlib import closing

import pytest

from hil.metering.energy import account
from hil.virtual import KINDS, spec
from hil.virtual.model import TICK_S
from onboard.drivers.clock.clock_claims import AppliedLevel
from onboard.drivers.clock.health import Monitor
from onboard.drivers.clock.policies import find_policies
from onboard.drivers.meters import find_meter
from protocol.messages.hardware import Reading
from tests.trees import CPUFREQ_DIALOGUE, CPUFREQ_SHOWN
from tests.virtual_bench import Bench


@pytest.mark.parametrize("kind", KINDS)
def test_energy_through_the_drivers_is_within_2_percent_of_the_truth(tmp_path, kind):
    with closing(Bench(kind, tmp_path)) as bench:
        meter, chance, readings, expected_j, due_s = find_meter(tmp_path), random.Random(0), [], 0.0, 0.0
        for burst in range(16):
            level_hz, cores = chance.choice(bench.spec.levels_hz), burst % 2 * chance.randint(1, bench.spec.cores)
            bench.pin(level_hz)
            for _ in range(chance.randint(5, 35)):
                step_s = TICK_S * chance.uniform(0.8, 1.3)
                bench.run(step_s, cores)
                expected_j += step_s * bench.spec.power_w(level_hz, cores)
                if bench.time_s >= due_s:
                    time_s, power_w = meter.sample(lambda: bench.time_s)
                    readings.append(Reading(time_s=time_s, power_w=power_w))
                    due_s += meter.poll_s
    assert bench.true_j == pytest.approx(expected_j)
    assert account(readings, meter.info, None, [0, bench.time_s]).total_j == pytest.approx(expected_j, rel=0.02)
    assert len({reading.power_w for reading in readings}) > 16  # There is noise.


def test_work_that_a_loaded_host_reports_late_costs_the_same_and_never_overfills_a_core(tmp_path):
    with closing(Bench("pi4", tmp_path)) as bench:
        bench.pin(1.8e9)
        bench.report(2, 0.5)
        bench.run(0.1)
        assert bench.true_j == pytest.approx(0.1 * bench.spec.power_w(1.8e9, 2))
        bench.run(0.9)
        assert bench.true_j == pytest.approx(bench.spec.power_w(1.8e9, 1))


@pytest.mark.parametrize(
    ("kind", "capture"),
    [
        *((kind, f"{kind.replace('-', '_')}_freq_sweep") for kind in KINDS if not spec(kind).is_pi),
        *((kind, f"{kind[:3]}_freq_voltage_sweep") for kind in KINDS if spec(kind).is_pi),
    ],
)
def test_levels_and_voltages_are_those_of_the_captures(reference, kind, capture):
    text, board = reference(f"captures/{capture}.txt").read_text(), spec(kind)
    assert [khz // 1000 for khz in board.levels_khz] == sorted({int(mhz) for mhz in re.findall(r"OPP: +(\d+)", text)})
    for megahertz, volts in re.findall(r"OPP: +(\d+).*@ ([\d.]+)V", text):
        assert board.volts(int(megahertz) * 1e6) == pytest.approx(float(volts))


def test_the_pi_4_draws_what_was_measured_on_one():
    measured_w = [2.799, 3.618, 4.457, 5.251, 5.908]  # BUPT-1's ground board at 1.8 GHz, with 0 to 4 busy cores.
    assert [spec("pi4").power_w(1.8e9, cores) for cores in range(5)] == pytest.approx(measured_w, rel=0.02)


def test_the_pi_4_in_orbit_draws_and_heats_as_the_one_on_bupt_1_did(tmp_path):
    measured = [(0, 2.38, 45.6), (1, 3.18, 56.1), (2, 4.03, 70.2)]  # Busy cores, watts and the mean temperature.
    with closing(Bench("pi4-orbit", tmp_path)) as bench:
        bench.pin(1.8e9)
        for cores, power_w, temperature_c in measured:
            bench.run(3000, cores)
            assert bench.spec.power_w(1.8e9, cores) == pytest.approx(power_w, rel=0.02)
            assert health_at_top(bench)["temperature_c"] == pytest.approx(temperature_c, abs=2)
        bench.run(300, cores=4)
        assert health_at_top(bench)["throttled"] is True


def test_the_kernel_refuses_clamps_and_rounds(tmp_path):
    with closing(Bench("orin-nano", tmp_path)) as bench:
        bench.write(setspeed=960_000, governor="turbo")
        assert (bench.read("setspeed"), bench.read("governor")) == ("<unsupported>", "schedutil")
        for files, khz in [
            ({"governor": "userspace", "setspeed": 900_000}, 960_000),
            ({"setspeed": 115_200}, 729_600),
            ({"min_freq": 1}, 115_200),
            ({"setspeed": 9_000_000}, 1_510_400),
            ({"max_freq": 1_000_000}, 960_000),
        ]:
            bench.write(**files)
            assert bench.read("cur_freq") == str(khz)


def test_the_stock_governor_follows_the_load(tmp_path):
    with closing(Bench("pi4", tmp_path)) as bench:
        for cores, khz in [(1, "1800000"), (0, "600000")]:
            bench.run(TICK_S, cores)
            assert bench.read("cur_freq") == khz


def health_at_top(bench):
    top_hz = bench.spec.levels_hz[-1]
    level = AppliedLevel(hz=top_hz, wanted_hz=top_hz, since_s=0)
    return Monitor(bench.root, find_policies(bench.root)[0], lambda: level).check()


@pytest.mark.parametrize(("kind", "ambient_c"), [("pi4", 52), ("jetson-nano", 85)])
def test_a_hot_board_throttles_and_recovers(tmp_path, kind, ambient_c):
    with closing(Bench(kind, tmp_path, ambient_c=ambient_c)) as bench:
        top_hz = bench.spec.levels_hz[-1]
        bench.pin(top_hz)
        assert health_at_top(bench)["throttled"] is False
        for _ in range(900):
            bench.run(1, cores=4)
        hot = health_at_top(bench)
        assert hot["throttled"] is True
        assert hot["temperature_c"] == pytest.approx(bench.spec.throttle_c, abs=4)
        if kind == "pi4":
            assert hot["measured_hz"] < hot["reported_hz"] == top_hz
        else:
            assert hot["reported_hz"] < top_hz
        for _ in range(600):
            bench.run(1)
        assert (health_at_top(bench)["throttled"], health_at_top(bench)["reported_hz"]) == (False, top_hz)


def test_a_starved_pi_says_so(tmp_path):
    with closing(Bench("pi5", tmp_path, supply_v=4.5)) as bench:
        bench.pin(2.4e9)
        health = health_at_top(bench)
    assert (health["under_voltage"], health["measured_hz"], health["reported_hz"]) == (True, 1.5e9, 2.4e9)


@pytest.mark.parametrize("kind", ["orin-nano", "agx-orin"])
def test_an_orins_sensor_follows_a_step_with_the_lag_that_the_driver_states(tmp_path, kind):
    with closing(Bench(kind, tmp_path)) as bench:
        meter, top_hz, cores = find_meter(tmp_path), bench.spec.levels_hz[-1], bench.spec.cores
        bench.pin(top_hz)
        for _ in range(250):
            bench.run(TICK_S)
        idle_w, busy_w, missed_j = bench.spec.power_w(top_hz, 0), bench.spec.power_w(top_hz, cores), 0.0
        for _ in range(150):
            bench.run(TICK_S, cores)
            missed_j += (busy_w - meter.sample(lambda: 0.0)[1]) * TICK_S
    assert meter.info.interval_s == pytest.approx(0.43, abs=1e-3)
    assert missed_j / (busy_w - idle_w) == pytest.approx(0.43, rel=0.1)


def test_the_files_read_as_those_of_a_real_kernel(tmp_path):
    with closing(Bench("pi4", tmp_path)) as bench:
        for name, value, shown in CPUFREQ_DIALOGUE:
            bench.write(**{name: value})
            assert " ".join(map(bench.read, CPUFREQ_SHOWN)) == shown, (name, value)
