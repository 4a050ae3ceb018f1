"""What a host says about its clocks and its meter. Times are on the agent's own monotonic clock."""

from typing import Literal

from protocol.base.record import FrequencyControl, Label, Record
from protocol.plan import Satellite

STEP_HZ = 100e6
FASTEST_CLOCK_HZ = 20e9

CounterState = Literal["counting", "forbidden", "stuck", "absent"]


class Policy(Record):
    """CPUs that share one clock, within the power mode's cap. `frequencies_hz` is empty where there is no table."""

    cpus: tuple[int, ...]
    frequencies_hz: tuple[float, ...]
    range_hz: tuple[float, float] | None = None

    @property
    def levels_hz(self) -> tuple[float, ...]:
        """The clocks that an agent sets: the table, or else both ends of the range and each 100 MHz between."""
        if self.frequencies_hz or self.range_hz is None:
            return self.frequencies_hz
        lowest_hz, highest_hz = self.range_hz
        steps = range(int(lowest_hz // STEP_HZ) + 1, int(min(highest_hz, FASTEST_CLOCK_HZ) // STEP_HZ) + 1)
        return tuple(sorted({lowest_hz, *(step * STEP_HZ for step in steps), highest_hz}))


class MeterInfo(Record):
    """`interval_s` is the time between fresh values. `power_w` is one reading, taken when the meter was described.

    With `accumulates`, a reading is the mean since the one before it, as from an energy counter; else it is a sample.
    With `refresh_s`, it shows a running mean that moves that often, and `interval_s` is the mean's time constant.
    An external meter shows a change `lag_s` late, which is taken off its readings' times, and the ground has a moment's
    reading within `delay_s`.
    """

    name: str
    label: Label
    covers: str
    interval_s: float
    resolution_w: float
    relative_error: float
    power_w: float | None = None
    accumulates: bool = False
    refresh_s: float | None = None
    lag_s: float = 0.0
    delay_s: float = 0.0


class BoardInfo(Record):
    """`host_id` is equal for agents that share a meter and a clock policy. `problems` each give a fix.

    `denied` are those of the problems that a permission would mend. `meter_hint` tells of a sensor that is not read.
    """

    host_id: str
    model: str
    machine: str
    cores: int
    frequency_control: FrequencyControl
    policies: tuple[Policy, ...] = ()
    meter: MeterInfo | None = None
    cycles_method: str
    cycles_label: Label
    power_mode: str | None = None
    problems: tuple[str, ...] = ()
    denied: tuple[str, ...] = ()
    meter_hint: str | None = None
    cycle_counter: CounterState | None = None

    @property
    def is_paced(self) -> bool:
        """It has every clock and sets none: a job is done at the host's own speed, and its result is held back."""
        return self.frequency_control == "emulated"

    @property
    def is_simulated(self) -> bool:
        """Its clocks, times and power come from a model."""
        return self.frequency_control == "simulated"

    @property
    def is_physical(self) -> bool:
        """Its clock is really set, and it relays on its own cores, inside what its meter reads."""
        return self.frequency_control == "hardware"


class Reading(Record):
    """One sample of a board. What was not read, or could not be, is None."""

    time_s: float
    power_w: float | None = None
    reported_hz: float | None = None
    measured_hz: float | None = None
    temperature_c: float | None = None
    throttled: bool | None = None
    under_voltage: bool | None = None


class Work(Record):
    """What one job cost on one core. `busy_s` is its cycles over the clock: one board's seconds, host delays apart.

    `applied_hz` is the level that was set, or its mean over the job if another job changed it. `wall_s` is the real
    time until the result was there, before any hold. Only a simulated job knows its own `energy_j`, above idle.
    `host_speed` is how fast a paced host was around the job, as a multiple of a standard host, where that was read.
    """

    requested_hz: float
    applied_hz: float
    cpu_s: float
    busy_s: float
    cycles: float | None
    wall_s: float | None = None
    energy_j: float | None = None
    host_speed: float | None = None

    def modelled_j(self, satellite: Satellite) -> float:
        """Above idle: its own if it has one, and else the paper's nu f^3 for the time that the core was busy."""
        if self.energy_j is not None:
            return self.energy_j
        return self.busy_s * satellite.core_power_w * (self.applied_hz / satellite.max_frequency_hz) ** 3
