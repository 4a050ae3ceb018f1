"""One virtual board's physics. It is told the time, so a test can drive it without waiting."""

import math
import random
import uuid
from collections import deque
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path

from hil.virtual.kernel import VirtualPolicy
from hil.virtual.sensors import VirtualFirmware, make_sensor
from hil.virtual.specs import Spec
from hil.virtual.tree import LiveFile, put
from onboard.drivers.boards import simulated
from onboard.drivers.boards.board import VIRTUAL_FOLDER
from onboard.drivers.clock.policies import CPU_FOLDER

TICK_S = 0.02
THERMAL_STEP_S = 0.5  # How often a hot board drops a level, or a cooled one regains it.
HYSTERESIS_C = 2.0
LOWEST_SUPPLY_V = 4.63


@dataclass(frozen=True)
class Surroundings:
    """Only a Pi notices a weak supply."""

    ambient_c: float = 25.0
    supply_v: float = 5.1


class BoardModel:
    """One board's power, heat and clocks. The constructor builds its sysfs tree under `root`."""

    def __init__(self, spec: Spec, root: Path, surroundings: Surroundings, seed: int, now_s: float) -> None:
        self._spec, self._sink_c = spec, surroundings.ambient_c - spec.sink_under_ambient_k
        self._is_starved = spec.is_pi and surroundings.supply_v < LOWEST_SUPPLY_V
        _describe(spec, root)
        edges = pairwise([0, *accumulate(spec.clusters)])
        self.policies = [VirtualPolicy(root, spec, range(*cpus)) for cpus in edges]
        self._firmware = VirtualFirmware(root) if spec.is_pi else None
        self._sensor = make_sensor(root, spec, random.Random(seed))
        self._work = (root / VIRTUAL_FOLDER / simulated.WORK_FILE).open("rb", buffering=0)
        self._unread = b""
        self._backlogs: dict[int, deque[tuple[float, float]]] = {}
        self._busy_cpus: set[int] = set()
        self._top_level = len(spec.levels_khz) - 1
        self._time_s = self._sensor_due_s = self._cooled_s = now_s
        self._averaging_s = spec.averaging_s
        self._govern()
        self._temperature_c = self._sink_c + spec.kelvin_per_w * (spec.static_w + self._idle_w)
        self._thermometer = LiveFile(root / "sys/class/thermal/thermal_zone0/temp", round(self._temperature_c * 1e3))
        self._shown_w, self._unshown_j = self._idle_w, self._idle_w * self._averaging_s
        self._sensor(self._shown_w)

    def close(self) -> None:
        self._work.close()

    def take_writes(self) -> None:
        for policy in self.policies:
            policy.take_writes()
        self._govern()

    def _govern(self) -> None:
        spec = self._spec
        limit_khz = spec.levels_khz[0 if self._is_starved else self._top_level]
        for policy in self.policies:
            policy.govern(not self._busy_cpus.isdisjoint(policy.cpus), limit_khz)
        shares = (len(policy.cpus) * spec.watts_per_farad(policy.real_khz * 1e3) for policy in self.policies)
        self._idle_w = spec.idle_farads * sum(shares) / spec.cores
        if self._firmware:
            self._firmware.show(self.policies[0].real_khz, self._top_level < len(spec.levels_khz) - 1, self._is_starved)

    def advance(self, now_s: float) -> float:
        """Returns the true mean power of the metered rails since the call before, which was at an earlier time."""
        spec, elapsed_s, self._time_s = self._spec, now_s - self._time_s, now_s
        self._take_work()
        busy_cpus = set(self._backlogs)
        switching_w = self._idle_w + sum(self._execute(cpu, elapsed_s) for cpu in busy_cpus) / elapsed_s
        self._unshown_j += (switching_w - self._shown_w) * elapsed_s
        if now_s >= self._sensor_due_s - TICK_S / 2:
            self._sense(now_s)
        power_w = spec.static_w + switching_w
        settled_c = self._sink_c + spec.kelvin_per_w * power_w
        self._temperature_c += (self._temperature_c - settled_c) * math.expm1(-elapsed_s / spec.heat_time_constant_s)
        if self._throttle(now_s) or busy_cpus != self._busy_cpus:
            self._busy_cpus = busy_cpus
            self._govern()
        return power_w

    def _sense(self, now_s: float) -> None:
        """A running mean that shows every joule once, even when a loaded host makes an update late."""
        spec = self._spec
        most_w = spec.power_w(spec.levels_hz[-1], spec.cores) - spec.static_w
        self._shown_w = min(max(self._unshown_j / self._averaging_s, 0.0), most_w)
        self._sensor(self._shown_w)
        self._sensor_due_s = max(self._sensor_due_s + spec.sensor_interval_s, now_s)

    def _take_work(self) -> None:
        if data := self._work.read(1 << 16):
            data = self._unread + data
            whole = len(data) - len(data) % simulated.WORK_RECORD.size
            self._unread = data[whole:]
            for cpu, clock_hz, busy_s in simulated.WORK_RECORD.iter_unpack(data[:whole]):
                core_w = self._spec.core_farads * self._spec.watts_per_farad(clock_hz)
                self._backlogs.setdefault(cpu, deque()).append((core_w, busy_s))

    def _execute(self, cpu: int, available_s: float) -> float:
        """Joules. Work that a loaded host reports late is drawn late, but in full and never twice."""
        backlog, energy_j = self._backlogs[cpu], 0.0
        while backlog and available_s > 0:
            core_w, busy_s = backlog.popleft()
            if busy_s > available_s:
                backlog.appendleft((core_w, busy_s - available_s))
            energy_j += core_w * min(busy_s, available_s)
            available_s -= busy_s
        if not backlog:
            del self._backlogs[cpu]
        return energy_j

    def _throttle(self, now_s: float) -> bool:
        """Whether the thermal limit has moved."""
        if now_s - self._cooled_s < THERMAL_STEP_S:
            return False
        self._cooled_s, before = now_s, self._top_level
        self._thermometer.show(round(self._temperature_c * 10) * 100)
        if self._temperature_c >= self._spec.throttle_c:
            self._top_level = max(before - 1, 0)
        elif self._temperature_c < self._spec.throttle_c - HYSTERESIS_C:
            self._top_level = min(before + 1, len(self._spec.levels_khz) - 1)
        return self._top_level != before


def _describe(spec: Spec, root: Path) -> None:
    put(root / "sys/firmware/devicetree/base", model=f"{spec.model} (virtual)")
    put(root / "proc/sys/kernel/random", boot_id=uuid.uuid4())
    put(root / CPU_FOLDER, online=f"0-{spec.cores - 1}", present=f"0-{spec.cores - 1}", offline="")
    put(root / "sys/class/thermal/thermal_zone0", type="cpu-thermal")
    put(root / VIRTUAL_FOLDER, **{simulated.SPEED_FILE: spec.cycles_per_host_second})
    (root / VIRTUAL_FOLDER / simulated.WORK_FILE).write_bytes(b"")
    if spec.power_mode:
        put(root / "var/lib/nvpmodel", status="pmode:0000")
        put(root / "etc", **{"nvpmodel.conf": f"< POWER_MODEL ID=0 NAME={spec.power_mode} >"})
