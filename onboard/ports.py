"""What an agent reaches the world through. `onboard.service` wires the real ones; a simulation makes its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from onboard.dataplane.node import QueuedStrip
from onboard.drivers.boards.board import BoardDriver
from protocol.messages.control import JobDone, Load
from protocol.messages.payload import Payload
from protocol.plan.tiles import TileStore
from protocol.transport.ports import Clock, Transport


class Executor(Protocol):
    """Compresses the strips of one loaded plan, first in, first out, and wakes the agent for each result."""

    def start(self) -> None:
        """Called once the board is acquired, and before the run's clock starts."""

    def submit(self, strip: QueuedStrip) -> None: ...

    def results(self) -> list[tuple[JobDone, Payload]]: ...

    def stop(self) -> None:
        """Strips that have not begun are dropped."""

    def join(self) -> None: ...


@dataclass(frozen=True)
class AgentPorts:
    """`open_executor` raises SmecError for a plan that it cannot do. `wake` asks, from any thread, for a turn.

    `usage` gives the agent's own CPU seconds so far and its present bytes of memory. `memory_bytes` is the machine's.
    """

    clock: Clock
    transport: Transport
    open_executor: Callable[[Load], Executor]
    wake: Callable[[], None]
    board: BoardDriver
    tiles: TileStore
    usage: Callable[[], tuple[float, int]]
    memory_bytes: int
