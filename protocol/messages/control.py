"""The control plane's messages. The ground sends commands and pings; an agent answers each one."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, field_validator

from protocol.base import limits
from protocol.base.plugins import Kind
from protocol.base.record import Label, Record
from protocol.messages.hardware import BoardInfo, Reading, Work
from protocol.messages.skips import Skip
from protocol.messages.traffic import Count
from protocol.messages.trials import Trial, TrialDone
from protocol.messages.wire import Reader
from protocol.plan import Plan, Share
from protocol.plan.itinerary import Itinerary
from protocol.plan.parts import MissionPart
from protocol.plan.segmentation import Job, shares_of
from protocol.plan.states import SatelliteState
from protocol.plan.tiles import Digest
from protocol.plan.timeline import Downlink
from protocol.transport.keys import is_key

CONTROL_PORT, DATA_PORT = 5555, 5556
COMMAND_LIFE_S = 60.0
GROUND_TIMEOUT_S = 30.0
QUEUE_BYTES = 512 * 2**20
STORAGE_BYTES = 16 * 2**30

State = Literal["idle", "loaded", "linked", "running", "measuring", "safe"]
Halt = Literal["battery", "heat"]  # Why a satellite has stopped compressing.
Token = Annotated[str, Field(max_length=64)]


class Peer(Record):
    """Where a satellite takes traffic, and the key that it must prove."""

    satellite: Count
    host: str = Field(pattern=r"^[A-Za-z0-9._:%-]{1,253}$")
    port: int = Field(ge=1, le=65535)
    key: str

    @field_validator("key")
    @classmethod
    def _is_key(cls, key: str) -> str:
        if not is_key(key):
            raise ValueError("not a CURVE key")
        return key


class LinkOutage(Record):
    """An outage of one link, in seconds from the start of the run."""

    link: Count
    from_s: float
    until_s: float | None = None


class LinkChange(Record):
    """Other values for one link, or with no `link` for the downlink. `loss` adds to the loss on every link."""

    link: Count | None
    from_s: float
    until_s: float | None = None
    rate_bps: PositiveFloat | None = None
    delay_s: float | None = Field(default=None, ge=0)
    loss: float = Field(default=0.0, ge=0, le=1)


class Conditions(Record):
    """The bench's settings for a run, and the link faults to emulate.

    `host_speeds` pairs a paced satellite with the host speed that its cores are held to. `shared_meters` are the
    satellites whose meter also reads another's work, and so cannot drain one battery.
    """

    ground_timeout_s: float = Field(default=GROUND_TIMEOUT_S, gt=0, le=3600)
    queue_bytes: int = Field(default=QUEUE_BYTES, ge=1024)
    storage_bytes: int = Field(default=STORAGE_BYTES, ge=0)
    loss: float = Field(default=0.0, ge=0, le=1)
    seed: Count = 0  # Decides which chunks are lost.
    cuts: tuple[LinkOutage, ...] = ()
    changes: tuple[LinkChange, ...] = ()
    host_speeds: tuple[tuple[Count, PositiveFloat], ...] = ()
    shared_meters: tuple[Count, ...] = ()


class Assignment(Record):
    """Gives a strip to another satellite. An attempt above 0 also sends a captured strip again.

    In a mission of hours it has an `itinerary`, which begins wherever the strip then is. A strip that is already
    compressed follows only `gather` and `down_s`.
    """

    strip: Count
    attempt: Count
    job: Job | None
    itinerary: Itinerary | None = None


class Describe(Record):
    """With `loads_plugins`, the agent first tries the plug-in files that it was started with."""

    kind: Literal["describe"] = "describe"
    loads_plugins: bool = False


class Offer(Record):
    """Asks which of these tiles are missing, and makes room for them."""

    kind: Literal["offer"] = "offer"
    tiles: tuple[Digest, ...]
    tile_bytes: Count


class Stage(Record):
    """A piece of a tile. The last piece carries the digest that the whole must have."""

    kind: Literal["stage"] = "stage"
    offset: int = Field(ge=0, le=2 * limits.MAX_IMAGE_SAMPLES)
    data: bytes
    digest: Digest | None = None


class Load(Record):
    """The plan in bench seconds, and this agent's place in it. Only a source gets `tiles`.

    `plan` and `mission` are this satellite's from `protocol.plan.parts.parts_of`.
    """

    kind: Literal["load"] = "load"
    satellite: Count
    plan: Plan
    neighbours: tuple[Peer, ...] = Field(max_length=2)
    tiles: tuple[Digest, ...] = ()
    conditions: Conditions = Conditions()
    mission: MissionPart | None = None

    @property
    def shares(self) -> list[Share]:
        """The shares that this satellite's workers warm up for."""
        return list(self.mission.shares) if self.mission else shares_of(self.plan, self.satellite)

    @property
    def executor_hold_factor(self) -> float:
        """In a mission of hours the data plane holds results itself, since a hold may be skipped over."""
        return 0.0 if self.mission else self.plan.hold_factor


class Connect(Record):
    """Dial the neighbours. It follows Load everywhere, since a neighbour admits a key only once loaded."""

    kind: Literal["connect"] = "connect"


class Redirect(Record):
    """A neighbour is at another address now."""

    kind: Literal["redirect"] = "redirect"
    neighbours: tuple[Peer, ...] = Field(max_length=2)


class Start(Record):
    """`start_s` is on the agent's own clock. An agent that rejoins is told which of the plan's frames are past.

    A source passes over `omitted_frames`. A `state` that is past is carried forward as if the satellite had idled
    since; one that is ahead holds until its time, since it already includes the work done before then.
    """

    kind: Literal["start"] = "start"
    start_s: float
    first_frame: Count = 0
    omitted_frames: tuple[Count, ...] = ()
    skip: Skip | None = None
    state: SatelliteState | None = None


class Confirm(Record):
    """These strips are safe on the ground, so whoever keeps a copy may forget it."""

    kind: Literal["confirm"] = "confirm"
    strips: tuple[Count, ...]


class Assign(Record):
    """In a mission of hours every satellite gets it, and applies it to the strips that it has now or meets later.

    The plan is `revision` 0, and a higher one wins. `downlinks` replace all of the satellite's; it ignores others'.
    """

    kind: Literal["assign"] = "assign"
    assignments: tuple[Assignment, ...]
    revision: Count = 0
    downlinks: tuple[Downlink, ...] | None = None


class Audit(Record):
    """Asks which strips are still on their way through this satellite, and with `detail` in what state."""

    kind: Literal["audit"] = "audit"
    number: Count
    detail: bool = False


class Reserve(Record):
    """Takes the board for trials. It must have each of the `plugins`, with the digest that `digests` gives."""

    kind: Literal["reserve"] = "reserve"
    cores: int = Field(ge=1, le=limits.MAX_CORES)
    top_hz: float = Field(gt=0)
    image_bits: int = Field(default=0, ge=0)  # Of the camera that the trials are for.
    plugins: dict[Kind, str] = Field(default_factory=dict)
    digests: dict[str, str] = Field(default_factory=dict)


class Stop(Record):
    kind: Literal["stop"] = "stop"


Order = Describe | Offer | Stage | Load | Connect | Redirect | Start | Confirm | Assign | Audit | Reserve | Trial | Stop


class Command(Record):
    """Valid once, for one boot of one agent, until `expires_s` on that agent's clock."""

    kind: Literal["command"] = "command"
    id: Token
    boot: Token
    run: Token
    expires_s: float
    order: Annotated[Order, Field(discriminator="kind")]


class Ping(Record):
    """Asks for a status, and acknowledges that boot's log up to `next_entry`.

    `skip` is the latest one. With `interval_s` the next ping may be that long away: idle links are then polled only as
    often, and the agent waits that much longer before it takes the ground for lost.
    """

    kind: Literal["ping"] = "ping"
    run: Token
    sent_s: float
    boot: Token = ""
    next_entry: Count = 0
    skip: Skip | None = None
    interval_s: float = Field(default=0.0, ge=0, le=3600)


class PluginFailure(Record):
    text: str
    missing_module: str | None = None


class Description(Record):
    """`plugins` has the digest of each plug-in file that the agent was started with, by its module."""

    kind: Literal["description"] = "description"
    software: dict[str, str]
    board: BoardInfo
    data_port: int
    free_bytes: int
    plugins: dict[str, str] = Field(default_factory=dict)
    plugin_failures: dict[str, PluginFailure] = Field(default_factory=dict)


class MissingTiles(Record):
    kind: Literal["wanted"] = "wanted"
    tiles: tuple[Digest, ...]


class HeldStrip(Record):
    """`bits` is the size of the whole strip in its present state. It `is_moving` if some of it is queued on a link."""

    strip: Count
    attempt: Count
    state: Literal["raw", "running", "compressed"]
    bits: float
    is_moving: bool = False


class AuditReply(Record):
    """The answer to an audit. `unstored` are strips that the source had no room to keep when it captured them.

    `uncopied` are those of which it has since given up its copy, and so cannot send again.
    """

    kind: Literal["holdings"] = "holdings"
    number: Count
    strips: tuple[Count, ...]
    next_frame: Count = 0
    unstored: tuple[Count, ...] = ()
    uncopied: tuple[Count, ...] = ()
    details: tuple[HeldStrip, ...] = ()


Result = Description | MissingTiles | AuditReply


class Reply(Record):
    """Acknowledges a command, or refuses it with a reason.

    A command that comes again is refused. `first` then repeats the first reply, in case that one was lost.
    """

    kind: Literal["reply"] = "reply"
    id: Token
    refusal: str | None = None
    result: Annotated[Result, Field(discriminator="kind")] | None = None
    first: "Reply | None" = None


class JobDone(Record):
    """One strip compressed, or the error that stopped it. Times are on the agent's clock."""

    kind: Literal["job"] = "job"
    strip: int
    attempt: int
    core: int
    arrived_s: float
    started_s: float
    finished_s: float
    work: Work | None = None
    size: int = 0
    mode: str = ""
    note: str | None = None
    discarded: bool = False  # By the screening step.
    screening_cycles: float | None = None  # That step's part of the work.
    error: str | None = None


class Sampled(Record):
    kind: Literal["sampled"] = "sampled"
    readings: tuple[Reading, ...]


LogEntry = JobDone | Sampled | TrialDone


class LinkStatus(Record):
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


class Activity(Record):
    """The data plane since it was last loaded. `reach` is the hops that are open through each neighbour.

    `next_frame` is the next of the plan's frames that this satellite captures, or else their number.

    The fields from `mission_s` on are for a mission of hours, and hold at that second of it. `next_s` is the run time
    at which there is next something to do, and `is_busy` says that a link or a core is at work now. Of the stored
    strips, `overdue` counts those that have missed their downlink, and `cut_off` those that have no open route.
    `overflowed` counts the strips that were dropped because the store was full. Extremes count from the start's state.
    Charge and temperature are always modelled: `power_label` is the label of the computer's power that drives them,
    and is "mixed" once the model has stood in for a failed meter.
    """

    links: tuple[LinkStatus, ...] = ()
    reach: tuple[Count, ...] = ()
    next_frame: int = 0
    queued_jobs: int = 0
    running_jobs: int = 0
    finished_jobs: int = 0
    dropped: int = 0
    duplicates: int = 0
    mission_s: float | None = None
    skipped_s: float = 0.0
    next_s: float | None = None
    is_busy: bool = False
    revision: Count = 0
    overdue: Count = 0
    cut_off: Count = 0
    overflowed: Count = 0
    stored_bits: float | None = None
    most_stored_bits: float | None = None
    charge_wh: float | None = None
    lowest_charge_wh: float | None = None
    temperature_c: float | None = None
    highest_temperature_c: float | None = None
    halted: Halt | None = None
    power_label: Label | Literal["mixed"] | None = None


class Status(Record):
    """`incarnation` changes with each load; the counters, `cpu_s` included, start again from zero with it."""

    kind: Literal["status"] = "status"
    ping_s: float
    clock_s: float
    held_s: float = 0.0  # How long after `clock_s` this was sent.
    boot: Token
    incarnation: Token
    run: Token
    state: State
    reason: str | None = None
    plugin_failed: bool = False  # That is why it is safe. No other satellite would fare better.
    activity: Activity = Activity()
    cpu_s: float = 0.0
    memory_bytes: int = 0
    first_entry: Count = 0
    entries: tuple[Annotated[LogEntry, Field(discriminator="kind")], ...] = ()
    entries_waiting: Count = 0
    entries_lost: Count = 0


UPLINK: Reader[Command | Ping] = Reader(
    Annotated[Command | Ping, Field(discriminator="kind")], limits.MAX_CONTROL_MESSAGE_BYTES, free_form=True
)
TELEMETRY: Reader[Reply | Status] = Reader(
    Annotated[Reply | Status, Field(discriminator="kind")], limits.MAX_CONTROL_MESSAGE_BYTES, free_form=True
)
