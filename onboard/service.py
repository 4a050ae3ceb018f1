"""An agent as a process: wires it to the real clock, sockets and board, and serves until it is told to end."""

import contextlib
import os
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil

from onboard.agent import Address, Agent
from onboard.compute.strip_workers import StripWorkers
from onboard.drivers import open_board
from onboard.drivers.boards.board import BoardConfig
from onboard.ports import AgentPorts
from protocol.plan.tiles import TileStore
from protocol.transport.keys import KeyPair
from protocol.transport.ports import Clock
from protocol.transport.zeromq import SocketTransport

LONGEST_SLEEP_S = 1.0
END_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@dataclass(frozen=True)
class ServiceSettings:
    keys: KeyPair
    ground_key: str
    address: Address
    state_dir: Path
    board: BoardConfig
    clock: Clock
    lifeline: int | None = None  # A pipe from the parent; the agent ends when it closes.


class Service:
    def __init__(self, settings: ServiceSettings) -> None:
        self._clock, self._lifeline = settings.clock, settings.lifeline
        self._process = psutil.Process()
        self._ending = False
        self._woken, self._waker = os.pipe()
        os.set_blocking(self._waker, False)
        self._transport = SocketTransport(settings.keys, precise=True)
        try:
            board = open_board(settings.board, settings.state_dir, settings.clock.now)
            ports = AgentPorts(
                clock=settings.clock,
                transport=self._transport,
                open_executor=partial(StripWorkers, board, settings.clock.now, self._wake),
                wake=self._wake,
                board=board,
                tiles=TileStore(settings.state_dir / "tiles"),
                usage=self._usage,
                memory_bytes=psutil.virtual_memory().total,
            )
            self.agent = Agent(ports, settings.address, settings.ground_key)
        except BaseException:
            self._transport.close()
            raise
        for descriptor in (self._woken, self._lifeline):
            if descriptor is not None:
                self._transport.watch(descriptor)

    def _usage(self) -> tuple[float, int]:
        # psutil's times come in 10 ms ticks, too coarse for the cost of relaying.
        return time.process_time(), self._process.memory_info().rss

    def _wake(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self._waker, b".")

    def _end(self, *_: object) -> None:
        self._ending = True

    def serve(self, announce: Callable[[], None]) -> None:
        """Runs until a signal comes or the parent goes. The clocks are restored on every way out."""
        signal.set_wakeup_fd(self._waker, warn_on_full_buffer=False)
        for number in END_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # Respects nohup.
                signal.signal(number, self._end)
        wake_s = 0.0
        try:
            announce()
            while not self._ending:
                ready = self._transport.wait(min(wake_s - self._clock.now(), LONGEST_SLEEP_S))
                if self._woken in ready:
                    os.read(self._woken, 4096)
                if self._lifeline is not None and self._lifeline in ready and not os.read(self._lifeline, 4096):
                    self._ending = True
                wake_s = self.agent.turn(ready)
        finally:
            try:
                self.agent.handler.release()
            finally:
                self._transport.close()
