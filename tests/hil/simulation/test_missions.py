"""Missions of hours through the real station and agents, on a simulated clock."""

import json
import shlex

import pytest

from ground.station import journal
from ground.station.window import starts_amid_work, window_of
from hil import api
from hil.bench.runner import Options, run_plan
from hil.faults import parse_fault
from hil.results.folder import read_journal
from protocol.messages.control import Conditions, LinkChange, LinkOutage, Ping
from protocol.plan.orders import Orders
from protocol.plan.states import planned_state
from tests.missions import BATTERY, SATELLITE, contact, hand_mission, small_mission, way
from tests.plans import hand_plan
from tests.simulation import Outage, Simulation

PASSES = [contact(0, 1, 600, 660), contact(0, 2, 2000, 2060)]


def flown(plan, calm_s=10.0, window=None, **settings):
    simulation = Simulation(plan, **settings)
    simulation.calm_s, simulation.window = calm_s, window
    return simulation.run()


def of_kind(entries, kind):
    return [entry for entry in entries if isinstance(entry, kind)]


def happened(simulation, what):
    return [event for event in simulation.events if event.what == what]


def all_arrived(simulation):
    return sorted(simulation.deliveries.elements()) == list(range(len(simulation.supervisor.ledger.strips)))


def one_task(worker=0, compress_s=12, **changes):
    route = way(601, [(11, worker, True)], compress_s, [(compress_s + 20, 1, True)])
    return hand_mission({"only": (0, [10, 11], [(worker, route)])}, PASSES, **changes)


def test_an_hour_takes_the_bench_seconds_and_each_strip_comes_down_as_planned():
    simulation = flown(small_mission(), calm_s=0.0)
    strips, delivered = simulation.supervisor.ledger.strips, of_kind(simulation.entries, journal.Delivered)
    assert all_arrived(simulation)
    assert all(0 < time_s - strips[n].itinerary.down_s < 0.5 for n, time_s in simulation.arrived_s.items())
    assert all(entry.through == (1 if simulation.arrived_s[entry.strip] < 700 else 3) for entry in delivered)
    assert simulation.entries[-1].time_s < 15
    assert simulation.now == pytest.approx(3600, abs=1)
    assert simulation.events == []


def test_skipped_hours_charge_and_drain_the_batteries_as_the_plan_has_it():
    plan = small_mission(eclipses={2: [(0, 1400)], 3: [(900, 2300), (3100, 3600)]})
    last = {state.satellite: state for state in of_kind(flown(plan).entries, journal.State)}
    for n, planned in enumerate(plan.timeline.satellites):
        assert last[n].charge_wh == pytest.approx(planned.charge_wh[-1], abs=0.002)
        assert last[n].lowest_charge_wh == pytest.approx(min(planned.charge_wh), abs=0.002)
    assert last[3].charge_wh < BATTERY.capacity_wh


def test_an_agent_that_misses_a_skip_catches_up_with_the_next_ping():
    simulation, missed = Simulation(small_mission()), set()
    usual, deaf = simulation.ring.network.interference, simulation.ring.agents[1].endpoint.key

    def lose_each_new_skip(sender, receiver, message, payload):
        if isinstance(message, Ping) and receiver == deaf and message.skip and message.skip not in missed:
            missed.add(message.skip)
            return None
        return usual(sender, receiver, message, payload)

    simulation.ring.network.interference = lose_each_new_skip
    strips = simulation.run().supervisor.ledger.strips
    assert len(missed) > 5
    assert all_arrived(simulation)
    assert all(0 < time_s - strips[n].itinerary.down_s < 0.75 for n, time_s in simulation.arrived_s.items())


def test_a_slow_job_is_skipped_over_and_ends_at_its_time():
    simulation = flown(one_task(), calm_s=0.0, job_s=100.0)
    jobs = [entry.entry for entry in of_kind(simulation.entries, journal.Logged)]
    start_s = of_kind(simulation.entries, journal.Started)[0].ground_s
    ends_s = sorted(simulation.skips.run_s(job.finished_s - start_s) for job in jobs)
    assert ends_s == pytest.approx([112, 112, 212, 212])
    assert simulation.entries[-1].time_s < 10


def test_a_lost_source_does_not_end_the_other_task():
    simulation = flown(small_mission(), outages=[Outage("kill", 0, 10.5)])
    ledger = simulation.supervisor.ledger
    assert {ledger.source_of(strip) for strip in ledger.abandoned} == {0}
    assert set(ledger.abandoned.values()) == {"satellite 0, its source, is lost"}
    assert {strip.id for strip in ledger.strips if ledger.source_of(strip.id) == 2} <= set(simulation.deliveries)


def test_what_was_stored_on_a_lost_satellite_comes_down_by_another_and_the_loss_is_noticed_at_once():
    simulation = flown(one_task(), outages=[Outage("kill", 1, 300)])
    assert all_arrived(simulation)
    assert all(2000 < time_s < 2060 for time_s in simulation.arrived_s.values())
    assert [simulation.skips.run_s(event.time_s) for event in happened(simulation, "dead")] == [
        pytest.approx(303, abs=1)
    ]


@pytest.mark.parametrize(("kind", "reasons"), [("freeze", 0), ("kill", 1)])
def test_strips_of_which_the_source_has_no_copy_are_lost_only_with_their_holders_store(kind, reasons):
    cramped = SATELLITE.model_copy(update={"storage_bits": 0.0})
    route = way(601, gather=[(0, 1, True)])
    plan = hand_mission({"only": (0, [10, 11], [(None, route)])}, PASSES, satellites=(cramped, *[SATELLITE] * 3))
    simulation = flown(plan, outages=[Outage(kind, 1, 300, 400)])
    abandoned = simulation.supervisor.ledger.abandoned
    assert all_arrived(simulation) == (not reasons)
    assert ["no room to keep a copy" in reason for reason in set(abandoned.values())] == [True] * reasons


def test_a_satellite_that_restarts_keeps_its_charge():
    plan = one_task(eclipses={3: [(0, 3600)]})
    states = of_kind(flown(plan, outages=[Outage("kill", 3, 300, 400)]).entries, journal.State)
    last = [state for state in states if state.satellite == 3][-1]
    assert last.charge_wh == pytest.approx(BATTERY.initial_wh - BATTERY.platform_w, abs=0.01)


def test_a_missed_downlink_is_made_good_at_the_next_contact_and_the_deadline_is_reported_missed():
    plan = one_task()
    plan = plan.model_copy(update={"tasks": (plan.tasks[0].model_copy(update={"deadline_s": 1000}),)})
    blackout = Conditions(changes=(LinkChange(link=None, from_s=590, until_s=700, loss=1),))
    simulation = flown(plan, conditions=blackout)
    assert all_arrived(simulation)
    assert min(simulation.arrived_s.values()) > 2000
    assert [event.satellite for event in happened(simulation, "missed-downlink")] == [1]
    [missed] = happened(simulation, "missed-deadline")
    assert (missed.task, simulation.skips.run_s(missed.time_s)) == (0, pytest.approx(1010))


def test_strips_that_are_cut_off_for_a_while_have_not_missed_their_downlink():
    contacts = [contact(0, 0, 2, 4), *PASSES]
    plan = hand_mission({"only": (0, [10, 11], [(None, way(601, gather=[(20, 1, True)]))])}, contacts)
    cuts = tuple(LinkOutage(link=link, from_s=0, until_s=100) for link in (0, 3))
    simulation = flown(plan, conditions=Conditions(cuts=cuts))
    assert all_arrived(simulation)
    assert happened(simulation, "link-down")
    assert not happened(simulation, "missed-downlink")


def test_the_work_of_a_satellite_under_its_floor_is_planned_again_from_its_reported_charge():
    weak = SATELLITE.model_copy(update={"battery": BATTERY.model_copy(update={"initial_wh": 3.1})})
    plan = one_task(2, 300, satellites=(SATELLITE, SATELLITE, weak, SATELLITE), eclipses={2: [(0, 3600)]})
    asked = []
    simulation = flown(plan, replan=asked.append)
    assert [event.satellite for event in happened(simulation, "halted")] == [2]
    assert asked[0].halted == {2}
    assert asked[0].charge_wh[2] == pytest.approx(3.1 - 4 * asked[0].now_s / 3600, abs=0.005)
    assert {(strip.satellite, strip.is_compressed) for strip in asked[0].strips} == {(2, False)}
    assert all_arrived(simulation)
    assert 2 not in simulation.compressed_by.values()


def test_what_the_planner_says_of_its_new_orders_is_in_the_journal():
    late = Orders({}, (), ("task only will miss its deadline",))
    simulation = flown(one_task(), outages=[Outage("kill", 1, 300)], replan=lambda _: late)
    assert happened(simulation, "replanned")[0].text.endswith("; task only will miss its deadline")


def test_a_link_that_carries_nothing_ends_in_reasons_and_not_in_a_hang():
    simulation = flown(one_task(), conditions=Conditions(loss=1))
    ledger = simulation.supervisor.ledger
    assert len(ledger.abandoned) == len(ledger.strips)


def test_a_window_says_when_it_starts_amid_work():
    plan = small_mission()
    assert [starts_amid_work(plan, window_of(plan, from_s, 3600)) for from_s in (0, 15, 700)] == [False, True, False]


def test_a_window_starts_from_the_plans_state_and_loses_nothing_outside_it():
    plan = small_mission()
    window = window_of(plan, 500, 700)
    simulation = flown(plan, window=window)
    ledger, ended = simulation.supervisor.ledger, simulation.entries[-1]
    assert (window.begin_s, window.frames) == (10, (0, 1))
    assert set(simulation.deliveries) == {strip.id for strip in ledger.strips if strip.itinerary.down_s == 600}
    assert sorted([*simulation.deliveries, *ended.outside]) == list(range(len(ledger.strips)))
    assert (ended.failure, ended.abandoned) == (None, ())
    states = [state for state in of_kind(simulation.entries, journal.State) if 500 <= state.mission_s < 501]
    stored = plan.timeline.satellites[1].stored_bits[plan.timeline.edges_s.index(600)]
    assert {state.satellite for state in states} == {0, 1, 2, 3}
    assert next(state for state in states if state.satellite == 1).stored_bits == pytest.approx(stored, rel=0.01)
    assert next(s for s in states if s.satellite == 2).charge_wh == pytest.approx(8 - 4 * 500 / 3600, abs=0.002)
    assert planned_state(plan, 2, 500).charge_wh == pytest.approx(8 - 4 * 500 / 3600)


def test_another_satellites_longer_downlink_does_not_excuse_a_loss_within_a_window():
    ways = [(None, way(600, gather=[(20, 1, True)])), (None, way(601, gather=[(20, 3, False)]))]
    plan = hand_mission({"only": (0, [10], ways)}, [contact(0, 1, 600, 660), contact(1, 3, 590, 900)])
    outages = [Outage("kill", 0, 540), Outage("kill", 1, 550)]
    ledger = flown(plan, window=window_of(plan, 500, 700), outages=outages).supervisor.ledger
    lost = {strip.id for strip in ledger.strips if strip.itinerary.down_s == 600}
    assert lost
    assert set(ledger.abandoned) == lost


def test_what_was_due_within_a_window_and_did_not_come_is_lost():
    plan = small_mission()
    simulation = flown(plan, window=window_of(plan, 500, 700), outages=[Outage("kill", 1, 550)])
    ledger = simulation.supervisor.ledger
    assert set(ledger.abandoned) == {strip.id for strip in ledger.strips if strip.itinerary.down_s == 600}


@pytest.mark.parametrize(
    ("plan", "window", "cause"),
    [
        (hand_plan(), (0, 1), "only a mission of hours"),
        (small_mission(), (700, 600), "end after it starts"),
        (small_mission(), (0, float("nan")), "end after it starts"),
        (small_mission(), (0, 5), "the next is captured at 10 s"),
        (small_mission(), (3100, 3200), "the last image goes down at 3002 s"),
    ],
)
def test_a_window_that_cannot_be_flown_is_refused(plan, window, cause):
    with pytest.raises(api.InputError, match=cause):
        window_of(plan, *window)


def test_faults_count_the_frames_of_all_tasks_or_the_missions_seconds():
    plan = small_mission().stretched(2)
    assert parse_fault("kill:1@1-2", plan).times_s(plan) == (22, 4000)
    assert parse_fault("cut:0-1@3-5", plan).times_s(plan) == (4002, 4006)
    assert parse_fault("freeze:1@700s", plan).times_s(plan) == (1400, None)
    with pytest.raises(api.InputError, match="the mission ends at"):
        parse_fault("kill:1@1e6s", plan)
    with pytest.raises(api.InputError, match="expected"):
        parse_fault("freeze:1@1s", hand_plan())


def test_the_time_scale_changes_nothing_that_a_simulated_mission_finds(tmp_path):
    def findings(time_scale):
        run = run_plan(small_mission(), tmp_path / f"{time_scale}", Options(simulate=True, time_scale=time_scale))
        states = {state.satellite: state for state in of_kind(read_journal(run.folder), journal.State)}
        mission = run.summary["mission"]
        assert run.summary["complete"]
        return [*mission["latency_s"].values(), mission["energy_j"]["total"], states[2].lowest_charge_wh]

    assert findings(40) == pytest.approx(findings(1), rel=1e-6)


def test_a_fault_strikes_at_its_time_in_a_quiet_hour(tmp_path):
    faults = ["freeze:3@1000s-1100s", "link:0-1@1200s:rate_gbps=1"]
    run_plan(small_mission(), tmp_path, Options(simulate=True, time_scale=2, faults=faults))
    skipped_s, times_s = 0.0, []
    for entry in read_journal(tmp_path):
        skipped_s += entry.by_s if isinstance(entry, journal.Skipped) else 0.0
        if isinstance(entry, journal.Event) and entry.what == "injected":
            times_s.append((entry.time_s + skipped_s) / 2)
    assert times_s == pytest.approx([1000, 1100, 1200])


@pytest.mark.slow
def test_the_repeat_command_flies_the_same_window(tmp_path, smec):
    api.save_plan(small_mission(), tmp_path / "plan.json")
    first = tmp_path / "first"
    result = smec("run", tmp_path / "plan.json", "--out", first, "--simulate", "--window", "500:700")
    assert result.returncode == 0, result.stderr
    assert "window" in result.stdout.lower()
    header = json.loads((first / "run.json").read_text())
    assert smec(*shlex.split(header["command"])[1:], cwd=first).returncode == 0
    assert json.loads((first / "repeat/run.json").read_text())["window"] == header["window"]
