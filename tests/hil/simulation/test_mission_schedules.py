"""Seeded fault schedules on missions of hours, through the real station and agents, on a simulated clock.

There is one for every twenty of SMEC_SCHEDULES. One in five plans again in flight, and the others use the fallback.
"""

import math
import os
import random
from functools import partial

import pytest

from ground.planning import make_plan
from ground.planning.replanning import replan_mission
from ground.scenario import load_scenario
from protocol.messages.control import Conditions, LinkOutage
from protocol.messages.traffic import GROUND
from tests.missions import SATELLITE, contact, hand_mission, way
from tests.paths import ROOT
from tests.simulation import Outage, Simulation

SCHEDULES = int(os.environ.get("SMEC_SCHEDULES", "200")) // 20
BATCH = 10
LAST_PASS_S = 3000


def any_mission(draw):
    """Two or three tasks. In the end every satellite passes a station, so one that lives can always send down."""
    count = draw.choice([2, 3, 4, 6])
    first = draw.randrange(count)
    contacts = [contact(0, first, 1200, 1260), *(contact(1, n, *last_pass_s(n)) for n in range(count))]

    def any_way(start_s):
        worker, last = draw.choice([None, *range(count)]), draw.choice([first, draw.randrange(count)])
        down_s = 1201 if last == first and draw.random() < 0.7 else last_pass_s(last)[0] + 1
        gather = [(start_s + draw.choice([60, 400]), last, draw.random() < 0.5)]
        if worker is None:
            return None, way(down_s, gather=gather)
        return worker, way(down_s, [(start_s + 5, worker, draw.random() < 0.5)], start_s + 30, gather)

    starts_s = [draw.choice([10, 11, 300, 700]) for _ in range(draw.randint(2, 3))]
    tasks = {
        f"task-{n}": (draw.randrange(count), [start_s, start_s + 1, start_s + 2], [any_way(start_s) for _ in "ab"])
        for n, start_s in enumerate(starts_s)
    }
    return hand_mission(tasks, contacts, satellites=(SATELLITE,) * count)


def last_pass_s(satellite):
    return LAST_PASS_S + 80 * satellite, LAST_PASS_S + 80 * satellite + 60


def schedule(seed, planned):
    draw = random.Random(seed)
    plan = planned if draw.random() < 0.2 else any_mission(draw)
    count, outages, cuts = len(plan.satellites), [], []
    routes = [share.itinerary for frame in plan.frames for share in (*frame.segments, *frame.direct)]
    busy_s = [frame.capture_s for frame in plan.frames] + [leg.depart_s for route in routes for leg in route.gather]
    busy_s += [route.down_s for route in routes if route.down_s < LAST_PASS_S]
    for _ in range(draw.randint(1, 3)):
        kind = draw.choice(["kill", "freeze", "cut", "mute"])
        from_s = draw.choice(busy_s) + draw.choice([0.01, 1, 100]) * draw.uniform(-0.05, 1)
        lasts_s = draw.uniform(0.05, 7) if kind == "mute" else draw.choice([0.5, 5, 200, math.inf, math.inf])
        if kind != "cut":
            outages.append(Outage(kind, draw.randrange(count), from_s, from_s + lasts_s))
        else:
            until_s = None if lasts_s == math.inf else from_s + lasts_s
            cuts.append(LinkOutage(link=draw.randrange(len(plan.links)), from_s=from_s, until_s=until_s))
    conditions = Conditions(cuts=tuple(cuts), loss=draw.choice([0, 0, 0.02, 0.3]))
    replan = partial(replan_mission, plan) if plan is planned else lambda _: None
    simulation = Simulation(plan, conditions, outages, draw.choice([0.01, 3]), draw.choice([0, 0, 0.05]), seed, replan)
    simulation.calm_s, simulation.lost_orders = draw.choice([(10.0, 0.0), (100.0, 0.0), (0.0, 0.05)])
    return simulation


@pytest.fixture(scope="module")
def planned():
    return make_plan(load_scenario(ROOT / "examples/eclipse.toml"))


@pytest.mark.parametrize("first_seed", range(0, SCHEDULES, BATCH))
def test_each_strip_arrives_once_or_has_a_reason_and_none_is_missing_while_its_source_lives(first_seed, planned):
    outcomes = set()
    for seed in range(first_seed, first_seed + BATCH):
        simulation = schedule(seed, planned)
        simulation.run(limit_s=600 + 20 * simulation.calm_s)  # Each skip may wait for two of the rare pings.
        plan, ledger = simulation.plan, simulation.supervisor.ledger
        assert set(simulation.deliveries.values()) <= {1}, seed
        assert sorted([*simulation.deliveries, *ledger.abandoned]) == list(range(len(ledger.strips))), seed
        assert all(ledger.abandoned.values()), seed
        assert all(peer == GROUND or peer in plan.topology.neighbours(n) for n, peer in simulation.hops), seed
        for strip, time_s in simulation.arrived_s.items():
            assert time_s > plan.capture_s(ledger.strips[strip].frame), seed
            assert plan is planned or any(c.start_s < time_s < c.end_s + 0.1 for c in plan.environment.contacts), seed
        untaken = {frame for event in simulation.events for frame in event.frames}
        killed = {outage.satellite for outage in simulation.outages if outage.kind == "kill"}
        assert {plan.source_of(frame) for frame in untaken} <= killed, seed
        gone = {outage.satellite for outage in simulation.outages if outage.until_s == math.inf}
        lost = {n: why for n, why in ledger.abandoned.items() if ledger.strips[n].frame not in untaken}
        assert plan is planned or {n: why for n, why in lost.items() if ledger.source_of(n) not in gone} == {}, seed
        outcomes.add(bool(ledger.abandoned))
    assert outcomes == {True, False}, "the schedules should hold both hopeless and recoverable runs"
