"""Reads bench supplies and multimeters that speak SCPI, through PyVISA. Only queries are sent.

Boards on several outputs of one supply name the same resource, each with its own queries, such as ["MEAS:POWE? CH2"] on
a Rigol or Siglent supply.
"""

import contextlib
import math
import random
import re
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

from hil.metering.live.feed import Feed
from onboard.drivers.boards.sampler import JITTER, next_due_s
from protocol.base.errors import InputError

TIMEOUT_S = 2.0
_ANSWER = re.compile(r"\s*([-+]?\d*\.?\d+\.?(?:[eE][-+]?\d+)?)\s*(?:[VAW](?:DC)?)?\s*")


def resource_manager(library: str) -> Any:
    try:
        import pyvisa
    except ImportError as error:
        raise InputError("visa needs PyVISA: pip install 'smec-testbed[visa]'") from error
    try:
        return pyvisa.ResourceManager(library)
    except Exception as error:  # Each backend has errors of its own.
        raise InputError(f"PyVISA cannot load its library: {str(error)[:200]}") from error


class Instrument:
    """One connection, which the boards on a supply's several outputs share."""

    def __init__(self, resource: str, library: str) -> None:
        self._manager, self._resource, self._lock = resource_manager(library), resource, threading.Lock()
        self._session: Any = None

    def product(self, queries: Sequence[str]) -> tuple[float, float]:
        """Sends the queries. Returns the time of the last one, and the product of the answers."""
        with self._lock:
            try:
                self._session = self._session or self._open()
                values = []
                for query in queries:
                    asked_s, answer = time.monotonic(), self._session.query(query)
                    if (number := _ANSWER.fullmatch(answer)) is None:
                        raise ValueError(f"it answers {query} with {answer[:60]!r}, which is not one number")
                    values.append(float(number[1]))
                return (asked_s + time.monotonic()) / 2, math.prod(values)
            except Exception:
                # An answer that comes late would be taken for that of the next query, so the session begins afresh.
                self.close()
                raise

    def _open(self) -> Any:
        ends = {"read_termination": "\n", "write_termination": "\n"}
        session = self._manager.open_resource(self._resource, timeout=1e3 * TIMEOUT_S, **ends)
        with contextlib.suppress(Exception):  # Not every interface can clear its instrument's output.
            session.clear()
        return session

    def close(self) -> None:
        session, self._session = self._session, None
        if session:
            with contextlib.suppress(Exception):
                session.close()


@contextlib.contextmanager
def read_instrument(instrument: Instrument, queries: Sequence[str], interval_s: float, feed: Feed) -> Iterator[None]:
    stopping = threading.Event()

    def poll() -> None:
        due_s, rng = time.monotonic(), random.Random()
        while not stopping.wait(due_s - time.monotonic()):
            try:
                feed.put(*instrument.product(queries))
            except Exception as error:
                feed.complaint = str(error)[:200] or type(error).__name__
                feed.put(time.monotonic(), None)
            due_s = next_due_s(due_s, time.monotonic(), interval_s, JITTER, rng)

    thread = threading.Thread(target=poll, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(2 * TIMEOUT_S)
