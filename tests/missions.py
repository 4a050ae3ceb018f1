"""Small missions of hours, written by hand, for tests that need no solver."""

from collections import defaultdict
from itertools import pairwise

from protocol.plan import CostModel, Energy, Frame, Link, Plan, Satellite, Share
from protocol.plan.itinerary import Itinerary, Leg
from protocol.plan.plan import DirectShare
from protocol.plan.resources import Battery, Thermal
from protocol.plan.timeline import Contact, Downlink, Environment, GroundStation, SatelliteTimeline, Task, Timeline
from protocol.plan.topology import Topology
from tests.plans import CAMERA

BATTERY = Battery(solar_w=10, platform_w=4, capacity_wh=10, initial_wh=8, floor_wh=3)
THERMAL = Thermal(resistance_k_per_w=5, time_constant_s=300, sink_c=20, max_c=80, margin_k=2)
SATELLITE = Satellite(
    cores=2, max_frequency_hz=1.8e9, core_power_w=10, battery=BATTERY, thermal=THERMAL, storage_bits=1e7
)
COST = CostModel(shape="constant", epsilon=20, max_ratio=20)
RATIO, FREQUENCY_HZ, DOWNLINK_J_PER_BIT = 4.0, 1e8, 5e-9


def way(down_s, scatter=(), compress_s=None, gather=()):
    """A leg is (when it departs, to which satellite, whether forwards)."""

    def legs(given):
        return tuple(Leg(depart_s=time_s, satellite=to, forwards=forwards) for time_s, to, forwards in given)

    return Itinerary(scatter=legs(scatter), compress_s=compress_s, gather=legs(gather), down_s=down_s)


def contact(station, satellite, start_s, end_s, rate_bps=1e6, delay_s=0.002):
    return Contact(
        station=station,
        satellite=satellite,
        start_s=start_s,
        end_s=end_s,
        rate_bps=rate_bps,
        delay_s=delay_s,
        energy_j_per_bit=DOWNLINK_J_PER_BIT,
    )


def small_mission(**changes):
    """An hour on four satellites. Satellite 1 has a station at 600 s, and satellite 3 another at 3000 s.

    Task "early" is captured by satellite 0. Half is compressed at once and stored on satellite 1. The other half is
    stored raw on satellite 1, until satellite 2 has left its eclipse and can compress it. Task "late" is captured by
    satellite 2: half goes down raw, and half goes the long way round to be compressed by satellite 3.
    """
    early = [
        (0, way(600, compress_s=12, gather=[(20, 1, True)])),
        (2, way(3000, [(12, 1, True), (1500, 2, True)], 1510, [(1600, 3, True)])),
    ]
    late = [(None, way(3001, gather=[(2002, 3, True)])), (3, way(3002, [(2002, 3, False)], 2010))]
    return hand_mission(
        tasks={"early": (0, [10, 11], early), "late": (2, [2000, 2001], late)},
        contacts=[contact(0, 1, 600, 660), contact(1, 3, 3000, 3060)],
        **{"eclipses": {2: [(0, 1400)], 3: [(900, 2300)]}} | changes,
    )


def hand_mission(
    tasks, contacts, eclipses=None, satellites=(SATELLITE,) * 4, end_s=3600.0, width=2, isl_bps=20e6, camera=CAMERA
):
    """`tasks` maps a name to its source, its frames' times and its ways: (worker or None, itinerary).

    The ways share each frame equally. Every contact is a downlink. The timeline follows from the shares.
    """
    links = (Link(rate_bps=isl_bps, delay_s=0.002, energy_j_per_bit=6e-9),) * len(Topology.ring(len(satellites)).links)
    shadows = tuple(tuple((eclipses or {}).get(n, ())) for n in range(len(satellites)))
    steps = (s for _, times_s, ways in tasks.values() for s in (*times_s, *(t for _, w in ways for t in _times(w))))
    bounds = [s for each in contacts for s in (each.start_s, each.end_s)] + [s for e in shadows for p in e for s in p]
    edges_s = sorted({0.0, end_s, *bounds, *(10.0 * (s // 10) for s in steps)})
    books, frames, records = _Books(satellites, links, sorted(contacts, key=lambda each: each.start_s)), [], []
    for number, (name, (source, times_s, ways)) in enumerate(tasks.items()):
        bits, lasts = width * camera.image_bits / len(ways), []
        for capture_s in times_s:
            lasts.append(max((books.book(source, capture_s, bits, *each) for each in ways), key=lambda c: c.end_s))
            direct = tuple(DirectShare(bits=bits, itinerary=route) for worker, route in ways if worker is None)
            work = {"bits": bits, "ratio": RATIO, "frequency_hz": FREQUENCY_HZ, "cycles": bits * COST.epsilon}
            frame = Frame(
                width=width,
                destination=lasts[-1].satellite,
                downlink_bps=lasts[-1].rate_bps,
                downlink_delay_s=lasts[-1].delay_s,
                downlink_j_per_bit=lasts[-1].energy_j_per_bit,
                direct_bits=bits * len(direct),
                segments=tuple(Share(satellite=n, itinerary=route, **work) for n, route in ways if n is not None),
                task=number,
                capture_s=capture_s,
                direct=direct,
            )
            frames.append(frame)
        delivered_s = max(each.end_s + each.delay_s for each in lasts)
        records.append(
            Task(name=name, source=source, start_s=times_s[0], images=width * len(times_s), delivered_s=delivered_s)
        )
    stations = tuple(GroundStation(name=f"station-{n}") for n in range(1 + max(each.station for each in contacts)))
    return Plan(
        strategy="by-hand",
        slot_s=1.0,
        source=records[0].source,
        camera=camera,
        codec="zstd",
        cost=COST,
        satellites=tuple(satellites),
        links=links,
        frames=tuple(sorted(frames, key=lambda frame: frame.capture_s)),
        energy_j=Energy(total=sum(books.phases_j.values()), **books.phases_j),
        tasks=tuple(records),
        environment=Environment(end_s=end_s, stations=stations, contacts=tuple(contacts), eclipses=shadows),
        timeline=Timeline(
            edges_s=tuple(edges_s),
            satellites=tuple(books.timeline(n, edges_s, shadows[n]) for n in range(len(satellites))),
            downlinks=tuple(Downlink(**vars(each), bits=bits) for each, bits in books.down_bits.items()),
        ),
    )


def _times(route):
    return [*(leg.depart_s for leg in (*route.scatter, *route.gather)), route.compress_s or route.down_s, route.down_s]


class _Books:
    """The joules, stays in storage and downlinked bits of each share."""

    def __init__(self, satellites, links, contacts):
        self.satellites, self.links = satellites, links
        self.down_bits = dict.fromkeys(contacts, 0.0)
        self.phases_j = {"scatter": 0.0, "processing": 0.0, "gather": 0.0}
        self.spent, self.stays = defaultdict(list), defaultdict(list)

    def book(self, place, since_s, bits, worker, route):
        """Returns the contact in which the share goes down."""
        phase = "scatter"
        place, since_s = self._travel(place, since_s, bits, route.scatter, phase)
        if worker is not None:
            computer = self.satellites[worker]
            core_w = computer.core_power_w * (FREQUENCY_HZ / computer.max_frequency_hz) ** 3
            self._spend(worker, route.compress_s, "processing", core_w * bits * COST.epsilon / FREQUENCY_HZ)
            self.stays[worker].append((since_s, route.compress_s, bits))
            since_s, bits, phase = route.compress_s, bits / RATIO, "gather"
        place, since_s = self._travel(place, since_s, bits, route.gather, phase)
        self.stays[place].append((since_s, route.down_s, bits))
        [used] = [c for c in self.down_bits if c.satellite == place and c.start_s <= route.down_s < c.end_s]
        self.down_bits[used] += bits
        self._spend(place, route.down_s, phase, bits * used.energy_j_per_bit)
        return used

    def _travel(self, place, since_s, bits, legs, phase):
        for leg in legs:
            self.stays[place].append((since_s, leg.depart_s, bits))
            since_s = leg.depart_s
            while place != leg.satellite:
                self._spend(place, since_s, phase, bits * self.links[0].energy_j_per_bit)
                place = (place + (1 if leg.forwards else -1)) % len(self.satellites)
        return place, since_s

    def _spend(self, satellite, time_s, phase, joules):
        self.phases_j[phase] += joules
        self.spent[satellite].append((time_s, phase, joules))

    def timeline(self, n, edges_s, eclipses):
        satellite = self.satellites[n]
        battery, thermal, idle_w = satellite.battery, satellite.thermal, satellite.idle_w
        sunlit, load_w, heat_w = [], [], []
        charge_wh, temperature_c = battery and [battery.initial_wh], thermal and [thermal.settled_c(idle_w)]
        for start_s, end_s in pairwise(edges_s):
            seconds = end_s - start_s
            powers = [(phase, joules / seconds) for s, phase, joules in self.spent[n] if start_s <= s < end_s]
            sunlit.append(float(not any(entry_s <= start_s < exit_s for entry_s, exit_s in eclipses)))
            load_w.append((battery.platform_w if battery else 0) + idle_w + sum(watts for _, watts in powers))
            heat_w.append(idle_w + sum(watts for phase, watts in powers if phase == "processing"))
            if battery:
                charge_wh.append(battery.charge_after(charge_wh[-1], load_w[-1], sunlit[-1], seconds))
            if thermal:
                temperature_c.append(thermal.temperature_after(temperature_c[-1], heat_w[-1], seconds))
        stored_bits = [sum(bits for came_s, left_s, bits in self.stays[n] if came_s < s <= left_s) for s in edges_s]
        return SatelliteTimeline(
            sunlit=sunlit,
            load_w=load_w,
            heat_w=heat_w,
            charge_wh=charge_wh,
            temperature_c=temperature_c,
            stored_bits=stored_bits,
        )
