"""A process that does one worker's jobs, since threads that compute at once would wait for each other's GIL.

Arrays cross a private socket pair outside the pickle, which saves copying each strip into it and out again.
"""

import contextlib
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from onboard.drivers.timing.stopwatch import Stopwatch
from protocol.base import plugins
from protocol.base.errors import HardwareError

T = TypeVar("T")

_SIZE = struct.Struct("=Q")
WATCH_S = 1.0


class _PickleSocket:
    """Sends and receives Python objects. Raises EOFError or ConnectionError when the other end has gone."""

    def __init__(self, end: socket.socket) -> None:
        self._socket, self._reader = end, end.makefile("rb")

    def send(self, value: object) -> None:
        buffers: list[pickle.PickleBuffer] = []
        head = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        arrays = [buffer.raw() for buffer in buffers]
        sizes = [len(head), *map(len, arrays)]
        self._socket.sendall(b"".join([*map(_SIZE.pack, (len(sizes), *sizes)), head]))
        for array in arrays:
            self._socket.sendall(array)

    def receive(self) -> Any:
        (count,) = _SIZE.unpack(self._read(_SIZE.size))
        head, *arrays = (self._read(size) for (size,) in _SIZE.iter_unpack(self._read(count * _SIZE.size)))
        return pickle.loads(head, buffers=arrays)

    def _read(self, size: int) -> bytes:
        data = self._reader.read(size)
        if len(data) < size:
            raise EOFError
        return data

    def close(self) -> None:
        self._reader.close()
        self._socket.close()


class WorkerProcess:
    """A `Stopwatch` in a process, which has the CPUs and the priority of the thread that makes it.

    Jobs and their results must pickle. `cpu_s` is all that the process had used by its last job.
    """

    def __init__(self, counted: bool) -> None:
        ours, theirs = socket.socketpair()
        self._channel, self.cpu_s = _PickleSocket(ours), 0.0
        # A deployed agent finds its code by a path of its own making, and shuts out the board's own packages.
        call = f"from {__name__} import serve; serve({theirs.fileno()}, {counted})"
        program = f"import sys; sys.path[:] = {sys.path!r}; {call}"
        command = [sys.executable, *(["-I", "-S"] if sys.flags.no_site else []), "-c", program]
        with theirs:
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, pass_fds=[theirs.fileno()]
            )
        self.pid = self._process.pid
        self._unsent = plugins.offered()

    def time(self, job: Callable[[], T]) -> tuple[T, float, float | None]:
        try:
            self._channel.send((job, self._unsent))
            self._unsent = ()
            outcome, self.cpu_s = self._channel.receive()
        except (EOFError, ConnectionError):
            status = self._process.wait()
            advice = "; the board may be out of memory" if status == -signal.SIGKILL else ""
            raise HardwareError(f"a worker's process ended with status {status}{advice}") from None
        if isinstance(outcome, Exception):
            raise outcome
        timed: tuple[T, float, float | None] = outcome
        return timed

    def kill(self) -> None:
        """Kills the process, which fails any job under way. It may be called from any thread."""
        self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        self._channel.close()


def serve(descriptor: int, counted: bool) -> None:
    """The worker process's main loop. It ends when the agent does, and leaves signals to the agent."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    channel, stopwatch = _PickleSocket(socket.socket(fileno=descriptor)), Stopwatch(counted)
    threading.Thread(target=_watch_plugins, args=(channel,), daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            job, sources = channel.receive()
            plugins.offer(sources)
            outcome: object
            try:
                outcome = stopwatch.time(job)
            except Exception as error:
                outcome = error
            channel.send((outcome, time.process_time()))


def _watch_plugins(channel: _PickleSocket) -> None:
    """If a job hangs in a plug-in, sends the error in place of its result and ends the process."""
    while (error := plugins.hung_call()) is None:
        time.sleep(WATCH_S)
    with contextlib.suppress(ConnectionError):
        channel.send((error, time.process_time()))
    os._exit(1)
