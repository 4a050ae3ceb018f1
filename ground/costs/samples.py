"""A calibration's raw samples, as a profile stores them. Its tables are computed from these alone."""

from typing import Literal

from pydantic import Field

from protocol.base import limits
from protocol.base.record import Record
from protocol.messages.trials import Cost, Setting

Sweep = Literal["ratio", "thin-ratio", "effort", "size", "level"]


class Sample(Record):
    """One trial. `costs` has an entry for each strip, summed over the busy cores.

    Power is the mean over `window_s`, in which every busy core was at work; its uncertainty is one sigma.
    `occupancy` is the share of that time in which those cores executed, and did not wait for work or the host.
    A sample with a reason in `set_aside` counts towards no table.
    """

    sweep: Sweep
    repeat: int = Field(ge=0)
    setting: Setting
    frequency_hz: float = Field(gt=0)
    busy_cores: int = Field(ge=0, le=limits.MAX_CORES)
    costs: tuple[Cost, ...] = ()
    window_s: float | None = Field(default=None, ge=0)
    occupancy: float | None = Field(default=None, ge=0)
    power_w: float | None = None
    uncertainty_w: float | None = Field(default=None, ge=0)
    readings: int = Field(default=0, ge=0)
    measured_hz: float | None = None
    temperature_c: float | None = None
    set_aside: str | None = None


class RelaySample(Record):
    """The agent's whole CPU time while it passed `bits` on. With no bits it stood loaded and idle."""

    repeat: int = Field(ge=0)
    chunk_bytes: int = Field(ge=1)
    bits: float = Field(ge=0)
    duration_s: float = Field(gt=0)
    cpu_s: float = Field(ge=0)


class HeatSample(Record):
    """The means over one second of a board that is heated and left to cool. What was not read is None."""

    time_s: float = Field(ge=0, le=1e9)
    power_w: float | None = Field(default=None, ge=-1e9, le=1e9)
    temperature_c: float | None = Field(default=None, ge=-1e9, le=1e9)
