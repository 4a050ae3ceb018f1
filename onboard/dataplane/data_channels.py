"""The data plane's channels: one listener for all that comes in, and one dialler to each neighbour."""

import logging
from collections.abc import Collection, Iterator

from onboard.dataplane.relay import Outgoing
from protocol.base.errors import InputError
from protocol.messages.control import Peer
from protocol.messages.payload import Payload
from protocol.messages.traffic import GROUND, TRAFFIC, Ack, Traffic
from protocol.transport.ports import AllowList, Channel, Envelope, Sender, Transport

REDIAL_S = 1.0

log = logging.getLogger(__name__)


class DataChannels:
    """Who sent a message follows from its key alone."""

    def __init__(self, transport: Transport, host: str, port: int, ground_key: str) -> None:
        self._transport, self._ground_key = transport, ground_key
        self._allowed = AllowList([ground_key])
        self._listener, self.port = transport.listen(host, port, self._allowed, TRAFFIC)
        self._run = ""
        self._peers: dict[int, Peer] = {}
        self._by_key: dict[str, int] = {}
        self._senders: dict[int, Sender] = {}
        self._diallers: dict[int, Channel[Traffic]] = {}
        self._dialled_s: dict[int, float] = {}

    def admit(self, run: str, neighbours: tuple[Peer, ...]) -> None:
        """Replaces the neighbours, and hangs up on the old ones."""
        for peer in list(self._diallers):
            self._hang_up(peer)
        self._run, self._senders, self._dialled_s = run, {}, {}
        self._peers = {peer.satellite: peer for peer in neighbours}
        self._by_key = {peer.key: peer.satellite for peer in neighbours} | {self._ground_key: GROUND}
        self._allowed.keys = frozenset(self._by_key)

    def redirect(self, neighbours: tuple[Peer, ...]) -> None:
        """A link to an old address goes down by itself, and is then dialled at the new one."""
        if {peer.satellite: peer.key for peer in neighbours} != {n: peer.key for n, peer in self._peers.items()}:
            raise InputError("only the addresses of the loaded neighbours can change")
        self._peers = {peer.satellite: peer for peer in neighbours}

    def dial(self, peer: int, now: float) -> None:
        """Begins a fresh connection. ZeroMQ never retries a refusal, such as a restarted neighbour's."""
        if peer == GROUND or (peer in self._dialled_s and now < self._dialled_s[peer] + REDIAL_S):
            return
        self._hang_up(peer)
        address = self._peers[peer]
        self._diallers[peer] = self._transport.dial(address.host, address.port, address.key, TRAFFIC)
        self._dialled_s[peer] = now

    def _hang_up(self, peer: int) -> None:
        if channel := self._diallers.pop(peer, None):
            channel.close()

    def receive(self, ready: Collection[object]) -> Iterator[tuple[int, Traffic, Payload]]:
        for envelope in self._listener.receive() if self._listener in ready else ():
            sender = envelope.sender
            if (
                sender
                and (peer := self._by_key.get(sender.key)) is not None
                and (message := self._read(peer, envelope))
            ):
                self._senders[peer] = sender
                yield peer, message, envelope.payload
        for peer, channel in self._diallers.items():
            for envelope in channel.receive() if channel in ready else ():
                if isinstance(message := self._read(peer, envelope), Ack):
                    yield peer, message, None

    def _read(self, peer: int, envelope: Envelope[Traffic]) -> Traffic | None:
        if isinstance(message := envelope.message, InputError):
            log.warning("dropped a message from peer %d: %s", peer, message)
            return None
        return message if message.run == self._run else None

    def send(self, outgoing: list[Outgoing]) -> None:
        for peer, message, payload in outgoing:
            if peer != GROUND and not isinstance(message, Ack):
                if peer in self._diallers:
                    self._diallers[peer].send(message, payload)
            elif peer in self._senders:
                self._listener.send(message, payload, self._senders[peer])
