"""Messages as bytes: a msgpack array of the wire version and one typed record.

An agent listens on two ROUTER sockets. On the control port the ground sends a `Ping`, or a `Command` with one order,
which is repeated until it is answered and is carried out once. The agent answers with a `Status`, which carries the log
entries that are not yet acknowledged, or a `Reply`. On the data port a `Chunk` is followed by a frame of payload with
its CRC-32, and an `Ack` goes back up the link with the receiver's backlog and reach. An agent refuses another wire
version, with a reason.
"""

from typing import Any, Generic, TypeVar

import msgpack
from pydantic import TypeAdapter, ValidationError

from protocol.base.errors import InputError
from protocol.base.limits import MAX_NESTING, MAX_TASK_IMAGES
from protocol.base.record import Record, first_problem

WIRE_VERSION = 2

T = TypeVar("T")


class WireError(InputError):
    """Bytes that are not a message of this version."""


def pack(message: Record) -> bytes:
    packed: bytes = msgpack.packb([WIRE_VERSION, message.model_dump()])
    return packed


class Reader(Generic[T]):
    """Decodes the messages that one channel may receive, and nothing else."""

    def __init__(self, union: Any, max_bytes: int, free_form: bool = False) -> None:
        """`free_form` is for messages with a field of any shape, whose depth the types do not bound."""
        self._adapter: TypeAdapter[T] = TypeAdapter(union)
        self.max_bytes, self._free_form = max_bytes, free_form
        self.pack = pack

    def unpack(self, data: bytes) -> T:
        try:
            envelope = msgpack.unpackb(data, max_array_len=min(len(data), MAX_TASK_IMAGES), max_map_len=1024)
        except (ValueError, TypeError) as error:
            raise WireError(f"not msgpack: {str(error)[:100] or type(error).__name__}") from error
        if not isinstance(envelope, list) or len(envelope) != 2 or type(envelope[0]) is not int:
            raise WireError("not a message: no version and body")
        if envelope[0] != WIRE_VERSION:
            raise WireError(f"wire version {envelope[0]}, but this release speaks {WIRE_VERSION}; deploy again")
        if self._free_form:
            _check_depth(envelope)
        try:
            return self._adapter.validate_python(envelope[1])
        except ValidationError as error:
            raise WireError(first_problem(error)[:300]) from error


def _check_depth(value: object) -> None:
    level = [value]
    for _ in range(MAX_NESTING):
        containers = (item for item in level if isinstance(item, list | dict))
        level = [child for item in containers for child in (item.values() if isinstance(item, dict) else item)]
        if not level:
            return
    raise WireError(f"nested more than {MAX_NESTING} deep")
