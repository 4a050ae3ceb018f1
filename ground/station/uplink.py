"""The ground's end of the control plane: pings, clock offsets, and commands that are repeated until answered."""

import math
import secrets
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from ground.station.addresses import AddressBook
from ground.station.ports import REAL, GroundPorts
from ground.station.time_sync import ClockOffset
from protocol.base.errors import InputError, SmecError
from protocol.messages.control import (
    COMMAND_LIFE_S,
    TELEMETRY,
    Command,
    LogEntry,
    Order,
    Peer,
    Ping,
    Reply,
    Result,
    Status,
)
from protocol.messages.skips import Skip
from protocol.plan.topology import Topology
from protocol.transport.keys import KeyPair
from protocol.transport.ports import Channel, MessageTooLargeError

PING_S = 0.25
PINGS_PER_S = 200  # A large ring is pinged less often, down to once a second.
RESEND_S = 2.0
MAYBE_MOVED_S = 2.0  # The names of an agent that has been silent for so long are looked up again.
SYNC_PINGS = 8
SYNC_TIMEOUT_S = 1.0


@dataclass(frozen=True)
class Endpoint:
    """An agent as the ground reaches it. `data_host` is its address for its neighbours, if that differs."""

    name: str
    host: str
    control_port: int
    data_port: int
    key: str
    data_host: str | None = None


@dataclass
class Pending:
    satellite: int
    command: Command
    expires_s: float
    resend_s: float = 0.0
    wait_s: float = RESEND_S
    reply: Reply | None = None

    @property
    def order(self) -> Order:
        return self.command.order


@dataclass
class AgentContact:
    """What the ground knows of one agent. `channel` opens once its names resolve. Neighbours use `data_address`."""

    endpoint: Endpoint
    channel: Channel[Reply | Status] | None = None
    address: str = ""
    data_address: str = ""
    status: Status | None = None
    heard_s: float = -math.inf
    ping_due_s: float = 0.0
    next_entry: int = 0
    complaint: str | None = None
    samples: deque[ClockOffset] = field(default_factory=lambda: deque(maxlen=2 * SYNC_PINGS))

    @property
    def clock(self) -> ClockOffset:
        """The best of the latest pings: the quickest round trip leaves the least room for error."""
        return min(self.samples, key=lambda sample: sample.uncertainty_s)


class Uplink:
    """Satellite i is `endpoints[i]`. It is whoever proves that endpoint's key, whatever its messages say.

    Nothing happens between calls, so a caller that is busy for long should call `pump` now and then.
    """

    def __init__(self, keys: KeyPair, endpoints: Sequence[Endpoint], ports: GroundPorts = REAL) -> None:
        self.ports, self.now = ports, ports.clock.now
        self.run = secrets.token_hex(6)
        self.on_status: Callable[[int, Status, Sequence[LogEntry]], None] = lambda *_: None
        self.on_reply: Callable[[Pending], None] = lambda _: None
        self.on_moved: Callable[[int], None] = lambda _: None
        self.raise_if_interrupted: Callable[[], None] = lambda: None
        # Changes an agent's new entries before `on_status` has them, so that the ground can add readings of its own.
        self.amend: Callable[[int, Sequence[LogEntry]], Sequence[LogEntry]] = lambda _, entries: entries
        self.skip: Skip | None = None  # Every ping carries it.
        self.calm_s = 0.0  # If above zero, the time between pings.
        self.transport = ports.open_transport(keys)
        self.contacts = [AgentContact(end) for end in endpoints]
        self._addresses = AddressBook(ports.resolve, ports.resolving)
        self._satellites: dict[object, int] = {}
        self._pending: dict[str, Pending] = {}
        self._interval_s = min(max(PING_S, len(endpoints) / PINGS_PER_S), 1.0)
        self._chores_due_s = 0.0
        try:
            for satellite in range(len(endpoints)):
                self._locate(satellite, self.now())
        except BaseException:
            self.close()
            raise

    def _locate(self, satellite: int, now: float) -> None:
        """Dials an agent when its names first have addresses, and whenever those change."""
        contact = self.contacts[satellite]
        end = contact.endpoint
        hosts = end.host, end.data_host or end.host
        for host in hosts:
            self._addresses.refresh(host, now)
        address, data_address = map(self._addresses.address, hosts)
        if not address or not data_address or (address, data_address) == (contact.address, contact.data_address):
            return
        before, contact.address, contact.data_address = contact.channel, address, data_address
        contact.channel = self.transport.dial(address, end.control_port, end.key, TELEMETRY)
        self._satellites[contact.channel] = satellite
        if before:
            del self._satellites[before]
            before.close()
            self.on_moved(satellite)

    def close(self) -> None:
        self.transport.close()

    @contextmanager
    def uninterrupted(self) -> Iterator[None]:
        before, self.raise_if_interrupted = self.raise_if_interrupted, lambda: None
        try:
            yield
        finally:
            self.raise_if_interrupted = before

    def new_run(self) -> None:
        self.run = secrets.token_hex(6)
        self._pending.clear()
        self.skip, self.calm_s = None, 0.0

    def name(self, satellite: int) -> str:
        return f"satellite {satellite} ({self.contacts[satellite].endpoint.name})"

    def peers(self, satellite: int) -> tuple[Peer, ...]:
        """Where a satellite finds its neighbours."""
        contacts = {n: self.contacts[n] for n in Topology.ring(len(self.contacts)).neighbours(satellite)}
        return tuple(
            Peer(satellite=n, host=contact.data_address, port=contact.endpoint.data_port, key=contact.endpoint.key)
            for n, contact in contacts.items()
        )

    def pump(self, seconds: float) -> Collection[object]:
        """Waits up to that long for messages, and handles them. Returns the channels that had some."""
        self.raise_if_interrupted()
        now = self.now()
        if now >= self._chores_due_s:
            self._chores(now)
        ready = self.transport.wait(min(seconds, self._chores_due_s - now))
        for channel in ready:
            if (satellite := self._satellites.get(channel)) is not None and (own := self.contacts[satellite].channel):
                for envelope in own.receive():
                    self._hear(satellite, envelope.message, self.now())
        return ready

    def _chores(self, now: float) -> None:
        for satellite, contact in enumerate(self.contacts):
            if now >= contact.ping_due_s:
                if now >= contact.heard_s + MAYBE_MOVED_S + self.calm_s:
                    self._locate(satellite, now)
                self.ping(satellite)
        for key, pending in list(self._pending.items()):
            if now >= pending.expires_s:
                del self._pending[key]
            elif now >= pending.resend_s:
                self._transmit(pending, now)
        self._chores_due_s = min(contact.ping_due_s for contact in self.contacts)

    def ping(self, satellite: int) -> None:
        contact, now = self.contacts[satellite], self.now()
        boot = contact.status.boot if contact.status else ""
        # Each satellite has its own phase, so that the ring's answers do not all come at once.
        phase, interval_s = (0.0, self.calm_s) if self.calm_s else (satellite / len(self.contacts), self._interval_s)
        contact.ping_due_s = (math.floor(now / interval_s - phase + 1e-9) + 1 + phase) * interval_s
        self._chores_due_s = min(self._chores_due_s, contact.ping_due_s)
        if contact.channel:
            ping = Ping(
                run=self.run,
                sent_s=now,
                boot=boot,
                next_entry=contact.next_entry,
                skip=self.skip,
                interval_s=self.calm_s,
            )
            contact.channel.send(ping)

    def _hear(self, satellite: int, message: Reply | Status | InputError, now: float) -> None:
        contact = self.contacts[satellite]
        if isinstance(message, InputError):
            contact.complaint = str(message)
        elif isinstance(message, Status):
            self._note(satellite, message, now)
        elif (pending := self._pending.get(message.id)) and pending.satellite == satellite:
            pending.reply = message.first or message
            del self._pending[message.id]
            self.on_reply(pending)
        elif not message.id:
            contact.complaint = message.refusal

    def _note(self, satellite: int, status: Status, now: float) -> None:
        contact = self.contacts[satellite]
        if contact.status and contact.status.boot != status.boot:
            contact.samples.clear()
            contact.next_entry = 0
        contact.status, contact.heard_s = status, now
        contact.samples.append(ClockOffset.of(status, now))
        fresh = status.entries[max(contact.next_entry - status.first_entry, 0) :]
        if status.entries:
            contact.next_entry = max(contact.next_entry, status.first_entry + len(status.entries))
        amended = self.amend(satellite, fresh)
        self.on_status(satellite, status, amended if status.run == self.run else ())
        if self.calm_s and status.entries_waiting:  # Its logbook would overflow between such rare pings.
            self.ping(satellite)

    def send(self, satellite: int, order: Order) -> Pending:
        """Sends to an agent that has been heard from, and repeats until it answers or the command expires."""
        contact, now = self.contacts[satellite], self.now()
        if contact.status is None:
            raise SmecError(self.silence(satellite))
        command = Command(
            id=secrets.token_hex(8),
            boot=contact.status.boot,
            run=self.run,
            expires_s=now + contact.clock.offset_s + COMMAND_LIFE_S,
            order=order,
        )
        pending = Pending(satellite, command, now + COMMAND_LIFE_S)
        try:
            self._transmit(pending, now)
        except MessageTooLargeError as error:
            raise InputError(f"the {order.kind} command is {error}; split the task") from error
        self._pending[command.id] = pending
        return pending

    def _transmit(self, pending: Pending, now: float) -> None:
        if channel := self.contacts[pending.satellite].channel:
            channel.send(pending.command)
        pending.resend_s = now + pending.wait_s
        pending.wait_s *= 2

    def wait(self, until: Callable[[], bool], timeout_s: float) -> bool:
        deadline_s = self.now() + timeout_s
        while not until():
            if (left_s := deadline_s - self.now()) <= 0:
                return False
            self.pump(min(left_s, 0.05))
        return True

    def ask(self, orders: Mapping[int, Order], timeout_s: float = COMMAND_LIFE_S) -> dict[int, Result | None]:
        """Every satellite's result. Raises if one refuses or stays silent, with its name and its reason."""
        sent = {satellite: self.send(satellite, order) for satellite, order in orders.items()}
        self.wait(lambda: all(pending.reply for pending in sent.values()), timeout_s)
        for satellite, pending in sent.items():
            if pending.reply is None:
                raise SmecError(f"{self.silence(satellite)} (the command was {pending.order.kind})")
            if pending.reply.refusal:
                raise SmecError(f"{self.name(satellite)} refused to {pending.order.kind}: {pending.reply.refusal}")
        return {satellite: pending.reply.result for satellite, pending in sent.items() if pending.reply}

    def silence(self, satellite: int) -> str:
        contact = self.contacts[satellite]
        for host in filter(None, (contact.endpoint.host, contact.endpoint.data_host)):
            if not self._addresses.address(host):
                return f"{self.name(satellite)} does not answer: this machine finds no address for the name {host}"
        where = f"{contact.endpoint.host} port {contact.endpoint.control_port}"
        cause = contact.complaint or "check that its agent runs and has the right keys, with smec doctor"
        return f"{self.name(satellite)} does not answer at {where}: {cause}"

    def refresh(self, satellites: Iterable[int], timeout_s: float) -> list[int]:
        """Gets a status from each that is newer than this call. Returns those that gave none."""
        asked_s, silent = self.now(), list(satellites)
        for satellite in silent:
            self.ping(satellite)

        def all_heard() -> bool:
            silent[:] = [n for n in silent if not ((status := self.contacts[n].status) and status.ping_s >= asked_s)]
            return not silent

        self.wait(all_heard, timeout_s)
        return silent

    def greet(self, timeout_s: float) -> None:
        if silent := self.refresh(range(len(self.contacts)), timeout_s):
            raise SmecError("; ".join(self.silence(satellite) for satellite in silent[:5]))

    def synchronise(self, satellites: Iterable[int]) -> None:
        """A burst of pings to one agent at a time, so that none waits behind another's answer."""
        for satellite in satellites:
            for _ in range(SYNC_PINGS):
                if self.refresh([satellite], SYNC_TIMEOUT_S):
                    break
