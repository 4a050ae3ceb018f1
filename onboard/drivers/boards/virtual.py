"""A virtual board: the real driver on a simulated sysfs tree, with simulated cores."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from onboard.drivers.boards.board import DEFAULT_PACING, VIRTUAL_FOLDER, BoardConfig, Pacing
from onboard.drivers.boards.hardware import SysfsBoard
from onboard.drivers.boards.simulated import SPEED_FILE, SimulatedCores
from onboard.drivers.clock.clocks import Clocks
from onboard.drivers.system import sysfs
from protocol.base.errors import HardwareError
from protocol.base.limits import MAX_CORES
from protocol.messages.hardware import BoardInfo, Work

T = TypeVar("T")


class VirtualCore:
    def __init__(self, clocks: Clocks, cpu: int, cores: SimulatedCores) -> None:
        self._clocks, self._cpu, self._cores = clocks, cpu, cores

    def rehearse(self, job: Callable[[], object]) -> None:
        job()

    def run(self, job: Callable[[], T], frequency_hz: float) -> tuple[T, Work]:
        with self._clocks.hold(frequency_hz, self._cpu) as hold:
            policy = self._clocks.policy_of(self._cpu).name
            result, cpu_s, busy_s, cycles = self._cores.run(job, self._cpu, policy, hold.applied_hz)
        work = Work(requested_hz=frequency_hz, applied_hz=hold.applied_hz, cpu_s=cpu_s, busy_s=busy_s, cycles=cycles)
        return result, work

    def close(self) -> None:
        pass


class VirtualBoard:
    """Wraps the real driver, and labels everything that it reports as simulated."""

    def __init__(self, config: BoardConfig, state_dir: Path | None, now: Callable[[], float]) -> None:
        if not (speed := sysfs.read_int(config.root / VIRTUAL_FOLDER / SPEED_FILE)):
            raise HardwareError(f"{config.root} is not a virtual board; `smec run --board KIND` makes them")
        self._root, self._speed = config.root, speed
        self._driver = driver = SysfsBoard(config, state_dir, now, lambda: range(MAX_CORES))
        self._cores: SimulatedCores | None = None
        self.recover, self.set_frequency = driver.recover, driver.set_frequency
        self.usage, self.readings = driver.usage, driver.readings

    def describe(self) -> BoardInfo:
        info, speed = self._driver.describe(), f"{self._speed / 1e9:g} G cycles a second"
        simulated = {
            "frequency_control": "simulated",
            "meter": info.meter and info.meter.model_copy(update={"label": "simulated"}),
            "cycles_method": f"CPU time, scaled to a standard host, x {speed}, an assumed speed",
            "cycles_label": "simulated",
            "cycle_counter": None,
        }
        return info.model_copy(update=simulated)

    def acquire(self, cores: int, top_hz: float, pacing: Pacing = DEFAULT_PACING) -> None:
        self.release()
        self._driver.acquire(cores, top_hz)
        self._cores = SimulatedCores(self._root, self._speed, cores)

    def core(self, index: int) -> VirtualCore:
        if self._cores is None:
            raise HardwareError("the board has not been acquired")
        return VirtualCore(self._driver.clocks, self._driver.cpu(index), self._cores)

    def release(self) -> None:
        if self._cores:
            self._cores.release()
        self._driver.release()
