"""Whether traffic crosses a link, and how fast. The agents send it themselves, with all rate limits off.

Throughput is the payload that is acknowledged over at most 30 MiB or 1.5 s. It includes encryption and the agents' own
work, so it is below the wire's rate.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

from ground.station.downlink import DownlinkReceiver
from ground.station.uplink import Uplink
from hil.bench.exercise import ANSWER_S, CAMERA, borrowing, stage_tile, top_hz_of
from hil.bench.ring import Ring
from hil.doctor.finding import Finding, subject_of
from hil.testbed import Board
from protocol.base.errors import SmecError
from protocol.messages.control import Connect, LinkStatus, Load, Start
from protocol.messages.traffic import GROUND
from protocol.plan import Energy, Frame, Link, Plan, Satellite
from protocol.plan.topology import Topology

IMAGES = 40  # 30 MiB, which the receiver's queue holds even on a board with 512 MiB.
UNLIMITED_BPS = 1e12
LINK_UP_S = 6.0
SEND_S = 1.5
POLL_S = 0.005
SLOW_BPS = 20e6  # Well below Fast Ethernet, the slowest wired port of any board.


def check_link(ring: Ring, subject: str, a: int, b: int) -> Finding:
    return _check(ring, subject, "throughput", [(a, b), (b, a)])


def check_downlink(ring: Ring, board: Board) -> Finding:
    return _check(ring, subject_of(board), "downlink", [(board.satellite, GROUND)])


def _check(ring: Ring, subject: str, check: str, ways: Sequence[tuple[int, int]]) -> Finding:
    def name(end: int) -> str:
        return "the ground" if end == GROUND else ring.uplink.contacts[end].endpoint.name

    try:
        rates = {way: _measure_bps(ring, *way) for way in ways}
    except SmecError as error:
        return Finding(subject, check, "failed", str(error), "mend that board first, and run smec doctor again")
    text = ", ".join(f"{_amount(rate_bps)} from {name(a)} to {name(b)}" for (a, b), rate_bps in rates.items())
    if dark := [way for way in ways if not rates[way]]:
        fixes = "; ".join(_opening(ring, *way) for way in dark)
        return Finding(subject, check, "failed", text, f"check the cable, the switch and any firewall: {fixes}")
    if min(rates.values()) < SLOW_BPS:
        fix = "use wired Ethernet and idle boards; a slow link makes the time scale large"
        return Finding(subject, check, "warning", text, fix)
    return Finding(subject, check, "ok", text)


def _amount(rate_bps: float) -> str:
    return f"{float(f'{rate_bps / 1e6:.2g}'):g} Mb/s measured" if rate_bps else "no traffic gets through"


def _opening(ring: Ring, sender: int, receiver: int) -> str:
    """Which host must reach which port. The ground dials a satellite; a satellite dials the neighbour it sends to."""
    near = ring.uplink.contacts[sender].endpoint
    if receiver == GROUND:
        return f"this machine must reach {near.host} on TCP port {near.data_port}"
    far = ring.uplink.contacts[receiver].endpoint
    if receiver in ring.local:
        return f"{near.name} must reach this machine at {far.host} (the key local_host) on any TCP port"
    return f"{near.name} must reach {far.data_host or far.host} on TCP port {far.data_port}"


def _measure_bps(ring: Ring, sender: int, receiver: int) -> float:
    """The rate of acknowledged payload, timed on the sender's clock. Zero if the link is blocked."""
    uplink, plan = ring.uplink, _plan(ring, sender, receiver)
    ends = [end for end in (receiver, sender) if end != GROUND]
    with borrowing(ring, ends), ExitStack() as stack:
        tile = stage_tile(ring, sender)
        uplink.ask({end: _load(ring, plan, end, tile) for end in ends}, ANSWER_S)
        # A neighbour that never hears from the ground only queues what it gets, so its link is timed alone.
        downlink = stack.enter_context(closing(DownlinkReceiver(uplink, plan))) if receiver == GROUND else None
        uplink.ask(dict.fromkeys(ends, Connect()), ANSWER_S)
        watch = _Watch(ring.uplink, sender, receiver, downlink)
        if not watch.until(lambda link: link.answered, LINK_UP_S):
            return 0.0
        for end in ends:
            start_s = time.monotonic() + uplink.contacts[end].clock.offset_s
            uplink.ask({end: Start(start_s=start_s)}, ANSWER_S)
        if not watch.until(lambda link: link.acknowledged_bytes > 0, LINK_UP_S):
            return 0.0
        watch.until(lambda link: link.acknowledged_bytes * 8 >= IMAGES * CAMERA.image_bits, SEND_S)
        return watch.acknowledged_bytes * 8 / (watch.clock_s - start_s)


@dataclass
class _Watch:
    """Polls the sender's count of bytes on one link. `clock_s` is the sender's time at the last reading."""

    uplink: Uplink
    sender: int
    receiver: int
    downlink: DownlinkReceiver | None
    clock_s: float = 0.0
    acknowledged_bytes: int = 0

    def until(self, condition: Callable[[LinkStatus], bool], timeout_s: float) -> bool:
        began_s, pinged_s = time.monotonic(), -math.inf
        while (now := time.monotonic()) < began_s + timeout_s:
            # One question at a time, or a slow board would do nothing but answer.
            status = self.uplink.contacts[self.sender].status
            if now >= pinged_s + POLL_S and status and status.ping_s >= pinged_s:
                self.uplink.ping(self.sender)
                pinged_s = now
            ready = self.uplink.pump(POLL_S)
            if self.downlink:
                deque(self.downlink.receive(ready), maxlen=0)
                self.downlink.acknowledge(0, now)
            status = self.uplink.contacts[self.sender].status
            for link in status.activity.links if status and status.ping_s >= began_s else ():
                if status and link.peer == self.receiver:
                    self.clock_s, self.acknowledged_bytes = status.clock_s, link.acknowledged_bytes
                    if condition(link):
                        return True
        return False


def _plan(ring: Ring, sender: int, receiver: int) -> Plan:
    """One frame of raw images from the sender, in a ring whose other links are down."""
    count = len(ring.descriptions)
    used = None if receiver == GROUND else Topology.ring(count).link_between(sender, receiver)
    frame = Frame(
        width=IMAGES,
        destination=sender if receiver == GROUND else receiver,
        downlink_bps=UNLIMITED_BPS,
        downlink_delay_s=0,
        downlink_j_per_bit=0,
        direct_bits=IMAGES * CAMERA.image_bits,
        segments=(),
    )
    return Plan(
        strategy="doctor",
        slot_s=SEND_S,
        source=sender,
        camera=CAMERA,
        codec="zstd",
        satellites=tuple(
            Satellite(cores=1, max_frequency_hz=top_hz_of(description.board), core_power_w=0)
            for description in ring.descriptions
        ),
        links=tuple(
            Link(rate_bps=UNLIMITED_BPS if link == used else 0, delay_s=0, energy_j_per_bit=0)
            for link in range(len(Topology.ring(count).links))
        ),
        frames=(frame,),
        energy_j=Energy(total=0, scatter=0, processing=0, gather=0),
    )


def _load(ring: Ring, plan: Plan, satellite: int, tile: str) -> Load:
    peers = ring.uplink.peers(satellite)
    return Load(satellite=satellite, plan=plan, neighbours=peers, tiles=(tile,) if satellite == plan.source else ())
