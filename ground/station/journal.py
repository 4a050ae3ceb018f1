"""What happened in a run, written down as it happens. Every other result is computed from these entries.

Times named `ground_s` are on the ground's monotonic clock, an agent's entries on its own, and all others count
from the start of the run. They are all bench seconds that really passed. Where a mission's quiet hours were `Skipped`,
`protocol.messages.skips` gives the run's own time, which is the mission's times the time scale.

The journal is a stored format, and the wire may change in any release. So these records are the journal's own, and
copy what they keep from a message's attributes. Only `MeterInfo` and `Reading`, which are public, are shared.
"""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from ground.station.time_sync import ClockMap
from protocol.base.record import FrequencyControl, Label, Record
from protocol.messages.hardware import MeterInfo, Reading

INTERRUPTED = "interrupted"  # The `failure` of a run that its user stopped.


class _Copied(Record):
    model_config = ConfigDict(from_attributes=True)


class ClockDomain(_Copied):
    cpus: tuple[int, ...]
    frequencies_hz: tuple[float, ...]
    range_hz: tuple[float, float] | None = None


class BoardFacts(_Copied):
    """`host_id` is equal for agents that share a meter and a clock."""

    host_id: str
    model: str
    machine: str
    cores: int
    frequency_control: FrequencyControl
    policies: tuple[ClockDomain, ...] = ()
    meter: MeterInfo | None = None
    cycles_method: str
    cycles_label: Label
    power_mode: str | None = None
    problems: tuple[str, ...] = ()


class AgentFacts(_Copied):
    kind: Literal["description"] = "description"
    software: dict[str, str]
    board: BoardFacts
    data_port: int
    free_bytes: int
    plugins: dict[str, str] = Field(default_factory=dict)  # The digest of each of its files, by module.


class JobOrder(_Copied):
    """Who was to compress a strip, and how."""

    satellite: int = Field(ge=0)
    ratio: float = Field(ge=1)
    frequency_hz: float = Field(gt=0)
    effort: int | None = None


class JobWork(_Copied):
    """`busy_s` is one board's time for the job, host delays apart. `applied_hz` is a mean over the job.

    `wall_s` is how long it really took, before its result was held back. Only a simulated job states its `energy_j`.
    """

    requested_hz: float
    applied_hz: float
    cpu_s: float
    busy_s: float
    cycles: float | None
    wall_s: float | None = None
    energy_j: float | None = None


class Compressed(_Copied):
    """One strip compressed, or the error that stopped it."""

    kind: Literal["job"] = "job"
    strip: int
    attempt: int
    core: int
    arrived_s: float
    started_s: float
    finished_s: float
    work: JobWork | None = None
    size: int = 0
    mode: str = ""
    note: str | None = None
    screening_cycles: float | None = None  # The screening step's part of the work.
    error: str | None = None


class BoardRead(_Copied):
    kind: Literal["sampled"] = "sampled"
    readings: tuple[Reading, ...]


class LinkCounters(_Copied):
    """One outgoing link. Bits and modelled joules include chunks that were sent again."""

    peer: int
    up: bool
    answered: bool
    queued_bytes: int
    acknowledged_bytes: int
    scatter_bits: float
    gather_bits: float
    scatter_j: float
    gather_j: float
    resent_chunks: int
    resent_j: float


class TrafficCounters(_Copied):
    links: tuple[LinkCounters, ...] = ()
    reach: tuple[int, ...] = ()
    next_frame: int = 0
    queued_jobs: int = 0
    running_jobs: int = 0
    finished_jobs: int = 0
    dropped: int = 0
    duplicates: int = 0


class AgentDescribed(Record):
    kind: Literal["boarded"] = "boarded"
    satellite: int
    name: str
    description: AgentFacts


class Started(Record):
    """The ring stood loaded and idle from `idle_from_s`, which is below zero, until the start."""

    kind: Literal["started"] = "started"
    ground_s: float
    unix_s: float
    idle_from_s: float


class AgentClock(Record):
    """Replaces any earlier entry for the same boot. `start_s` is the start as that agent was told it."""

    kind: Literal["clock"] = "clock"
    satellite: int
    boot: str
    start_s: float
    map: ClockMap


class Logged(Record):
    kind: Literal["logged"] = "logged"
    satellite: int
    boot: str
    entry: Annotated[Compressed | BoardRead, Field(discriminator="kind")]


class Counters(Record):
    """Replaces any earlier entry for the same incarnation."""

    kind: Literal["counters"] = "counters"
    time_s: float
    satellite: int
    incarnation: str
    activity: TrafficCounters
    cpu_s: float
    memory_bytes: int
    entries_lost: int


class State(Record):
    """A satellite's own account of its battery, its heat and its store, at the mission's second `mission_s`.

    The extremes are those since its agent was last loaded. `halted` says why it does not compress. `power_label`
    is that of the computer's power which has driven the charge and the temperature since then.
    """

    kind: Literal["state"] = "state"
    time_s: float
    satellite: int
    mission_s: float
    charge_wh: float | None = None
    temperature_c: float | None = None
    stored_bits: float = 0.0
    halted: Literal["battery", "heat"] | None = None
    lowest_charge_wh: float | None = None
    highest_temperature_c: float | None = None
    most_stored_bits: float = 0.0
    power_label: Label | Literal["mixed"] | None = None


class Skipped(Record):
    """At `time_s` the run's time jumped ahead by `by_s`."""

    kind: Literal["skipped"] = "skipped"
    time_s: float
    by_s: float = Field(gt=0)


class Window(Record):
    """The part of a mission that a run flies, in the mission's seconds.

    Only `frames` are captured: those with something on board between `from_s` and `until_s`. The run begins at
    `begin_s`, with the first of them, so that their strips are in the planned stores by `from_s`.
    """

    from_s: float = Field(ge=0)
    until_s: float
    begin_s: float = Field(ge=0)
    frames: tuple[int, ...]


class Delivered(Record):
    """A strip that arrived and passed its check. `psnr_db` is None where the pixels are exact.

    The strip came down `through` that satellite.
    """

    kind: Literal["delivered"] = "delivered"
    strip: int
    attempt: int
    job: JobOrder | None
    size: int
    arrived_s: float
    ideal_s: float
    psnr_db: float | None
    discarded: bool = False  # By its worker's screening step, so that only word of that arrived.
    through: int | None = None


class Event(Record):
    """Something that was done to the ring, noticed or decided. `text` is only ever shown.

    An injected event has its fault as it was given, such as `kill:1@3-5`, and says whether that begins or is `ending`.
    An "uncaptured" one lists the `frames` that were due while the source was down. A "missed-deadline" has its `task`.
    """

    kind: Literal["event"] = "event"
    time_s: float
    what: Literal[
        "injected",
        "dead",
        "alive",
        "safe",
        "rejoined",
        "link-down",
        "link-up",
        "replanned",
        "redo",
        "uncaptured",
        "halted",
        "resumed",
        "missed-downlink",
        "missed-deadline",
        "error",
    ]
    text: str
    satellite: int | None = None
    link: int | None = None
    fault: str | None = None
    ending: bool = False
    frames: tuple[int, ...] = ()
    task: int | None = None


class Ended(Record):
    """The last entry, after every agent's last counters. A journal without it is partial.

    `outside` are the strips that were not due on the ground within the run's window, and so are not lost.
    """

    kind: Literal["ended"] = "ended"
    time_s: float
    failure: str | None = None
    abandoned: tuple[tuple[int, str], ...] = ()
    duplicates: int = 0
    outside: tuple[int, ...] = ()


Entry = AgentDescribed | Started | AgentClock | Logged | Counters | State | Skipped | Delivered | Event | Ended
