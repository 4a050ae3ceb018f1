import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import pytest

from onboard.drivers import open_board
from onboard.drivers.boards import hardware, paced
from onboard.drivers.boards.board import BoardConfig, Pacing
from onboard.drivers.boards.sampler import Sampler
from onboard.drivers.clock.health import CpuHealth
from onboard.drivers.system import host
from onboard.drivers.timing import cycles, stopwatch
from onboard.drivers.timing.host_speed import LIGHT, LIKE_A_STRIP
from tests.trees import add_policy, clock_settings


def spin(cpu_s=0.005):
    until_s = time.thread_time() + cpu_s
    while time.thread_time() < until_s:
        pass


def in_worker(board, job, frequency_hz):
    def work():
        with closing(board.core(0)) as core:
            return core.run(job, frequency_hz)

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


@pytest.fixture
def paced_board(tmp_path):
    board = open_board(BoardConfig(root=tmp_path), tmp_path / "state", time.monotonic)
    board.acquire(4, 1.8e9)
    return board


def test_paced_work_takes_its_cycles_over_the_clock(tmp_path, paced_board):
    add_policy(tmp_path, [0], [600_000, 1_800_000])
    before = clock_settings(tmp_path)
    _, work = in_worker(paced_board, spin, 0.3e9)
    assert work.busy_s == pytest.approx(work.cycles / 0.3e9)
    assert work.cpu_s >= 0.005
    assert clock_settings(tmp_path) == before
    assert (paced_board.describe().frequency_control, paced_board.describe().meter) == ("emulated", None)


@pytest.mark.parametrize(("calibrated", "now", "factor"), [(None, 0.5, 1), (1.0, 0.8, 0.8), (0.5, 2.0, 2)])
def test_paced_work_keeps_the_calibrated_speed_of_a_drifting_host(paced_board, monkeypatch, calibrated, now, factor):
    monkeypatch.setattr("onboard.drivers.timing.host_speed.slowness", lambda _: 1 / now)
    paced_board.acquire(4, 1.8e9, Pacing(calibrated, core_is_top_clock=True))
    _, work = in_worker(paced_board, spin, 0.9e9)
    assert work.busy_s == pytest.approx(2 * factor * work.cpu_s)


@pytest.mark.parametrize(("image_bits", "wanted"), [(480 * 270 * 24, LIGHT), (960 * 540 * 24, LIKE_A_STRIP)])
def test_a_calibration_reads_the_hosts_speed_as_a_run_does_but_corrects_nothing(
    paced_board, monkeypatch, image_bits, wanted
):
    read = []
    monkeypatch.setattr("onboard.drivers.timing.host_speed.slowness", lambda yardstick: read.append(yardstick) or 2)
    monkeypatch.setattr(paced_board, "_counter_problem", "no cycle counter")
    works, yardsticks = [], []
    for pacing in (Pacing(core_is_top_clock=True, is_calibrating=True), Pacing(1.0, core_is_top_clock=True)):
        paced_board.acquire(4, 1.8e9, pacing._replace(image_bits=image_bits))
        works.append(in_worker(paced_board, partial(read.append, "job"), 1.8e9)[1])
        yardsticks.append(read.copy())
        read.clear()
    assert yardsticks[0] == yardsticks[1]
    assert set(yardsticks[0]) == {wanted, "job"}
    assert [work.host_speed for work in works] == [0.5, 0.5]
    assert [work.busy_s for work in works] == pytest.approx([works[0].cpu_s, works[1].cpu_s / 2])


def test_paced_cores_whose_results_are_held_long_compute_in_turns(paced_board):
    paced_board.acquire(4, 1.8e9, Pacing(hold_factor=100))

    def span():
        started_s = time.monotonic()
        time.sleep(0.02)
        return started_s, time.monotonic()

    with ThreadPoolExecutor(2) as pool:
        first, second = sorted(pool.map(lambda _: in_worker(paced_board, span, 0.3e9)[0], range(2)))
    assert first[1] <= second[0]


def test_paced_cores_compute_at_once(paced_board):
    both = threading.Barrier(2)
    with ThreadPoolExecutor(2) as pool:
        met = pool.map(lambda _: in_worker(paced_board, partial(both.wait, 30), 0.3e9)[0], range(2))
        assert sorted(met) == [0, 1]


@pytest.mark.parametrize("clock_hz", [2e9, None])
def test_without_a_counter_cycles_follow_the_hosts_clock_or_an_assumed_one(paced_board, monkeypatch, clock_hz):
    monkeypatch.setattr(paced, "counter_problem", lambda: "no cycle counter")
    monkeypatch.setattr(host, "reported_clock_hz", lambda: clock_hz)
    _, work = in_worker(paced_board, spin, 1.8e9)
    assert work.cycles == work.cpu_s * (clock_hz or paced.ASSUMED_HZ)
    assert paced_board.describe().cycles_method.startswith(
        "CPU time x the 2.000 GHz" if clock_hz else "CPU time x an assumed"
    )
    assert paced_board.describe().cycles_label == "estimated"


def test_a_paced_job_that_the_counter_missed_has_no_cycles_rather_than_an_estimate(paced_board, monkeypatch):
    monkeypatch.setattr(paced, "counter_problem", lambda: None)
    monkeypatch.setattr(stopwatch, "Counter", lambda: SimpleNamespace(read=lambda: (0, 0, 0), close=lambda: None))
    monkeypatch.setattr(host, "reported_clock_hz", lambda: 2e9)
    _, work = in_worker(paced_board, spin, 1e9)
    assert (paced_board.describe().cycles_label, work.cycles) == ("measured", None)
    assert work.busy_s == pytest.approx(2 * work.cpu_s)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux pins threads")
def test_a_worker_is_pinned_and_the_rest_of_the_agent_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr(hardware, "counter_state", lambda: "absent")
    allowed = os.sched_getaffinity(0)
    add_policy(tmp_path, [max(allowed)], [600_000, 1_200_000], scaling_driver="acpi-cpufreq")
    board = open_board(BoardConfig(kind="hardware", root=tmp_path), tmp_path / "state", time.monotonic)
    board.acquire(1, 1.2e9)
    pinned, work = in_worker(board, partial(os.sched_getaffinity, 0), 0.5e9)
    board.release()
    assert (pinned, os.sched_getaffinity(0)) == ({max(allowed)}, allowed)
    assert (work.requested_hz, work.applied_hz, work.cycles) == (0.5e9, 0.6e9, work.cpu_s * 0.6e9)
    assert (board.describe().frequency_control, board.describe().cycles_label) == ("hardware", "estimated")


def test_a_counter_counts_only_its_own_thread():
    try:
        counter = cycles.Counter(cycles.SOFTWARE, cycles.TASK_CLOCK)  # Nanoseconds; a virtual machine has this one.
    except OSError as error:
        pytest.skip(f"perf_event_open is not available: {error.strerror}")
    with closing(counter), ThreadPoolExecutor(1) as pool:
        before = counter.read()
        pool.submit(spin, 0.2).result()
        spin(0.01)
        assert 0.009e9 < cycles.events_between(before, counter.read()) < 0.2e9


@pytest.mark.parametrize(("after", "events"), [((900, 100, 100), 900), ((900, 100, 75), 1200), ((9, 100, 1), None)])
def test_a_shared_counter_is_scaled_or_dropped(after, events):
    assert cycles.events_between((0, 0, 0), after) == events


def test_a_32_bit_python_on_a_64_bit_pi_kernel_uses_the_32_bit_call():
    hosts = [("aarch64", 8), ("aarch64", 4), ("armv7l", 4), ("x86_64", 8), ("mips", 4)]
    assert [cycles.syscall_number(*each) for each in hosts] == [241, 364, 364, 298, None]


def test_without_a_meter_health_is_still_sampled_on_the_agents_clock():
    checked = threading.Event()
    sampler = Sampler(None, lambda: checked.set() or CpuHealth(temperature_c=40.0), lambda: 7.0)
    checked.wait()
    sampler.stop()
    first = sampler.take()[0]
    assert (first.time_s, first.power_w, first.temperature_c) == (7.0, None, 40.0)
    assert sampler.take() == []
