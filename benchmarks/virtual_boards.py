"""How true the energy read from virtual boards is, and what twenty of them cost the host.

Run with `python -m benchmarks.virtual_boards`.
"""

import os
import sys
import tempfile
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import psutil

from hil.metering.energy import account
from hil.virtual import KINDS, VirtualBoards
from onboard.drivers import open_board
from onboard.drivers.boards.board import BoardDriver
from protocol.base.priority import GIL_SWITCH_S, yield_to_links

DATA = os.urandom(200_000)
CORES, RING = 4, 20
BURST_S, PAUSE_S, BURSTS, IDLE_S = 0.7, 0.3, 4, 3.0


def _compress(board: BoardDriver, frequency_hz: float, until_s: float, index: int) -> None:
    yield_to_links()
    core = board.core(index)
    while time.monotonic() < until_s:
        core.run(lambda: zlib.compress(DATA), frequency_hz)


def energy_error(kind: str, folder: Path) -> float:
    """Reported over true energy, less one, for bursts on four cores at the top and the middle level in turn."""
    with VirtualBoards(kind, 1, folder) as boards:
        levels_hz, board = boards.spec.levels_hz, open_board(boards.configs[0], folder, time.monotonic)
        meter = board.describe().meter
        board.acquire(CORES, levels_hz[-1])
        time.sleep(PAUSE_S)
        started_s = time.monotonic()
        for burst in range(BURSTS):
            level_hz = levels_hz[len(levels_hz) // 2 if burst % 2 else -1]
            with ThreadPoolExecutor(CORES) as pool:
                list(pool.map(partial(_compress, board, level_hz, time.monotonic() + BURST_S), range(CORES)))
            time.sleep(PAUSE_S)
        ended_s = time.monotonic()
        board.release()
        reported_j = account(board.readings(), meter, None, [started_s, ended_s]).total_j if meter else None
        return (reported_j or float("nan")) / boards.energy_j(0, started_s, ended_s) - 1


def _cpu_s(processes: list[psutil.Process]) -> float:
    """With their children that have ended, such as each vcgencmd."""
    return float(sum(sum(process.cpu_times()[:4]) for process in processes))


def ring_cost(kind: str, folder: Path) -> float:
    """Host cores that a ring's simulator and samplers use."""
    with VirtualBoards(kind, RING, folder) as boards, ExitStack() as stack:
        processes = [psutil.Process(), *psutil.Process().children()]
        for config in boards.configs:
            board = open_board(config, config.root / "state", time.monotonic)
            stack.callback(board.release)
            board.acquire(CORES, boards.spec.levels_hz[-1])
        started_s, before_s = time.monotonic(), _cpu_s(processes)
        time.sleep(IDLE_S)
        return (_cpu_s(processes) - before_s) / (time.monotonic() - started_s)


def main() -> None:
    sys.setswitchinterval(GIL_SWITCH_S)
    print(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}")
    for kind in sys.argv[1:] or KINDS:
        with tempfile.TemporaryDirectory() as folder:
            error, cost = energy_error(kind, Path(folder, "one")), ring_cost(kind, Path(folder, "ring"))
        print(f"{kind:<12} energy error {error:+.2%}   {RING} boards use {cost:.2f} cores", flush=True)


if __name__ == "__main__":
    main()
