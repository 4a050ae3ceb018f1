"""Links, relays and queues, on a simulated clock, so that every time is exact."""

import pytest

from protocol.messages.control import Conditions, LinkOutage
from protocol.messages.traffic import GROUND
from protocol.plan import Camera
from tests.plans import CAMERA, hand_plan
from tests.simulation import Outage, Simulation

DIRECT = {None: 1}


def last_arrival_s(simulation):
    assert not simulation.supervisor.ledger.open
    return max(simulation.arrived_s.values())


@pytest.mark.parametrize("rate_bps", [1e5, 1e6, 1e8])
def test_a_link_takes_its_bits_over_its_rate_and_then_its_delay(rate_bps):
    plan = hand_plan(satellites=1, widths=[5], shares=DIRECT, downlink_bps=rate_bps, delay_s=0.03)
    assert last_arrival_s(Simulation(plan).run()) == pytest.approx(5 * CAMERA.image_bits / rate_bps + 0.03)


def test_a_link_is_charged_the_true_depth_of_a_sample():
    camera = Camera(width_px=64, height_px=48, bands=3, bits_per_sample=11)
    plan = hand_plan(satellites=1, widths=[1], shares=DIRECT, camera=camera, downlink_bps=1e5, delay_s=0)
    assert last_arrival_s(Simulation(plan).run()) == pytest.approx(64 * 48 * 3 * 11 / 1e5)


def test_the_downlink_changes_its_rate_in_mid_run():
    plan = hand_plan(satellites=1, widths=[4, 0], shares=DIRECT, slot_s=1.0, downlink_bps=[1e5, 4e5], delay_s=0)
    expected_s = 1 + (4 * CAMERA.image_bits - 1e5) / 4e5
    assert last_arrival_s(Simulation(plan).run()) == pytest.approx(expected_s, abs=512 * 8 / 1e5)


@pytest.mark.parametrize("downlink_bps", [[5e6] * 12, [5e6, 6e6] * 6], ids=["same rate", "changing rate"])
def test_each_frame_is_charged_the_downlink_energy_of_its_own_slot(downlink_bps):
    plan = hand_plan(satellites=1, widths=[1] * 12, shares=DIRECT, slot_s=0.7, downlink_bps=downlink_bps)
    frames = [frame.model_copy(update={"downlink_j_per_bit": 1e-9 * (k + 1)}) for k, frame in enumerate(plan.frames)]
    simulation = Simulation(plan.model_copy(update={"frames": tuple(frames)})).run()
    (downlink,) = simulation.activity(0).links
    assert downlink.scatter_j == pytest.approx(sum(frame.direct_bits * frame.downlink_j_per_bit for frame in frames))


def test_relays_forward_chunks_before_the_strip_is_whole():
    plan = hand_plan(satellites=8, widths=[1], shares=DIRECT, destination=4, isl_bps=1e5, downlink_bps=1e5, delay_s=0)
    one_hop_s, chunk_s = CAMERA.image_bits / 1e5, 512 * 8 / 1e5
    assert last_arrival_s(Simulation(plan).run()) == pytest.approx(one_hop_s + 4 * chunk_s, abs=0.001)


def test_a_tie_goes_towards_higher_indices_and_only_through_neighbours():
    simulation = Simulation(hand_plan(satellites=6, shares={3: 1}, destination=0)).run()
    assert simulation.hops == {(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, GROUND)}


def test_traffic_follows_a_handover():
    plan = hand_plan(satellites=5, widths=[1, 1, 1, 1], shares=DIRECT, destination=[1, 1, 4, 4], slot_s=0.5)
    assert Simulation(plan).run().hops == {(0, 1), (1, GROUND), (0, 4), (4, GROUND)}


@pytest.mark.parametrize("job_s", [0.001, 0.5])
def test_tiny_queues_hold_back_traffic_both_ways_round_without_loss_or_deadlock(job_s):
    limit = 4096
    shares = {None: 1, **dict.fromkeys(range(6), 1)}
    plan = hand_plan(satellites=6, widths=[8] * 4, shares=shares, destination=3, isl_bps=2e6, downlink_bps=1e5, ratio=2)
    simulation, peaks = Simulation(plan, Conditions(queue_bytes=limit), job_s=job_s), []
    simulation.watch = lambda _, node: peaks.extend(max(link.queued_bytes) for link in node.links.values())
    simulation.run()
    assert not simulation.supervisor.ledger.open
    assert limit / 2 <= max(peaks) <= 3 * limit
    assert not simulation.events
    assert all(simulation.activity(n).dropped == 0 for n in range(6))


def test_a_cut_link_is_routed_round_and_used_again_when_it_returns():
    plan = hand_plan(satellites=4, widths=[1] * 20, shares=DIRECT, destination=1, slot_s=1.0)
    simulation, carried = Simulation(plan, Conditions(cuts=(LinkOutage(link=0, from_s=2.5, until_s=9.5),))), {}

    def watch(index, node):
        if index == 0 and simulation.now >= 0:
            carried[int(simulation.now)] = {
                link.peer: link.acknowledged_bytes for link in simulation.activity(index).links
            }

    simulation.watch = watch
    assert not simulation.run().supervisor.ledger.open
    assert carried[8][1] == carried[3][1]
    assert carried[8][3] > carried[2][3] == 0
    assert carried[18][3] == carried[11][3]
    assert carried[18][1] > carried[11][1]


def test_a_slow_satellite_is_not_taken_for_a_dead_one():
    simulation = Simulation(hand_plan(widths=[1], shares={2: 1}), job_s=60).run()
    assert last_arrival_s(simulation) > 60
    assert not simulation.events


def test_a_satellite_whose_control_link_drops_flies_on():
    plan = hand_plan(widths=[1] * 12, shares={2: 1}, slot_s=1.0)
    simulation = Simulation(plan, outages=[Outage("mute", 2, 1.0, 10.0)]).run()
    assert set(simulation.compressed_by.values()) == {2}
    assert not simulation.supervisor.ledger.open
    assert not simulation.events


@pytest.mark.parametrize("kind", ["kill", "freeze"])
def test_a_lost_satellite_is_noticed_within_four_seconds(kind):
    plan = hand_plan(widths=[1] * 12, shares={0: 1, 2: 1}, slot_s=1.0)
    simulation = Simulation(plan, outages=[Outage(kind, 2, 2.0)]).run()
    [noticed_s] = [event.time_s for event in simulation.events if event.what == "dead"]
    assert 2.0 < noticed_s < 6.0
    assert not simulation.supervisor.ledger.open


def test_what_the_source_has_no_room_for_is_listed_and_the_rest_arrives():
    plan = hand_plan(satellites=1, widths=[3, 1], shares=DIRECT, slot_s=3.0)
    supervisor = Simulation(plan, Conditions(storage_bytes=2 * CAMERA.image_bits // 8)).run().supervisor
    assert supervisor.ledger.abandoned == {2: "the source's storage was full"}
    assert not supervisor.ledger.open


def test_a_restarted_agent_does_not_bring_its_dead_neighbour_back():
    plan = hand_plan(satellites=5, widths=[1] * 16, shares={0: 1, 1: 1}, slot_s=1.0)
    simulation = Simulation(plan, outages=[Outage("kill", 1, 0.5), Outage("kill", 2, 6.0, 7.0)]).run()
    assert [event.what for event in simulation.events if event.satellite == 1] == ["dead"]
    link = plan.topology.link_between(1, 2)
    assert [event.what for event in simulation.events if event.link == link] == ["link-down"]
