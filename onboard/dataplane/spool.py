"""Moves stored chunks out of memory, since a satellite's storage may be far larger than its board's."""

import mmap
import os
import tempfile
import weakref

from protocol.base.errors import HardwareError
from protocol.messages.payload import Payload, StandIn
from protocol.plan.tiles import TileStore

FILE_BYTES = 128 * 2**20


class Spool:
    """Writes to nameless files beside the tiles. Each is freed with the last chunk in it, or with the agent."""

    def __init__(self, tiles: TileStore, file_bytes: int = FILE_BYTES) -> None:
        self._tiles, self._file_bytes = tiles, file_bytes
        self._open: tuple[int, mmap.mmap] | None = None
        self._used = 0

    def spill(self, payload: Payload) -> Payload:
        """The same bytes, mapped from disk."""
        if isinstance(payload, StandIn) or isinstance(memoryview(payload).obj, mmap.mmap):
            return payload
        size = len(payload)
        try:
            if self._open is None or self._used + size > len(self._open[1]):
                self._open, self._used = self._new_file(max(size, self._file_bytes)), 0
            descriptor, mapped = self._open
            written = 0
            while written < size:  # A write through the map would meet a full disk with SIGBUS, not an error.
                written += os.pwrite(descriptor, memoryview(payload)[written:], self._used + written)
        except OSError as error:
            raise HardwareError(f"cannot store a strip in {self._tiles.folder}: {error.strerror}") from error
        self._used += size
        return memoryview(mapped)[self._used - size : self._used]

    def _new_file(self, size: int) -> tuple[int, mmap.mmap]:
        with tempfile.TemporaryFile(dir=self._tiles.folder) as file:
            file.truncate(size)
            mapped = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ)
            descriptor = os.dup(file.fileno())
        weakref.finalize(mapped, os.close, descriptor)
        return descriptor, mapped
