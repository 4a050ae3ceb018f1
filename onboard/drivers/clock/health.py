"""Whether a CPU really runs at the level that was set: its clocks, its temperature and what holds it back.

The *reported* clock is the kernel's word for the level, which can hide throttling. The *measured* clock is `vcgencmd
measure_clock arm` on a Pi, and the kernel's estimate on x86. Elsewhere it is `cpuinfo_cur_freq`, but only where that
differs from the level: most drivers echo the level there, and an Orin's does so while its count is within 115 MHz.

A board counts as throttled if a Pi's firmware says so or its clock is 5 % under the level, if there is a thermal cap,
or if an Orin's over-current counter or an Intel CPU's throttle counter rises.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

from onboard.drivers.clock.clock_claims import AppliedLevel
from onboard.drivers.clock.policies import ClockPolicy
from onboard.drivers.system import firmware, sysfs

SLOW_SHARE = 0.95  # A clock below this share of its level is being held back.
CPU_SENSORS = ("cpu", "x86_pkg_temp", "soc")  # Words in a thermal zone's type, best first.
EVENT_COUNTERS = (  # Throttling that cpufreq never shows: an Orin's over-current, an Intel CPU's heat.
    "sys/class/hwmon/hwmon*/oc[0-9]_event_cnt",
    "sys/devices/system/cpu/cpu0/thermal_throttle/*_throttle_count",
)


class CpuHealth(TypedDict, total=False):
    reported_hz: float | None
    measured_hz: float | None
    temperature_c: float | None
    throttled: bool | None
    under_voltage: bool | None


def _thermometer(root: Path) -> Path | None:
    zones = sysfs.in_number_order(root.glob("sys/class/thermal/thermal_zone*"))
    kinds = {zone: (sysfs.read_text(zone / "type") or "").lower() for zone in zones}
    return next((zone / "temp" for word in CPU_SENSORS for zone in zones if word in kinds[zone]), None)


class Monitor:
    """Checks a CPU's health. A flag is set if its cause is present, or has come and gone since the last check."""

    def __init__(self, root: Path, policy: ClockPolicy, level: Callable[[], AppliedLevel | None]) -> None:
        self._policy, self._level = policy, level
        self._firmware, self._thermometer = firmware.Firmware(root), _thermometer(root)
        self._counters = [path for pattern in EVENT_COUNTERS for path in root.glob(pattern)]
        self._events: dict[Path, int] = {}
        self._history: int | None = None

    def check(self) -> CpuHealth:
        level, reported_khz = self._level(), self._policy.reported_khz()
        measured_hz, bits = self._measured_hz(), self._throttle_bits()
        signs = self._new_events()
        if bits is not None:
            signs.append(bool(bits & firmware.THROTTLED))
        if level and reported_khz and (level, reported_khz) == (self._level(), self._policy.reported_khz()):
            # A kernel that caps a hot CPU lowers its upper limit; a level still being set does not.
            cap_khz = self._policy.read_khz("scaling_max_freq")
            if cap_khz and cap_khz * 1e3 < level.wanted_hz * SLOW_SHARE and self._policy.by_governor:
                signs.append(True)
            elif bits is not None and measured_hz:
                signs.append(measured_hz < SLOW_SHARE * reported_khz * 1e3)
            elif self._policy.driver.startswith("tegra"):
                signs.append(level.hz < SLOW_SHARE * level.wanted_hz)
        millidegrees = sysfs.read_int(self._thermometer) if self._thermometer else None
        return CpuHealth(
            reported_hz=reported_khz * 1e3 if reported_khz else None,
            measured_hz=measured_hz,
            temperature_c=millidegrees / 1e3 if millidegrees is not None and -100e3 < millidegrees < 200e3 else None,
            throttled=any(signs) if signs else None,
            under_voltage=None if bits is None else bool(bits & firmware.UNDER_VOLTAGE),
        )

    def _measured_hz(self) -> float | None:
        if clock_hz := self._firmware.clock_hz():
            return clock_hz
        khz = self._policy.counted_khz()
        return khz * 1e3 if khz else None

    def _throttle_bits(self) -> int | None:
        if (bits := self._firmware.throttle_bits()) is None:
            return None
        before, self._history = self._history, bits >> firmware.HISTORY_SHIFT
        return bits if before is None else bits | self._history & ~before

    def _new_events(self) -> list[bool]:
        before = self._events
        self._events = {path: count for path in self._counters if (count := sysfs.read_int(path)) is not None}
        return [count > before[path] for path, count in self._events.items() if path in before]
