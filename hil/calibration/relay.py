"""Measures what relaying costs an agent, by flying uncompressed traffic through it to the ground.

The cost is the agent's whole CPU time above idle, split into a part for each chunk and a part for each bit. Most of it
is in waking up: on a chunk's arrival, when it is due, and when it is acknowledged. A ring of one remote board cannot
measure it.
"""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple

from ground.costs.samples import RelaySample
from ground.station.staging import stage
from ground.station.station import Hooks, Station
from hil.bench.ring import Ring
from protocol.base.errors import SmecError
from protocol.messages.control import Conditions
from protocol.plan import Camera, Energy, Frame, Link, Plan, Satellite, Share
from protocol.plan.segmentation import chunk_time_s
from protocol.plan.topology import Topology

CHUNKS_BYTES = (8 * 2**10, 128 * 2**10)  # Two sizes tell the cost of a chunk from the cost of a bit.
SLOT_S = 0.32
CAMERA = Camera(width_px=512, height_px=512, bands=1, bits_per_sample=8)


class _Count(NamedTuple):
    clock_s: float
    cpu_s: float
    bits: float


def measure_relay(
    ring: Ring, relay: int, tops_hz: Sequence[float], repeat: int, chunk_bytes: int, duration_s: float
) -> list[RelaySample]:
    """Idle and then busy, each for about `duration_s`. The satellite before `relay` is the source."""
    plan = _through(relay, tops_hz, chunk_bytes, duration_s)
    tiles = [ring.store.add(random.Random(0).randbytes(CAMERA.image_bits // 8))]
    stage(ring.uplink, plan.source, ring.store, tiles)
    counts: list[_Count] = []

    def tick(*_: object) -> None:
        status = ring.uplink.contacts[relay].status
        if status and status.state == "running" and (not counts or status.clock_s > counts[-1].clock_s):
            counts.append(
                _Count(status.clock_s, status.cpu_s, sum(link.scatter_bits for link in status.activity.links))
            )

    ended = Station(ring.uplink, plan, ring.store, tiles, Conditions(), Hooks(lambda _: None, tick)).fly()
    if ended.failure or ended.abandoned:
        raise SmecError(f"relaying through {ring.uplink.name(relay)} failed: {ended.failure or ended.abandoned[0][1]}")
    idle = [count for count in counts if not count.bits]
    return [
        RelaySample(
            repeat=repeat,
            chunk_bytes=chunk_bytes,
            bits=part[-1].bits - part[0].bits,
            duration_s=part[-1].clock_s - part[0].clock_s,
            cpu_s=part[-1].cpu_s - part[0].cpu_s,
        )
        for part in (idle, counts[max(len(idle) - 1, 0) :])
        if len(part) > 1
    ]


def _through(relay: int, tops_hz: Sequence[float], chunk_bytes: int, duration_s: float) -> Plan:
    """Chunks come at a run's pace, since an agent pays for each time that it wakes."""
    rate_bps = 8 * chunk_bytes / chunk_time_s(SLOT_S)
    width, slots = round(rate_bps * SLOT_S / CAMERA.image_bits), math.ceil(duration_s / SLOT_S)
    empty = Frame(
        width=0,
        destination=relay,
        downlink_bps=rate_bps,
        downlink_delay_s=0,
        downlink_j_per_bit=0,
        direct_bits=0,
        segments=(),
    )
    # A share of one bit rounds to no rows, but makes the relay take its top clock.
    token = Share(satellite=relay, bits=1, ratio=1, frequency_hz=tops_hz[relay], cycles=0)
    busy = empty.model_copy(update={"width": width, "direct_bits": width * CAMERA.image_bits - 1, "segments": (token,)})
    return Plan(
        strategy="relay-calibration",
        slot_s=SLOT_S,
        source=(relay - 1) % len(tops_hz),
        camera=CAMERA,
        codec="zstd",
        satellites=tuple(Satellite(cores=1, max_frequency_hz=hz, core_power_w=0) for hz in tops_hz),
        links=(Link(rate_bps=rate_bps, delay_s=0, energy_j_per_bit=0),) * len(Topology.ring(len(tops_hz)).links),
        frames=(empty,) * slots + (busy,) * slots,
        energy_j=Energy(total=0, scatter=0, processing=0, gather=0),
    )
