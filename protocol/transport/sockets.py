"""ZeroMQ sockets that all use CURVE. Listeners admit only listed keys; diallers accept only the key they name."""

import contextlib
import logging
import resource
import select
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import zmq
from zmq.auth.thread import ThreadAuthenticator

from protocol.base.errors import SmecError
from protocol.transport.keys import KeyPair
from protocol.transport.ports import AllowList

Socket = zmq.Socket[bytes]

RECEIVE_BATCH = 64  # Messages taken from one socket before the others get their turn.


class Received(NamedTuple):
    """A message at a listener. `key` is the sender's, as the handshake proved; `route` says where to answer."""

    route: bytes
    key: str
    frames: list[zmq.Frame]


class _Gate:
    """Tells ZeroMQ's authenticator whether one listener admits a key."""

    def __init__(self, allowed: AllowList) -> None:
        self._allowed = allowed

    def callback(self, domain: str, key: bytes) -> bool:
        return key.decode() in self._allowed.keys


class SocketFactory:
    """Opens the sockets of one node, all under that node's key."""

    def __init__(self, keys: KeyPair) -> None:
        _allow_many_files()
        self._keys = keys
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 8192)
        self._authenticator: ThreadAuthenticator | None = None
        self._listeners = 0

    def listen(self, host: str, port: int, allowed: AllowList, max_bytes: int) -> tuple[Socket, int]:
        """Returns a bound ROUTER socket and its port. Port 0 takes a free one."""
        if self._authenticator is None:  # Without one, CURVE admits anyone who knows our public key.
            self._authenticator = ThreadAuthenticator(self._context, log=logging.getLogger(__name__))
            self._authenticator.start()
        self._listeners += 1
        domain = f"listener-{self._listeners}"
        self._authenticator.configure_curve_callback(domain, _Gate(allowed))
        socket = self._socket(zmq.ROUTER, host, max_bytes)
        socket.curve_server = True
        socket.zap_domain = domain.encode()
        try:
            socket.bind(_endpoint(host, port or "*"))
        except zmq.ZMQError as error:
            raise SmecError(f"cannot listen on {host} port {port}: {zmq.strerror(error.errno or 0)}") from error
        return socket, int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def dial(self, host: str, port: int, key: str, max_bytes: int) -> Socket:
        """Returns a DEALER socket. Messages sent before it has connected wait for the connection."""
        socket = self._socket(zmq.DEALER, host, max_bytes)
        socket.curve_serverkey = key.encode()
        try:
            socket.connect(_endpoint(host, port))
        except zmq.ZMQError as error:
            socket.close()
            raise SmecError(f"cannot dial {host!r} port {port}: {zmq.strerror(error.errno or 0)}") from error
        return socket

    def _socket(self, kind: int, host: str, max_bytes: int) -> Socket:
        socket = self._context.socket(kind)
        socket.curve_publickey = self._keys.public.encode()
        socket.curve_secretkey = self._keys.secret.encode()
        socket.linger = 0
        socket.maxmsgsize = max_bytes
        socket.ipv6 = ":" in host
        # A full ROUTER drops in silence, so sending is bounded by windows in bytes instead of by this count.
        socket.sndhwm = 0
        return socket

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
        self._context.destroy(linger=0)


def _endpoint(host: str, port: int | str) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def _allow_many_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 16384 if hard == resource.RLIM_INFINITY else min(hard, 16384)
    if 0 <= soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def send(socket: Socket, frames: Sequence[Any]) -> None:
    """Sends without blocking. If the peer refused the connection the message is dropped, and no answer comes."""
    try:
        for frame in frames[:-1]:
            socket.send(frame, _DONT_WAIT_MORE)
        socket.send(frames[-1], _DONT_WAIT)
    except zmq.Again:
        pass


_DONT_WAIT = int(zmq.DONTWAIT)
_DONT_WAIT_MORE = int(zmq.DONTWAIT | zmq.SNDMORE)


def receive(socket: Socket) -> Iterator[list[zmq.Frame]]:
    """The messages that are waiting, up to a batch, without copying them."""
    for _ in range(RECEIVE_BATCH):
        try:
            frames = [socket.recv(_DONT_WAIT, copy=False)]
        except zmq.Again:
            return
        while frames[-1].more:
            frames.append(socket.recv(copy=False))
        yield frames


def receive_from_anyone(listener: Socket) -> Iterator[Received]:
    for route, *frames in receive(listener):
        yield Received(route.bytes, str(frames[0].get("User-Id")), frames)


def wait_precisely(poller: zmq.Poller, seconds: float) -> dict[Any, int]:
    """Polls for `seconds`, to well under a millisecond, as emulated link delays need.

    ZeroMQ counts whole milliseconds, so `select` waits out the last one. A socket's descriptor signals only changes,
    which is enough after a poll that found nothing.

    A socket's descriptor signals only changes, which is enough after a poll that found nothing.
    """
    until_s = time.monotonic() + seconds
    ready = poller.poll(max(int(seconds * 1000), 0))
    left_s = 0.0 if ready else until_s - time.monotonic()
    if left_s > 0 and select.select([source for source, _ in poller.sockets], [], [], left_s)[0]:
        ready = poller.poll(0)
    return dict(ready)
