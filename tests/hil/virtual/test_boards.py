"""Living boards, in real time."""

import random
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from hil.metering.energy import account
from hil.virtual import KINDS, VirtualBoards
from onboard.drivers import open_board
from onboard.drivers.boards.board import BoardConfig
from onboard.probe import probe
from protocol.base.errors import HardwareError, InputError, SmecError
from protocol.base.priority import yield_to_links

DATA = random.Random(0).randbytes(100_000)


def compress_on(board, cores, frequency_hz, jobs):
    def work(index):
        yield_to_links()
        core = board.core(index)
        return [core.run(lambda: zlib.compress(DATA), frequency_hz)[1] for _ in range(jobs)]

    with ThreadPoolExecutor(cores) as pool:
        return [each for works in pool.map(work, range(cores)) for each in works]


@pytest.mark.parametrize("kind", KINDS)
def test_a_board_is_busy_for_its_own_time_however_few_cores_the_host_has(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("onboard.drivers.timing.host_speed.slowness", lambda _: 1 / 2)
    with VirtualBoards(kind, 1, tmp_path) as boards:
        spec, board = boards.spec, open_board(boards.configs[0], tmp_path, time.monotonic)
        info, level_hz = board.describe(), spec.levels_hz[8]
        assert {info.frequency_control, info.cycles_label, info.meter.label} == {"simulated"}
        assert (info.cores, info.policies[0].frequencies_hz, info.problems) == (spec.cores, spec.levels_hz, ())
        board.acquire(spec.cores, spec.levels_hz[-1])
        assert board.set_frequency(level_hz - 1e6) == level_hz
        started_s = time.monotonic()
        assert boards.energy_j(0, started_s, started_s) == 0  # Also ends the simulator's step here.
        works = compress_on(board, spec.cores, level_hz, 2)
        time.sleep(time.monotonic() - started_s + 0.1)  # Longer than any core can be behind.
        boards.energy_j(0, started_s, started_s)
        ended_s = time.monotonic()
        true_j = boards.energy_j(0, started_s, ended_s)
        board.release()
    busy_s, duration_s = sum(work.busy_s for work in works), ended_s - started_s
    assert busy_s == pytest.approx(sum(work.cpu_s for work in works) * 2 * spec.cycles_per_host_second / level_hz)
    assert busy_s == pytest.approx(sum(work.cycles for work in works) / level_hz)
    assert true_j == pytest.approx(duration_s * spec.power_w(level_hz, busy_s / duration_s), rel=1e-3)


@pytest.mark.idle
@pytest.mark.parametrize("kind", KINDS)
def test_sampled_energy_is_within_2_percent_of_the_truth(tmp_path, kind):
    with VirtualBoards(kind, 1, tmp_path) as boards:
        levels_hz, board = boards.spec.levels_hz, open_board(boards.configs[0], tmp_path, time.monotonic)
        board.acquire(4, levels_hz[-1])
        started_s = time.monotonic()
        while time.monotonic() < started_s + 8:
            for level_hz in (levels_hz[-1], levels_hz[len(levels_hz) // 2]):
                compress_on(board, 4, level_hz, 20)
                time.sleep(0.3)
        ended_s = time.monotonic()
        board.release()
        result = account(board.readings(), board.describe().meter, None, [started_s, ended_s])
        assert result.total_j == pytest.approx(boards.energy_j(0, started_s, ended_s), rel=0.02)


def test_a_virtual_tree_is_never_called_measured_and_no_other_is_called_virtual(tmp_path):
    with VirtualBoards("pi4", 2, tmp_path) as boards:
        first, second = (probe(config.root) for config in boards.configs)
    assert (first["meter"]["label"], first["frequency_control"]) == ("simulated", "simulated")
    assert first["host_id"] != second["host_id"]
    with pytest.raises(HardwareError, match="not a virtual board"):
        open_board(BoardConfig(kind="virtual", root=tmp_path), tmp_path, time.monotonic)


def test_a_simulator_that_dies_voids_the_run(tmp_path):
    before = set(psutil.Process().children())
    boards = VirtualBoards("pi4", 1, tmp_path).__enter__()
    (simulator,) = set(psutil.Process().children()) - before
    simulator.kill()
    with pytest.raises(SmecError, match="readings are void"):
        boards.__exit__(None)


def test_bad_requests_are_refused(tmp_path):
    with pytest.raises(InputError, match="choose from pi4, pi4-orbit, pi5"):
        VirtualBoards("pi6", 1, tmp_path)
    with VirtualBoards("pi4", 1, tmp_path) as boards:
        with pytest.raises(InputError, match="did not run"):
            boards.energy_j(0, time.monotonic(), time.monotonic() + 3600)
        with pytest.raises(InputError, match="fresh folder"):
            VirtualBoards("pi5", 1, tmp_path).__enter__()
