"""A board whose clock is set and whose power is read through sysfs.

A board with a problem in its clock or meter refuses a run, and never falls back to pacing. Each worker computes in a
process that is pinned to its own CPU, and agents on one host take different CPUs while any are free. Handing a strip to
that process counts in the board's energy and the agent's CPU time, but not in the job's cycles. Calibration, plans and
`smec doctor` take a board's levels from its first policy, so they suit boards whose cores are alike.
"""

import contextlib
import logging
import os
import platform
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeVar

import psutil

from onboard.drivers.boards.board import DEFAULT_PACING, BoardConfig, Pacing
from onboard.drivers.boards.sampler import Sampler
from onboard.drivers.clock.clocks import Clocks
from onboard.drivers.clock.health import Monitor
from onboard.drivers.clock.policies import CPU_FOLDER
from onboard.drivers.meters import Meter, find_meter, unread_sensor
from onboard.drivers.meters.meter import WITHOUT_METER
from onboard.drivers.system import firmware, host, permissions, sysfs
from onboard.drivers.timing.cycles import COUNTER_METHOD, COUNTER_PROBLEMS, counter_state
from onboard.drivers.timing.worker_process import WorkerProcess
from protocol.base.errors import HardwareError, SmecError
from protocol.messages.hardware import BoardInfo, MeterInfo, Policy, Reading, Work

T = TypeVar("T")
log = logging.getLogger(__name__)

FIRST_READING_TRIES = 3


class PinnedCore:
    """Pins the calling thread to one CPU, and does its jobs in a child process that inherits the pinning."""

    def __init__(self, clocks: Clocks, cpu: int, counted: bool) -> None:
        try:
            os.sched_setaffinity(0, {cpu})  # On Linux, 0 is the calling thread.
        except OSError as error:
            raise HardwareError(f"cannot pin a worker to CPU {cpu}: {error.strerror}; is it online?") from error
        self._clocks, self._cpu, self._counted, self.process = clocks, cpu, counted, WorkerProcess(counted)

    def rehearse(self, job: Callable[[], object]) -> None:
        self.process.time(job)

    def run(self, job: Callable[[], T], frequency_hz: float) -> tuple[T, Work]:
        with self._clocks.hold(frequency_hz, self._cpu) as hold:
            result, cpu_s, cycles = self.process.time(job)
        cycles = cycles if self._counted else cpu_s * hold.applied_hz
        work = Work(requested_hz=frequency_hz, applied_hz=hold.applied_hz, cpu_s=cpu_s, busy_s=cpu_s, cycles=cycles)
        return result, work

    def close(self) -> None:
        self.process.close()


class SysfsBoard:
    """The driver of a real board. `allowed_cpus` gives the CPUs that workers may use.

    A fault is reported by `describe` and stops `acquire`. The agent still starts, so that it can be asked what is
    wrong.
    """

    def __init__(
        self,
        config: BoardConfig,
        state_dir: Path | None,
        now: Callable[[], float],
        allowed_cpus: Callable[[], Collection[int]] = host.usable_cpus,
    ) -> None:
        self._config, self._root, self._now = config, config.root, now
        self._allowed_cpus = allowed_cpus
        self.clocks = Clocks(config.root, state_dir)
        self._cpus: tuple[int, ...] = ()
        self._sampler: Sampler | None = None
        self._processes: list[WorkerProcess] = []
        self._earlier_cpu_s = 0.0
        self._is_counted = False
        self._recovery_problem: str | None = None

    def recover(self) -> None:
        try:
            self.clocks.recover()
        except (HardwareError, OSError) as error:
            self._recovery_problem = f"the clock settings of an earlier agent were not restored: {error}"
            log.warning(self._recovery_problem)

    def _usable_cpus(self, policies: tuple[Policy, ...]) -> list[int]:
        """The CPUs that workers may use, with the second hardware threads of cores last."""
        cpus = sorted({cpu for policy in policies for cpu in policy.cpus}.intersection(self._allowed_cpus()))

        def is_sibling(cpu: int) -> bool:
            siblings = sysfs.read_text(self._root / CPU_FOLDER / f"cpu{cpu}/topology/thread_siblings_list") or f"{cpu}"
            return siblings.replace("-", ",").split(",")[0] != f"{cpu}"

        return sorted(cpus, key=is_sibling)

    def _read_meter(self) -> tuple[Meter | None, MeterInfo | None, str | None]:
        """The meter, what it says of itself, and what is wrong with it."""
        try:
            return self._first_reading(find_meter(self._root, self._config.meter, self._config.shunt_ohms))
        except SmecError as error:
            return None, None, str(error)

    def _first_reading(self, meter: Meter | None) -> tuple[Meter | None, MeterInfo | None, str | None]:
        if meter is None:
            return None, None, None
        for _ in range(FIRST_READING_TRIES):
            if (power_w := meter.sample(self._now)[1]) is not None:
                break
            time.sleep(min(meter.info.interval_s, 0.05))
        problem = meter.problem
        if power_w is None and problem is None:
            problem = f"the {meter.info.name} gives no reading; check its wiring and driver, {WITHOUT_METER}"
        info = meter.info.model_copy(update={"power_w": power_w, "label": "measured"})
        return meter, info if power_w is not None else None, problem

    def describe(self) -> BoardInfo:
        policies, model = self.clocks.describe(), host.model(self._root)
        _, meter, meter_problem = self._read_meter()
        problems = [self._recovery_problem, self.clocks.problem(), meter_problem]
        if model.startswith("Raspberry Pi") and firmware.Firmware(self._root).throttle_bits() is None:
            problems.append(f"throttling and under-voltage cannot be seen; {firmware.FIX}")
        counter = counter_state()  # Asked afresh each time, since the permission can be given while the agent runs.
        why = COUNTER_PROBLEMS.get(counter)
        method = COUNTER_METHOD if why is None else f"CPU time x the clock that the kernel reports ({why})"
        return BoardInfo(
            host_id=host.host_id(self._root),
            model=model,
            machine=platform.machine(),
            cores=len(self._usable_cpus(policies) or host.usable_cpus()),
            frequency_control="hardware",
            policies=policies,
            meter=meter,
            cycles_method=method,
            cycles_label="measured" if why is None else "estimated",
            cycle_counter=counter,
            power_mode=host.power_mode(self._root),
            problems=tuple(filter(None, problems)),
            denied=tuple(problem for problem in problems if isinstance(problem, permissions.Denied)),
            meter_hint=unread_sensor(self._root) if meter is None and self._config.meter == "auto" else None,
        )

    def acquire(self, cores: int, top_hz: float, pacing: Pacing = DEFAULT_PACING) -> None:
        self.release()
        self._earlier_cpu_s, self._processes = self.usage()[0], []
        meter, _, meter_problem = self._read_meter()
        if problem := self.clocks.problem() or meter_problem:
            raise HardwareError(problem)
        self._is_counted = counter_state() == "counting"
        usable = self._usable_cpus(self.clocks.describe())
        if cores > len(usable):
            mode = f" in the power mode {name}" if (name := host.power_mode(self._root)) else ""
            raise HardwareError(f"{cores} cores are planned, and the board has {len(usable)}{mode}; lower cpu.cores")
        try:
            self._cpus = cpus = self.clocks.take(cores, usable)
            self._recovery_problem = None
            monitor = Monitor(self._root, self.clocks.policy_of(cpus[0]), lambda: self.clocks.level(cpus[0]))
            self._sampler = Sampler(meter, monitor.check, self._now)
        except BaseException:
            self.release()
            raise

    def cpu(self, index: int) -> int:
        if not 0 <= index < len(self._cpus):
            raise HardwareError(f"core {index} has not been acquired")
        return self._cpus[index]

    def set_frequency(self, frequency_hz: float) -> float:
        return self.clocks.request(frequency_hz, self.cpu(0)).hz

    def core(self, index: int) -> PinnedCore:
        core = PinnedCore(self.clocks, self.cpu(index), self._is_counted)
        self._processes.append(core.process)
        return core

    def usage(self) -> tuple[float, int]:
        memory_bytes = 0
        for process in self._processes if self._cpus else ():
            with contextlib.suppress(psutil.Error):
                memory_bytes += psutil.Process(process.pid).memory_info().rss
        return self._earlier_cpu_s + sum(process.cpu_s for process in self._processes), memory_bytes

    def readings(self) -> list[Reading]:
        return self._sampler.take() if self._sampler else []

    def release(self) -> None:
        self._cpus = ()
        try:
            for process in self._processes:
                process.kill()
            if self._sampler:
                self._sampler.stop()
        finally:
            self.clocks.give_back()
