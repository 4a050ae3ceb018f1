"""The ground's end of the downlinks: acknowledges chunks, and puts strips together."""

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterator

from ground.station.uplink import Uplink
from protocol.base.errors import InputError
from protocol.messages.control import QUEUE_BYTES
from protocol.messages.payload import Payload, checksum
from protocol.messages.reassembly import Reassembly, ReceivedStrip
from protocol.messages.traffic import TRAFFIC, Ack, Chunk, Traffic
from protocol.plan import Plan
from protocol.transport.ports import Channel

DECODE_BACKLOG_BYTES = 256 * 2**20  # Beyond this much undecoded data, the downlink is held back.
HELLO_S = 0.25  # An agent can send only once it has heard from the ground.

log = logging.getLogger(__name__)


class DownlinkReceiver:
    """Has a channel to each satellite that has the downlink at some time in the task.

    In a mission of hours, new orders may give one to any satellite.
    """

    def __init__(self, uplink: Uplink, plan: Plan) -> None:
        self.reassembly = Reassembly(QUEUE_BYTES)
        self._uplink, self._run = uplink, uplink.run
        ends = sorted(range(len(plan.satellites)) if plan.timeline else {frame.destination for frame in plan.frames})
        self._channels = {satellite: self._dial(satellite) for satellite in ends}
        self._to_acknowledge: defaultdict[int, list[int]] = defaultdict(list)
        self._told = dict.fromkeys(ends, (-math.inf, 0))

    def _dial(self, satellite: int) -> Channel[Traffic]:
        contact = self._uplink.contacts[satellite]
        return self._uplink.transport.dial(contact.address, contact.endpoint.data_port, contact.endpoint.key, TRAFFIC)

    def follow(self, satellite: int) -> None:
        """Connects again to a satellite whose address has changed."""
        if satellite in self._channels:
            self._channels[satellite].close()
            self._channels[satellite] = self._dial(satellite)

    def has_traffic(self, ready: Collection[object]) -> bool:
        return any(channel in ready for channel in self._channels.values())

    def receive(self, ready: Collection[object]) -> Iterator[tuple[int, ReceivedStrip]]:
        """Each whole strip, and the satellite that its last chunk came from."""
        for satellite, channel in self._channels.items():
            for envelope in channel.receive() if channel in ready else ():
                if isinstance(envelope.message, InputError):
                    log.warning("dropped a message from %s: %s", self._uplink.name(satellite), envelope.message)
                elif received := self._take(satellite, envelope.message, envelope.payload):
                    yield satellite, received

    def _take(self, satellite: int, message: Traffic, payload: Payload) -> ReceivedStrip | None:
        """A damaged chunk is not acknowledged, and so is sent again."""
        if message.run != self._run or isinstance(message, Ack):
            return None
        if isinstance(message, Chunk) and (payload is None or checksum(payload) != message.crc):
            return None
        self._to_acknowledge[satellite].append(message.sequence)
        if isinstance(message, Chunk) and message.transfer.stage != "scatter":
            return self.reassembly.add(message.transfer, message.offset, payload, message.ideal_s)
        return None

    def acknowledge(self, undecoded_bytes: int, now: float) -> None:
        waiting = max(undecoded_bytes - DECODE_BACKLOG_BYTES, 0)
        for satellite, (told_s, told_waiting) in self._told.items():
            sequences = self._to_acknowledge.pop(satellite, [])
            if sequences or waiting != told_waiting or now >= told_s + max(HELLO_S, self._uplink.calm_s):
                self._channels[satellite].send(Ack(run=self._run, sequences=tuple(sequences), waiting=(0, waiting)))
                self._told[satellite] = (now, waiting)

    def close(self) -> None:
        while self._channels:
            self._channels.popitem()[1].close()
        self._told.clear()
