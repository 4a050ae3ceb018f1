"""All that the station and the agents ask of time and of the network. A simulation supplies its own of each."""

import time
from collections.abc import Collection, Iterator
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from protocol.base.errors import InputError
from protocol.base.record import Record

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Clock(Protocol):
    def now(self) -> float:
        """Seconds on a clock that never steps."""

    def unix_now(self) -> float: ...


class SystemClock:
    """`offset_s` and `drift_ppm` make it wrong on purpose, to test the timing of agents whose clocks disagree."""

    def __init__(self, offset_s: float = 0.0, drift_ppm: float = 0.0) -> None:
        self._born_s, self._offset_s, self._drift = time.monotonic(), offset_s, drift_ppm * 1e-6

    def now(self) -> float:
        now = time.monotonic()
        return now + self._offset_s + (now - self._born_s) * self._drift

    def unix_now(self) -> float:
        return time.time()


class AllowList:
    """The keys that a listener admits. They may be replaced while it listens."""

    def __init__(self, keys: Collection[str]) -> None:
        self.keys = frozenset(keys)


class Wire(Protocol[T_co]):
    """The messages that a channel may receive, and their form as bytes."""

    @property
    def max_bytes(self) -> int: ...

    def pack(self, message: Record) -> bytes: ...

    def unpack(self, data: bytes) -> T_co:
        """Raises InputError for bytes that are no such message."""


class MessageTooLargeError(InputError):
    """A message is over the channel's limit, so the receiver would drop the connection."""


class Sender(NamedTuple):
    """Who sent a message. `key` is the public key that the handshake proved; `route` says where to send an answer."""

    key: str
    route: object


class Envelope(Generic[T]):
    """A received message, or the error if its bytes could not be read. Only a listener knows the `sender`."""

    __slots__ = ("message", "payload", "sender")

    def __init__(self, message: T | InputError, payload: Any = None, sender: Sender | None = None) -> None:
        self.message, self.payload, self.sender = message, payload, sender


class Channel(Protocol[T]):
    def send(self, message: Record, payload: Any = None, to: Sender | None = None) -> None:
        """Never blocks, and may lose the message. A listener sends only `to` someone that it has heard from."""

    def receive(self) -> Iterator[Envelope[T]]:
        """The messages that are waiting. Never blocks."""

    def close(self) -> None: ...


class Transport(Protocol):
    """Opens the channels of one node, all under that node's key."""

    def listen(self, host: str, port: int, allowed: AllowList, wire: Wire[T]) -> tuple[Channel[T], int]:
        """Returns a listening channel and its port. Port 0 takes a free one."""

    def dial(self, host: str, port: int, key: str, wire: Wire[T]) -> Channel[T]:
        """Talks only to a listener that proves `key`. What is sent before it has connected waits for that."""

    def wait(self, seconds: float) -> Collection[object]:
        """Returns the channels that have messages as soon as any has, or none after `seconds`."""

    def close(self) -> None: ...
