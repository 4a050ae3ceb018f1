"""The RAPL energy counters of x86 processors."""

from collections.abc import Callable, Sequence
from pathlib import Path

from onboard.drivers.meters.meter import SHORTEST_INTERVAL_S, Meter, unreadable
from onboard.drivers.system import sysfs
from protocol.messages.hardware import MeterInfo

PATTERNS = ("intel-rapl:*", "intel-rapl:*/intel-rapl:*", "intel-rapl/intel-rapl:*", "intel-rapl/*/intel-rapl:*")
MOST_W = 5000.0  # More than this from one zone is a counter that was reset, not one that wrapped.
COUNTER_STEP_J = 61e-6


def find_zones(root: Path) -> list[Path]:
    """The zones to add up, which are packages and memory. The others would count twice.

    `core` and `uncore` lie inside a package, `psys` contains it, and mmio zones repeat it.
    """
    zones = {zone.name: zone for pattern in PATTERNS for zone in (root / "sys/class/powercap").glob(pattern)}
    names = {zone: sysfs.read_text(zone / "name") or "" for zone in sysfs.in_number_order(zones.values())}
    return [zone for zone, name in names.items() if name.startswith("package-") or name == "dram"]


class Rapl(Meter):
    """Each reading is the mean since the one before, so the first is missing."""

    def __init__(self, zones: Sequence[Path]) -> None:
        self._counters = [zone / "energy_uj" for zone in zones]
        self._ranges_uj = [sysfs.read_int(zone / "max_energy_range_uj") or 0 for zone in zones]
        self._last: tuple[float, list[int | None]] = (0.0, [None] * len(zones))
        self.problem = unreadable(self._counters)
        self.info = MeterInfo(
            name="rapl",
            label="measured",
            covers=" + ".join(sysfs.read_text(zone / "name") or zone.name for zone in zones)
            + ", by the CPU's own count",
            interval_s=SHORTEST_INTERVAL_S,
            resolution_w=COUNTER_STEP_J / SHORTEST_INTERVAL_S,
            relative_error=0.05,
            accumulates=True,
        )

    def sample(self, now: Callable[[], float]) -> tuple[float, float | None]:
        before_s, before_uj = self._last
        self._last = now_s, now_uj = now(), [sysfs.read_int(counter) for counter in self._counters]
        total_j = 0.0
        for early, late, range_uj in zip(before_uj, now_uj, self._ranges_uj, strict=True):
            if early is None or late is None:
                return now_s, None
            spent_j = (late - early + (range_uj if late < early else 0)) / 1e6
            if not 0 <= spent_j <= MOST_W * (now_s - before_s):
                return now_s, None
            total_j += spent_j
        return now_s, total_j / (now_s - before_s) if total_j else None
