import json

import pytest

from ground.checking.checker import problems
from ground.checking.planfile import load_plan
from protocol.base.errors import InputError
from protocol.plan import Plan
from tests.ground.checking.worked_mission import contact, document, leg

SHARE, DIRECT = "frames.0.segments.0", "frames.0.direct.0"
WAY, WORKER, STATES = f"{SHARE}.itinerary", "satellites.1", "timeline.satellites.1"


def edited(changes):
    data = document()
    for path, value in changes.items():
        *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
        place = data
        for key in parents:
            place = place[key]
        place[last] = value
    return data


def found(changes):
    return list(problems(Plan.model_validate(edited(changes))))


def test_a_mission_worked_on_paper_passes_at_any_time_scale():
    plan = Plan.model_validate(document())
    assert list(problems(plan)) == list(problems(plan.stretched(40))) == list(problems(plan.stretched(0.1))) == []


TAMPERINGS = {
    "leaves at 0 s, and is not on satellite 0 before 1 s": {"frames.0.capture_s": 1},
    "is compressed at 10 s, and is not on satellite 1 before 11 s": {f"{WAY}.scatter.0.depart_s": 11},
    "leaves at 9 s, and is not on satellite 1 before 10 s": {f"{WAY}.gather.0.depart_s": 9},
    "goes down at 200 s, and is not on satellite 2 before 201 s": {f"{WAY}.gather.0.depart_s": 201},
    "outside the timeline of 0 to 220 s": {f"{WAY}.down_s": 220},
    "the share of satellite 1 gets no further than 0": {f"{WAY}.scatter": []},
    "before task south starts": {"frames.1.capture_s": 99},
    "less than a slot after": {"frames.1.task": 0, "frames.1.capture_s": 0.5},
    "task north has 5 images, and its frames hold 4": {"tasks.0.images": 5},
    "itineraries for 0 of 1000000": {"frames.0.direct": []},
    "itineraries for 1001000 of 1000000": {f"{DIRECT}.bits": 1.001e6},
    "cycles for work that takes 3e+08": {f"{SHARE}.cycles": 2e8},
    "only relays": {f"{WORKER}.relay_only": True},
    "satellite 1 compresses for 100 s of the 90 s from 10 s": {f"{SHARE}.frequency_hz": 3e6},
    "the link from 3 to 2 is busy for 12.5 s of the 10 s from 0 s": {"links.2.rate_bps": 8e4},
    "the link from 0 to 3, which is down": {"links.3.rate_bps": 0},
    "at 199 s, when satellite 2 has no downlink": {f"{WAY}.down_s": 199},
    "at 210 s, when satellite 2 has no downlink": {f"{WAY}.down_s": 210},
    "at 200 s, when satellite 1 has no downlink": {f"{WAY}.gather": []},
    "lies outside its contacts with malaga": {"environment.contacts.0.end_s": 209},
    "lies outside its contacts with svalbard": {"timeline.downlinks.0.station": 1},
    "from 200 to 210 s does not have the rate": {"timeline.downlinks.0.rate_bps": 6e5},
    "from 210 to 220 s does not have the rate, delay and energy": {"timeline.downlinks.1.energy_j_per_bit": 0},
    "station 0 has two downlinks at once at 210 s": {"timeline.downlinks.0.end_s": 211},
    "satellite 2 has two downlinks at once at 209 s": {
        "timeline.downlinks.1": contact(2, 209, 220) | {"station": 1, "bits": 0}
    },
    "gets 2000000 bits, and can carry 1500000": {"timeline.downlinks.0.end_s": 203},
    "is given 1900000 bits, and its shares add up to 2000000": {"timeline.downlinks.0.bits": 1.9e6},
    "cannot be sent before 211 s": {f"{WAY}.down_s": 207, f"{DIRECT}.itinerary.down_s": 207.5},
    "cannot be sent before 229.01 s": {
        f"{SHARE}.frequency_hz": 1e7,
        f"{WAY}.compress_s": 199,
        f"{WAY}.gather.0.depart_s": 199,
    },
    "north is down at 204.1 s, and its deadline is at 204 s": {"tasks.0.deadline_s": 204},
    "south is down at 212.1 s at the earliest": {"tasks.1.delivered_s": 212},
    "north is down at 204.1 s at the earliest": {"tasks.0.delivered_s": None},
    "frame 0 takes 204.1 s to arrive; the bound is 150 s": {"max_latency_s": 150},
    "satellite 1 stores 3000000 bits at 10 s, and has room for 2900000": {f"{WORKER}.storage_bits": 2.9e6},
    "satellite 1 falls to 9.097917 Wh at 100 s, under its floor of 9.1 Wh": {f"{WORKER}.battery.floor_wh": 9.1},
    "falls to 8.597778 Wh at 150 s": {"environment.eclipses.1": [[10, 150]]},
    "satellite 1 reaches 20.63212 °C at 100 s": {f"{WORKER}.thermal.margin_k": 1.4},
    "satellite 3 spends 3 J; its budget is 2.9 J": {"satellites.3.energy_budget_j": 2.9},
    "a charge_wh of 9.1 at 100 s": {f"{STATES}.charge_wh.2": 9.1},
    "a temperature_c of 20.6 at 100 s": {f"{STATES}.temperature_c.2": 20.6},
    "a stored_bits of 0 at 100 s": {f"{STATES}.stored_bits.2": 0},
    "a sunlit of 1 at 10 s": {f"{STATES}.sunlit.1": 1},
    "a load_w of 36 at 100 s": {f"{STATES}.load_w.2": 36},
    "a heat_w of 0 at 10 s": {f"{STATES}.heat_w.1": 0},
    "a load_w of 0.4 at 0 s, and the replay gives 2.4": {"satellites.0.idle_w": 1, "cost.boards": 2},
    "the gather energy is given as 3 J, and the shares add up to 5 J": {f"{WAY}.gather.0.forwards": False},
    "the total energy": {"energy_j.total": 19.4},
    "lower bound": {"lower_bound_j": 19.6},
}


@pytest.mark.parametrize("words", TAMPERINGS)
def test_each_tampering_is_refused(words):
    texts = found(TAMPERINGS[words])
    assert any(words in text for text in texts), texts


def test_a_share_may_run_on_into_the_same_satellites_next_downlink_only_if_that_follows_at_once():
    def late(next_start_s):
        first, last = document()["timeline"]["downlinks"]
        halves = [first | {"end_s": 205}, first | {"start_s": next_start_s, "bits": 0}]
        changes = {"timeline.downlinks": [*halves, last], f"{DIRECT}.itinerary.down_s": 204}
        return [text for text in found(changes) if "cannot be sent before 206 s" in text]

    assert (len(late(205)), len(late(205.5))) == (0, 1)


def test_a_plan_that_ignores_its_batteries_may_break_a_floor_but_not_hide_it():
    ignoring = {f"{WORKER}.battery.floor_wh": 9.5, "timeline.keeps_floor": False}
    assert found(ignoring) == []
    assert "charge_wh" in found(ignoring | {f"{STATES}.charge_wh.2": 9.5})[0]


MISFITS = {
    "this one has no timeline": {"timeline": None},
    "this one has no tasks": {"tasks": []},
    "and the plan has no timeline": {"timeline": None, "environment": None},
    "task south has source 4": {"tasks.1.source": 4},
    "that of the first task is 0": {"source": 1},
    "above its capacity": {f"{WORKER}.battery.initial_wh": 11},
    "eclipses has 0 entries": {"environment.eclipses": []},
    "tracks has 1 entries": {"environment.tracks": [[]]},
    "eclipses of satellite 1 overlap": {"environment.eclipses.1": [[10, 100], [90, 110]]},
    "contact 1 names a satellite outside": {"environment.contacts.1.satellite": 4},
    "downlink 0 names station 2, and there are 2": {"timeline.downlinks.0.station": 2},
    "downlink 1 ends before it starts": {"timeline.downlinks.1.end_s": 0},
    "in the order of their starts": {"timeline.downlinks.1.start_s": 0},
    "later than the one before": {"timeline.edges_s.2": 10},
    "timeline.satellites has 0 entries": {"timeline.satellites": []},
    "1.load_w has 1 values, and 5 edges need 4": {f"{STATES}.load_w": [36]},
    "both a battery and a charge_wh": {f"{STATES}.charge_wh": None},
    "both a thermal model and a temperature_c": {f"{WORKER}.thermal": None},
    "no stored_bits": {f"{STATES}.stored_bits": None},
    "frame 1 belongs to task 2, and there are 2": {"frames.1.task": 2},
    "frame 1 has no capture_s": {"frames.1.capture_s": None},
    "frame 1 is captured before frame 0": {"frames.0.capture_s": 101},
    "no itinerary": {WAY: None},
    "no compress_s": {f"{WAY}.compress_s": None},
    "uncompressed bits with a scatter": {f"{DIRECT}.itinerary.scatter": [leg(0, 1)]},
    "a leg to a satellite outside a ring of 4": {f"{WAY}.gather": [leg(100, 4)]},
}


@pytest.mark.parametrize("words", MISFITS)
def test_a_file_whose_parts_do_not_fit_is_refused_with_the_cause(tmp_path, words):
    (path := tmp_path / "plan.json").write_text(json.dumps(edited(MISFITS[words])))
    with pytest.raises(InputError, match=rf"plan\.json: .*{words}"):
        load_plan(path)


def test_a_plan_changed_in_memory_is_held_to_the_same_structure():
    plan = Plan.model_validate(document())
    assert "has no environment" in next(problems(plan.model_copy(update={"environment": None})))
