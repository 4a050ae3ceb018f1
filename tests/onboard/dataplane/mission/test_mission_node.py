"""Itineraries, stores, downlinks and halts, with exact times."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.base.errors import InputError
from protocol.messages.control import Assignment, Conditions, LinkOutage
from protocol.messages.traffic import GROUND
from protocol.plan.segmentation import Job, job_for
from protocol.plan.states import SatelliteState
from protocol.plan.timeline import Downlink
from tests.missions import BATTERY, RATIO, SATELLITE, THERMAL, contact, hand_mission, small_mission, way
from tests.node_ring import START_S, NodeRing
from tests.plans import CAMERA

FRAME_BITS = 2 * CAMERA.image_bits
PASS = contact(0, 1, 600, 660)
VIA_1 = [(None, way(600, gather=[(20, 1, True)]))]


def one_task(ways, contacts=(PASS,), times_s=(10,), **more):
    return hand_mission({"task": (0, times_s, ways)}, contacts, **more)


def ring_with(n, **changes):
    return tuple(SATELLITE.model_copy(update=changes) if index == n else SATELLITE for index in range(4))


def hops(ring):
    return {(sent.sender, sent.receiver) for sent in ring.sent}


def everything_once(ring):
    return ring.deliveries == {strip.id: 1 for strip in ring.strips}


@pytest.mark.parametrize("time_scale", [1, 0.1, 30])
def test_a_mission_is_flown_as_planned_at_any_time_scale(time_scale):
    plan = small_mission()
    ring = NodeRing(plan.stretched(time_scale).model_copy(update={"boards": time_scale}))
    for edge, time_s in enumerate(plan.timeline.edges_s):
        if time_s in (600, 900, 1400, 2300, 3000, 3600):
            ring.run(time_s - 0.001)
            for n, planned in enumerate(plan.timeline.satellites):
                assert ring.activity(n).stored_bits == planned.stored_bits[edge]
                assert ring.activity(n).charge_wh == pytest.approx(planned.charge_wh[edge], abs=1e-4)
    assert everything_once(ring)
    assert all(0 < ring.arrived_s[strip.id] - strip.itinerary.down_s < 0.3 for strip in ring.strips)
    assert hops(ring) == {(0, 1), (1, 2), (2, 3), (2, 1), (1, 0), (0, 3), (1, GROUND), (3, GROUND)}
    assert ring.now - START_S < 2 * max(time_scale, 1)


def test_a_downlink_has_the_rate_of_each_part_of_its_pass():
    contacts = [contact(0, 0, 100, 104, rate_bps=8192, delay_s=0), contact(0, 0, 104, 200, rate_bps=16384, delay_s=0)]
    ring = NodeRing(one_task([(None, way(100))], contacts)).run()
    assert max(ring.arrived_s.values()) == pytest.approx(104 + (FRAME_BITS - 4 * 8192) / 16384)


def test_what_misses_its_downlink_waits_for_the_next_and_is_overdue_meanwhile():
    contacts = [contact(0, 0, 100, 104.2, rate_bps=8192), contact(0, 0, 900, 960)]
    ring = NodeRing(one_task([(None, way(100))], contacts)).run(500)
    assert sum(sent.bits for sent in ring.sent) == 4 * 8192
    activity = ring.activity(0)
    assert (activity.stored_bits, activity.overdue, activity.next_s) == (FRAME_BITS - 4 * 8192, 2, 900)
    assert not activity.is_busy
    assert sorted(ring.audit(0).strips) == [0, 1]
    assert everything_once(ring.run())
    assert ring.activity(0).overdue == 0


def test_a_satellite_that_wakes_after_its_downlink_sends_nothing():
    ring = NodeRing(one_task(VIA_1)).run(599)
    ring.now += 100
    assert GROUND not in {receiver for _, receiver in hops(ring.run())}
    assert (ring.activity(1).overdue, ring.activity(1).next_s) == (2, None)


def test_a_leg_goes_the_other_way_round_after_a_cut():
    plan = one_task([(None, way(600, gather=[(20, 1, False)]))])
    assert hops(NodeRing(plan).run()) == {(0, 3), (3, 2), (2, 1), (1, GROUND)}
    ring = NodeRing(plan, Conditions(cuts=(LinkOutage(link=1, from_s=0),))).idle(5).run()
    assert hops(ring) == {(0, 1), (1, GROUND)}
    assert everything_once(ring)


def test_a_strip_with_no_way_on_waits_in_the_store_until_one_opens():
    cuts = tuple(LinkOutage(link=link, from_s=0, until_s=100) for link in (0, 1))
    ring = NodeRing(one_task(VIA_1), Conditions(cuts=cuts)).idle(5).run(100)
    activity = ring.activity(0)
    assert (activity.stored_bits, activity.cut_off, activity.overdue) == (FRAME_BITS, 2, 0)
    assert everything_once(ring.idle(2).run())
    assert ring.activity(0).cut_off == 0


def test_the_fullest_store_counts_from_a_state_that_is_ahead():
    ring = NodeRing(one_task(VIA_1), state=SatelliteState(mission_s=100)).run()
    assert [ring.activity(n).most_stored_bits for n in (0, 1)] == [0, FRAME_BITS]


@pytest.mark.parametrize("job_s", [0.02, 40])
def test_work_before_a_state_that_is_ahead_is_not_charged_again(job_s):
    """A window starts from the plan's state, which includes that work. Half of a 40 s job falls after the state."""
    state = SatelliteState(mission_s=32, charge_wh=5, temperature_c=20)
    plan = one_task([(0, way(600, compress_s=12, gather=[(70, 1, True)])), *VIA_1], eclipses={0: [(0, 3600)]})
    plan = plan.model_copy(update={"links": (plan.links[0].model_copy(update={"energy_j_per_bit": 1e-3}),) * 4})
    ring = NodeRing(plan, job_s=job_s, job_j=360, state=state).run(31)
    assert (ring.activity(0).charge_wh, ring.activity(0).highest_temperature_c) == (5, 20)
    ring.run(60)
    assert ring.jobs
    work_j = 180 * len(ring.jobs) if job_s == 40 else 0
    assert ring.activity(0).charge_wh == pytest.approx(5 - (28 * BATTERY.platform_w + work_j) / 3600, abs=1e-4)


def test_a_full_store_drops_whole_strips_and_the_source_can_send_them_again():
    ring = NodeRing(one_task(VIA_1, satellites=ring_with(1, storage_bits=0.75 * FRAME_BITS))).run(100)
    assert (ring.activity(1).overflowed, ring.activity(1).dropped, ring.audit(1).strips) == (1, 1, (0,))
    ring.assign([Assignment(strip=1, attempt=1, job=None, itinerary=way(601, gather=[(601, 1, True)]))])
    assert everything_once(ring.run())


def test_a_source_gives_up_its_oldest_copies_for_new_frames():
    satellites = ring_with(0, storage_bits=1.5 * FRAME_BITS)
    plan = hand_mission(
        {"a": (0, [10], VIA_1), "b": (0, [30], [(None, way(600, gather=[(40, 1, True)]))])}, [PASS], None, satellites
    )
    ring = NodeRing(plan).run(100)
    assert (ring.audit(0).uncopied, ring.audit(0).unstored) == ((0,), ())
    ring.assign(Assignment(strip=strip, attempt=1, job=None, itinerary=VIA_1[0][1]) for strip in (0, 1))
    assert set(ring.run().arrived_s) == {1, 2, 3}
    ring.nodes[0].confirm(range(4))
    assert (ring.audit(0).uncopied, ring.nodes[0].store.copy_bits) == ((), 0)


def test_a_frame_that_the_source_has_no_room_for_is_listed():
    ring = NodeRing(one_task(VIA_1, satellites=ring_with(0, storage_bits=0.5 * FRAME_BITS))).run()
    assert (ring.audit(0).unstored, set(ring.arrived_s)) == ((1,), {0})


def test_new_orders_reach_strips_that_wait_and_strips_still_to_come_and_old_ones_lose():
    ring = NodeRing(one_task(VIA_1, times_s=(10, 200))).run(100)
    job, route = Job(satellite=2, ratio=2, frequency_hz=1e8), way(800, [(300, 2, True)], 400, [(500, 3, True)])
    orders = [Assignment(strip=strip.id, attempt=0, job=job, itinerary=route) for strip in ring.strips]
    ring.assign(orders, revision=2, downlinks=(Downlink(**vars(contact(0, 3, 800, 900)), bits=0),))
    ring.assign([each.model_copy(update={"job": None, "itinerary": way(600)}) for each in orders], 1, downlinks=())
    details = ring.run(450).audit(2).details
    assert [(each.state, each.bits) for each in details] == [("compressed", CAMERA.image_bits / 2)] * 4
    assert everything_once(ring.run())
    assert {sent.sender for sent in ring.sent if sent.receiver == GROUND} == {3}


@pytest.mark.parametrize("route", [None, way(600, gather=[(0, 9, True)])], ids=["none", "outside the ring"])
def test_orders_without_a_sound_itinerary_are_refused(route):
    with pytest.raises(InputError, match=r"needs an itinerary|no satellite 9"):
        NodeRing(one_task(VIA_1)).assign([Assignment(strip=0, attempt=0, job=None, itinerary=route)])


def test_a_held_job_is_skipped_over_and_keeps_its_length():
    ring = NodeRing(one_task([(1, way(600, [(10, 1, True)], 50))], width=4), job_s=200).run(100)
    activity = ring.activity(1)
    assert (activity.running_jobs, activity.queued_jobs, activity.is_busy) == (2, 2, False)
    assert activity.next_s == pytest.approx(250)
    assert everything_once(ring.run())
    times_s = [ring.skips.run_s(s - START_S) for _, done in ring.jobs for s in (done.started_s, done.finished_s)]
    assert times_s == pytest.approx([50, 250] * 2 + [250, 450] * 2)
    assert ring.now - START_S < 1


def test_under_its_floor_a_satellite_stores_its_work_until_the_sun_has_recharged_it():
    plan = one_task([(1, way(600, [(10, 1, True)], 50))], [contact(0, 1, 600, 3000)], eclipses={1: [(0, 900)]})
    ring = NodeRing(plan, state=SatelliteState(mission_s=0, charge_wh=BATTERY.floor_wh + 0.01)).run(100)
    assert (ring.activity(1).halted, ring.activity(1).stored_bits, ring.jobs) == ("battery", FRAME_BITS, [])
    resumes_s = 900 + (900 * 4 + (0.1 - 0.01) * 3600) / (10 - 4)
    assert ring.activity(1).next_s == pytest.approx(resumes_s, abs=0.01)
    assert everything_once(ring.run())
    assert min(ring.arrived_s.values()) == pytest.approx(resumes_s, abs=0.1)
    assert ring.activity(1).lowest_charge_wh == pytest.approx(BATTERY.floor_wh + 0.01 - 1)


def test_over_its_temperature_a_satellite_ends_its_jobs_and_begins_no_more_until_it_has_cooled():
    plan = one_task([(0, way(600, compress_s=10))], [contact(0, 0, 600, 3000)], width=4)
    ring = NodeRing(plan, job_s=100, job_j=2500).run(111)
    assert (ring.activity(0).halted, len(ring.jobs)) == ("heat", 2)
    assert ring.activity(0).highest_temperature_c == pytest.approx(THERMAL.temperature_after(20, 50, 100))
    resumes_s = ring.activity(0).next_s
    assert ring.run(resumes_s).activity(0).temperature_c == pytest.approx(THERMAL.max_c - 2, abs=0.01)
    assert everything_once(ring.run())


def test_a_late_start_passes_over_frames_that_are_past_or_omitted():
    ring = NodeRing(one_task(VIA_1, times_s=(10, 11, 12, 13)), first_frame=1, omitted_frames=(2,)).run()
    assert {ring.strips[strip].frame for strip in ring.arrived_s} == {1, 3}


@st.composite
def missions(draw):
    """Any itineraries, with stores and downlinks that may be too small for them. All see a station at the end."""
    count = draw(st.integers(1, 5))
    anyone, time_s = st.integers(0, count - 1), st.sampled_from([0, 10, 10.01, 50, 100, 100.5, 300])
    legs = st.lists(st.tuples(time_s, anyone, st.booleans()), max_size=2)
    rates = st.sampled_from([2e4, 1e6])
    contacts = [contact(n, n, 100, 100 + draw(st.sampled_from([0.05, 1, 50])), draw(rates)) for n in range(count)]
    contacts += [contact(n, n, 2000, 2100) for n in range(count)]

    def any_way(source):
        scatter, gather, down_s = draw(legs), draw(legs), draw(st.sampled_from([100, 2000]))
        if draw(st.booleans()):
            return None, way(down_s, gather=gather)
        return scatter[-1][1] if scatter else source, way(down_s, scatter, draw(time_s) or 1, gather)

    sources = draw(st.lists(anyone, min_size=1, max_size=3))
    tasks = {str(k): (n, [draw(time_s)], [any_way(n), any_way(n)]) for k, n in enumerate(sources)}
    bounds = st.sampled_from([None, None, 0, FRAME_BITS / RATIO, FRAME_BITS])
    satellites = [SATELLITE.model_copy(update={"storage_bits": draw(bounds)}) for _ in range(count)]
    return hand_mission(tasks, contacts, satellites=satellites, isl_bps=draw(st.sampled_from([1e5, 1e7])))


@given(missions(), st.sampled_from([0, 0.2]), st.sampled_from([1024, 2**20]), st.sampled_from([0.01, 60]))
def test_any_itineraries_keep_every_rule_and_end(plan, loss, queue_bytes, job_s):
    def within_bound(node):
        limit = plan.satellites[node.index].storage_bits
        held = sum(packet.bits for bundle in node.store.bundles.values() for packet in bundle.packets.values())
        assert limit is None or held + node.store.copy_bits <= limit

    ring = NodeRing(plan, Conditions(loss=loss, queue_bytes=queue_bytes), job_s=job_s)
    ring.watch = within_bound
    ring.run()
    for sent in ring.sent:
        assert sent.time_s >= plan.capture_s(ring.strips[sent.strip].frame)
        if sent.receiver == GROUND:
            own = [each for each in plan.timeline.downlinks if each.satellite == sent.sender]
            left_s = sent.time_s - own[0].delay_s
            assert any(d.start_s - 1e-5 <= left_s - sent.bits / d.rate_bps and left_s <= d.end_s + 1e-5 for d in own)
            assert left_s >= ring.strips[sent.strip].itinerary.down_s
    for satellite, done in ring.jobs:
        strip = ring.strips[done.strip]
        assert satellite == job_for(strip.share).satellite
        assert ring.skips.run_s(done.started_s - START_S) >= strip.itinerary.compress_s - 1e-5
    overflowed = {strip for node in ring.nodes for strip, _, _ in node.store.overflowed}
    assert ring.deliveries == {strip.id: 1 for strip in ring.strips if strip.id not in overflowed}


@given(st.sampled_from([5, 12.003, 12.3, 13, 20.05, 1500.2, 1511, 2002.4, 2011]), st.integers(0, 3), st.integers(0, 3))
def test_new_orders_at_any_moment_lose_nothing(time_s, worker, cut_link):
    conditions = Conditions(loss=0.1, cuts=(LinkOutage(link=cut_link, from_s=time_s, until_s=time_s + 4),))
    ring = NodeRing(small_mission(isl_bps=1e5), conditions, job_s=2).run(time_s)
    job = Job(satellite=worker, ratio=2, frequency_hz=1e8)
    route = way(3000, [(time_s, worker, False)], time_s + 5, [(2500, 3, True)])
    ring.assign(Assignment(strip=strip.id, attempt=0, job=job, itinerary=route) for strip in ring.strips)
    assert everything_once(ring.run())
    assert [ring.activity(n).stored_bits for n in range(4)] == [0] * 4
