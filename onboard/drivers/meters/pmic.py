"""The power management chip of a Raspberry Pi 5, through `vcgencmd pmic_read_adc`."""

import re

from onboard.drivers.meters.meter import WITHOUT_METER, Gauge
from onboard.drivers.system import firmware
from protocol.messages.hardware import MeterInfo

INTERVAL_S = 0.1  # Each reading starts a process.
_LINE = re.compile(r"^\s*(\S+)_([AV]) (?:current|volt)\([0-9]+\)=(-?[0-9]{1,3}\.[0-9]+)\2\s*$", re.MULTILINE)


def rail_powers_w(reply: str) -> dict[str, float]:
    """Each rail's power, or nothing if the reply is cut short. The supply and the battery have only a voltage."""
    values = {(rail, unit): float(number) for rail, unit, number in _LINE.findall(reply)}
    rails = [rail for rail, unit in values if unit == "A"]
    if len(rails) != reply.count("current(") or any((rail, "V") not in values for rail in rails):
        return {}
    return {rail: values[rail, "A"] * values[rail, "V"] for rail in rails}


class Pmic(Gauge):
    def __init__(self, source: firmware.Firmware) -> None:
        self._firmware = source
        self.rails = set(self._powers_w())
        if not self.rails:
            self.problem = f"`vcgencmd pmic_read_adc` gives no rails; {firmware.FIX}, {WITHOUT_METER}"
        self.info = MeterInfo(
            name="pmic",
            label="measured",
            covers=f"the PMIC's {len(self.rails)} output rails, without its own losses, USB, HATs, NVMe or the fan",
            interval_s=INTERVAL_S,
            resolution_w=0.005,
            relative_error=0.05,
        )

    @property
    def poll_s(self) -> float:
        return INTERVAL_S

    def _powers_w(self) -> dict[str, float]:
        return rail_powers_w(self._firmware.ask("pmic_read_adc") or "")

    def _read_w(self) -> float | None:
        powers_w = self._powers_w()
        return sum(powers_w.values()) if powers_w.keys() == self.rails else None
