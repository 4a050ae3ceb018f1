"""A satellite's battery and its computer's temperature, and how each changes under a steady power."""

import math

from pydantic import Field

from protocol.base.record import Record

SECONDS_PER_HOUR = 3600.0
# A satellite that has stopped compressing waits for this much slack, or it would start and stop with every strip.
RESUME_CHARGE = 0.01  # Of the capacity.
RESUME_K = 2.0


class Battery(Record):
    """Ideal: it loses nothing, and what the panels give beyond a full charge is shed."""

    solar_w: float = Field(ge=0)
    platform_w: float = Field(ge=0)
    capacity_wh: float = Field(gt=0)
    initial_wh: float = Field(ge=0)
    floor_wh: float = Field(ge=0)

    @property
    def resume_wh(self) -> float:
        """The charge at which a satellite that fell under its floor compresses again."""
        return min(self.floor_wh + RESUME_CHARGE * self.capacity_wh, self.capacity_wh)

    def charge_after(self, charge_wh: float, load_w: float, sunlit: float, seconds: float) -> float:
        """`load_w` includes the platform, and `sunlit` is a fraction."""
        return min(charge_wh + (self.solar_w * sunlit - load_w) * seconds / SECONDS_PER_HOUR, self.capacity_wh)


class Thermal(Record):
    """A first-order model of one board. Plans keep `margin_k` under `max_c`."""

    resistance_k_per_w: float = Field(gt=0)
    time_constant_s: float = Field(gt=0)
    sink_c: float
    max_c: float
    margin_k: float = Field(default=0.0, ge=0)

    def settled_c(self, heat_w: float) -> float:
        return self.sink_c + self.resistance_k_per_w * heat_w

    def resume_c(self, idle_w: float) -> float:
        """The temperature at which a satellite that overheated compresses again: one that idling can reach."""
        return min(max(self.max_c - RESUME_K, (self.max_c + self.settled_c(idle_w)) / 2), self.max_c)

    def temperature_after(self, temperature_c: float, heat_w: float, seconds: float) -> float:
        settled_c = self.settled_c(heat_w)
        return settled_c + (temperature_c - settled_c) * math.exp(-seconds / self.time_constant_s)
