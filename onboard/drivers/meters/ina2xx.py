"""An INA219, INA226 or INA260 in a board's supply, through hwmon.

An INA220 is read like an INA219, and an INA230 or INA231 like an INA226. The kernel assumes a shunt of 0.01 ohms, so a
module marked R100 would read ten times too high. While the kernel has that default, `shunt_ohms` is required. A
saturated reading is missing.
"""

from pathlib import Path
from typing import NamedTuple

from onboard.drivers.meters import hwmon
from onboard.drivers.meters.meter import SHORTEST_INTERVAL_S, WITHOUT_METER, Gauge, assumed_shunt, unreadable
from onboard.drivers.system import sysfs
from protocol.messages.hardware import MeterInfo


class Chip(NamedTuple):
    power_step_w_ohms: float  # Divided by the shunt, this is one step of the power register.
    full_scale_mv: int | None
    own_shunt_ohms: float | None = None


_INA219, _INA226 = Chip(20 * 10e-6, 320), Chip(25 * 2.5e-6, 82)
CHIPS = {
    **dict.fromkeys(("ina219", "ina220"), _INA219),
    **dict.fromkeys(("ina226", "ina230", "ina231"), _INA226),
    "ina260": Chip(0.01 * 0.002, None, 0.002),
}


class Ina2xx(Gauge):
    """Reads one chip. A shunt that differs from the kernel's is corrected here, which needs no permission to write."""

    def __init__(self, name: str, folder: Path, shunt_ohms: float | None) -> None:
        self._chip, self._power, self._drop = CHIPS[name], folder / "power1_input", folder / "in0_input"
        microohms = max(sysfs.read_int(folder / "shunt_resistor") or 0, 0) or hwmon.DEFAULT_MICROOHMS
        kernel_ohms = self._chip.own_shunt_ohms or microohms / 1e6
        true_ohms = self._chip.own_shunt_ohms or shunt_ohms or kernel_ohms
        self._unit_w = 1e-6 * kernel_ohms / true_ohms
        self.problem = unreadable([self._power])
        if microohms == hwmon.DEFAULT_MICROOHMS and not (shunt_ohms or self._chip.own_shunt_ohms):
            self.problem = assumed_shunt(name)
        elif self._is_saturated():
            self.problem = f"the {name} is at the end of its range; fit a smaller shunt, {WITHOUT_METER}"
        self.info = MeterInfo(
            name=name,
            label="measured",
            covers=f"all that is fed through the {true_ohms:g} ohm shunt of the {name} at {hwmon.address(folder)}",
            interval_s=max(SHORTEST_INTERVAL_S, hwmon.update_interval_s(folder)),
            resolution_w=self._chip.power_step_w_ohms / true_ohms,
            relative_error=0.01,
        )

    def _is_saturated(self) -> bool:
        """Whether the shunt's drop is at full scale. An INA226 with 0.1 ohms stops at 0.82 A, below a busy Pi 4."""
        limit_mv = self._chip.full_scale_mv
        return limit_mv is not None and abs(sysfs.read_int(self._drop) or 0) >= limit_mv

    def _read_w(self) -> float | None:
        microwatts = sysfs.read_int(self._power)
        return None if microwatts is None or self._is_saturated() else microwatts * self._unit_w
