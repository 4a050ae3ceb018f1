"""What holds for every mission, seen from the plan's strips and without the checker."""

from collections import defaultdict
from itertools import accumulate, pairwise

import pytest

from ground.planning import make_plan
from ground.planning.hours.limits import at_rest
from ground.planning.hours.planner import discharge_wh
from ground.planning.hours.search import attempted
from ground.planning.strategies import OPTIMAL
from hil import api
from protocol.plan.segmentation import cut
from tests.scenarios import random_mission

SEEDS = [1, 4, 8, 10, 23, 26, 37, 52, 56]  # Missions that can be flown, the last two with tight stores.


@pytest.fixture(scope="module", params=[*SEEDS, *(pytest.param(n, marks=pytest.mark.slow) for n in range(200, 240))])
def attempt(request):
    found = attempted(random_mission(request.param), OPTIMAL, None)
    if not found.found and request.param not in SEEDS:
        pytest.skip("this mission cannot be flown")
    return found


def stays(plan):
    """Each strip's (satellite, from, until, bits) until it goes down."""
    for strip in (strip for strips in cut(plan) for strip in strips):
        way, bits = strip.itinerary, strip.rows * plan.camera.row_bits
        moves = [(leg.depart_s, leg.satellite, 1) for leg in way.scatter]
        moves += [(way.compress_s, strip.share.satellite, strip.share.ratio)] if strip.share else []
        moves += [(leg.depart_s, leg.satellite, 1) for leg in way.gather] + [(way.down_s, None, 1)]
        at, since_s, own = plan.source_of(strip.frame), plan.capture_s(strip.frame), []
        for time_s, satellite, ratio in moves:
            own.append((at, since_s, time_s, bits))
            at, since_s, bits = satellite, time_s, bits / ratio
        yield own


def test_every_row_is_in_exactly_one_strip(attempt):
    plan = attempt.found.plan
    for frame, strips in zip(plan.frames, cut(plan), strict=True):
        rows = sorted((s.image, row) for s in strips for row in range(s.first_row, s.first_row + s.rows))
        assert rows == [(image, row) for image in range(frame.width) for row in range(plan.camera.height_px)]


def test_nothing_moves_before_its_capture_or_goes_down_outside_a_contact(attempt):
    plan = attempt.found.plan
    for own in stays(plan):
        assert all(since_s <= until_s for _, since_s, until_s, _ in own)
        satellite, _, down_s, _ = own[-1]
        assert any(c.satellite == satellite and c.start_s <= down_s < c.end_s for c in plan.environment.contacts)
    assert all(a.end_s <= b.start_s + 1e-6 for a, b in pairwise(plan.timeline.downlinks))  # There is one station.
    assert all(task.delivered_s <= task.start_s + task.deadline_s for task in plan.tasks)


def test_no_store_leaves_its_bounds(attempt):
    plan, changes = attempt.found.plan, defaultdict(list)
    for satellite, since_s, until_s, bits in (stay for own in stays(plan) for stay in own):
        changes[satellite] += [(since_s, bits), (until_s, -bits)] if until_s > since_s else []
    for n, (satellite, own) in enumerate(zip(plan.satellites, plan.timeline.satellites, strict=True)):
        if satellite.storage_bits is not None:
            assert max(accumulate((bits for _, bits in sorted(changes[n])), initial=0)) <= satellite.storage_bits + 1
        if battery := satellite.battery:
            assert battery.floor_wh <= min(own.charge_wh) <= max(own.charge_wh) <= battery.capacity_wh
        if thermal := satellite.thermal:
            assert max(own.temperature_c) <= thermal.max_c - thermal.margin_k


def test_no_plan_is_cheaper_than_the_lower_bound(attempt):
    plan, edges_s = attempt.found.plan, list(attempt.found.plan.timeline.edges_s)
    if attempt.problem.aim == "energy":
        assert 0 < attempt.relaxed.least_energy_j() <= plan.energy_j.total * (1 + 1e-6)
    else:
        resting_wh = discharge_wh(plan, edges_s, at_rest(attempt.problem, edges_s))
        added_wh = discharge_wh(plan, edges_s, plan.timeline.satellites) - resting_wh
        assert attempt.relaxed.least_discharge_j() <= 3600 * added_wh + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "limit"), [(13, "temperature_kept"), (20, "floor_kept")])
def test_a_limit_that_bursts_of_work_would_pass_is_kept_in_flight(tmp_path, seed, limit):
    plan = make_plan(random_mission(seed))
    summary = api.run(plan, tmp_path / "run", simulate=True).summary
    assert summary["timeline"][limit]
    assert [task["delivered_s"] for task in summary["tasks"]] == pytest.approx(
        [task.delivered_s for task in plan.tasks], abs=0.01
    )


@pytest.mark.slow
def test_every_plan_flies_within_its_limits(attempt, tmp_path):
    summary = api.run(attempt.found.plan, tmp_path / "run", simulate=True).summary
    assert summary["complete"]
    assert all(task["deadline_met"] for task in summary["tasks"])
    assert False not in (summary["timeline"]["floor_kept"], summary["timeline"]["temperature_kept"])
