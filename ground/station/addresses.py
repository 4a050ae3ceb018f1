"""Turns the boards' names into addresses, off the station's loop.

ZeroMQ is never given a name. It would look one up in its only I/O thread, again and again while the host is lost,
and each failed lookup of a `.local` name would stop all traffic for five seconds.
"""

import ipaddress
import math
import socket
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress

LOOKUP_S = 2.0  # The least time between two lookups of one name.


def look_up(name: str) -> str:
    """Blocks, and raises OSError. Agents listen on IPv4 unless their testbed file gives an IPv6 address."""
    try:
        return str(socket.getaddrinfo(name, None, socket.AF_INET, socket.SOCK_STREAM)[0][4][0])
    except UnicodeError as error:
        raise OSError(str(error)) from error


class AddressBook:
    """A name keeps its last address until a lookup gives another."""

    def __init__(self, resolve: Callable[[str], str], executor: Executor) -> None:
        self._resolve, self._executor = resolve, executor
        self._addresses: dict[str, str] = {}
        self._lookups: dict[str, Future[str]] = {}
        self._asked_s: dict[str, float] = {}

    def address(self, host: str) -> str | None:
        if is_address(host):
            return host
        if host in self._lookups and self._lookups[host].done():
            with suppress(OSError):
                self._addresses[host] = self._lookups.pop(host).result()
        return self._addresses.get(host)

    def refresh(self, host: str, now: float) -> None:
        """Begins a lookup, unless there has just been one."""
        if not is_address(host) and host not in self._lookups and now >= self._asked_s.get(host, -math.inf) + LOOKUP_S:
            self._lookups[host], self._asked_s[host] = self._executor.submit(self._resolve, host), now


def is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
