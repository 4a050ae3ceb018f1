import html
from dataclasses import replace

import numpy as np
import pytest

from ground.station import journal
from hil.report.methods import run_methods
from hil.report.mission import mission_caveats
from hil.report.mission_timeline import planned_course
from hil.report.publish import publish
from hil.results.verdict import sentences
from protocol.plan.segmentation import cut
from tests.hil.results.mission_journal import BOARDS, SCALE, bench_s, charge_wh, entries_of, flown, mission
from tests.hil.results.records import warned
from tests.runs import summary, table

PLAN = mission(deadlines_s=(3000, 1000))
ENTRIES = entries_of(PLAN)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return flown(tmp_path_factory.mktemp("mission") / "run", PLAN, ENTRIES)


def changed(kind, values, **where):
    def is_meant(entry):
        return isinstance(entry, kind) and all(getattr(entry, key) == value for key, value in where.items())

    return [entry.model_copy(update=values) if is_meant(entry) else entry for entry in ENTRIES]


def test_times_are_the_missions_through_the_skips(run):
    assert [row.mission_captured_s for row in run.frames] == pytest.approx([10, 11, 2000, 2001])
    assert [row.mission_latency_s for row in run.frames] == pytest.approx([2990.5, 2989.5, 1002.5, 1001.5])
    assert {round(row.started_s / SCALE) for row in run.segments if row.started_s} == {12, 1510, 2010}
    assert {row.satellite for row in run.segments if row.mode == "direct"} == {2}
    timeline = run.outcome.timeline
    assert (timeline.end_s, timeline.bench_s) == pytest.approx((3002.5, 2 * 107.5))
    assert timeline.skipped_s == pytest.approx(3002.5 - 107.5)


def test_the_hosts_share_is_its_own_lateness_and_not_the_skips(run):
    assert run.host.share_of_latency == pytest.approx(0.4 / 7984)
    assert not run.host.distorts


def test_an_ideal_time_just_before_a_skip_does_not_make_the_host_late_by_that_skip(tmp_path):
    entries = changed(journal.Delivered, {"ideal_s": bench_s(2995) - 0.01}, through=3)
    assert flown(tmp_path / "run", PLAN, entries).frames[3].host_delay_s == pytest.approx(SCALE * 7.5 + 0.01)


def test_recovery_counts_link_energy_against_each_shares_own_itinerary(tmp_path):
    planned_j = PLAN.energy_j.scatter + PLAN.energy_j.gather
    link = dict.fromkeys(journal.LinkCounters.model_fields, 0) | {
        "peer": 1,
        "scatter_j": 3 * planned_j,
        "resent_chunks": 1,
    }
    use = {"time_s": 1, "satellite": 0, "incarnation": "a", "cpu_s": 0, "memory_bytes": 0, "entries_lost": 0}
    counters = journal.Counters(activity=journal.TrafficCounters(links=[link]), **use)
    rows = {strip.id: strip.rows for frame in cut(PLAN) for strip in frame}
    entries = [
        e.model_copy(update={"size": rows[e.strip] * PLAN.camera.row_bits // 32}) if e.kind == "delivered" else e
        for e in ENTRIES
    ]
    assert flown(tmp_path / "run", PLAN, [counters, *entries]).recovery.extra_link_j == pytest.approx(2 * planned_j)


def test_a_meter_reads_the_bench_and_idle_power_counts_through_the_skips(run):
    account, energy = run.meters[0].account, run.outcome.mission.energy_j
    assert account.above_idle_j == pytest.approx(10, abs=0.01)
    assert not account.gaps
    assert energy.idle == pytest.approx((2 + 3 * 1) * BOARDS * 3002.5)
    assert run.outcome.labels.shares["idle"] == pytest.approx({"estimated": 0.4, "modelled": 0.6})
    assert run.outcome.labels.latency_s == "estimated"
    assert run.outcome.meters[0].predicted_total_j is None


def test_each_task_has_its_delivery_and_its_deadline(run):
    assert [(t.name, t.delivered_s, t.due_s, t.deadline_met) for t in run.tasks] == [
        ("early", 3000.5, 3010, True),
        ("late", 3002.5, 3000, False),
    ]
    assert warned(run, "missed-deadline") == [{"tasks": ["late"]}]
    assert sentences(run.outcome)[0] == (
        "All 8 images arrived. 1 of 2 deadlines missed; battery floor kept (modelled); "
        "temperature limit kept (modelled)."
    )


def test_a_skip_is_filled_in_with_its_eclipse(run):
    [darkest] = [row for row in run.states if (row.satellite, row.mission_s) == (2, 1400)]
    assert not darkest.reported
    assert darkest.charge_wh == pytest.approx(8 - 7 * 1400 / 3600) == charge_wh(PLAN, 2, 1400)
    timeline = run.outcome.timeline
    assert timeline.satellites[2].charge_wh[timeline.edges_s.index(1400)] == pytest.approx(darkest.charge_wh, rel=1e-5)


def test_a_floor_that_breaks_in_eclipse_after_the_last_arrival_is_broken(tmp_path):
    dark = PLAN.environment.model_copy(update={"eclipses": (((3009, 3600),), (), (), ())})
    entries = changed(journal.State, {"charge_wh": 4.0}, satellite=0, mission_s=3009)
    timeline = flown(tmp_path / "run", PLAN.model_copy(update={"environment": dark}), entries).outcome.timeline
    assert timeline.satellites[0].lowest_charge_wh == pytest.approx(4 - (4 + BOARDS * 2) * 591 / 3600)
    assert (timeline.floor_kept, timeline.judged_until_s) == (False, 3600)


def test_counters_that_show_less_than_arrived_are_called_too_low(run):
    assert warned(run, "telemetry-lost") == [{"satellites": [1, 3]}]


def test_a_planned_battery_is_drawn_full_from_the_time_that_it_fills():
    course = planned_course(PLAN.satellites[2], PLAN.timeline, 2, "charge_wh")
    assert course[-1, 1] == PLAN.timeline.satellites[2].charge_wh[-1]
    times_s, charges_wh = planned_course(PLAN.satellites[0], PLAN.timeline, 0, "charge_wh").T
    assert charges_wh == pytest.approx(np.minimum(8 + 5 * times_s / 3600, 10), abs=1e-3)


def test_a_limit_that_was_broken_between_two_reports_counts(tmp_path):
    extremes = {"lowest_charge_wh": 2.5, "highest_temperature_c": 81.0}
    run = flown(tmp_path / "run", PLAN, changed(journal.State, extremes, satellite=1, mission_s=1496))
    timeline = run.outcome.timeline
    assert (timeline.lowest_charge, timeline.floor_kept, timeline.temperature_kept) == (0.25, False, False)
    assert warned(run, "battery-floor") == [{"satellites": [1], "worst": 1, "short_wh": 0.5}]
    assert warned(run, "too-hot") == [{"satellites": [1], "worst": 1, "over_k": 1}]


def test_a_flat_battery_is_no_negative_percentage(tmp_path):
    run = flown(tmp_path / "run", PLAN, changed(journal.State, {"lowest_charge_wh": -2.0}, satellite=1))
    assert "fell to nothing, against a floor of 30.0 % (modelled). It would have shut down" in sentences(run.outcome)[2]


def test_a_floor_is_not_called_kept_if_a_satellite_never_reported(tmp_path):
    run = flown(tmp_path / "run", PLAN, [e for e in ENTRIES if not (e.kind == "state" and e.satellite == 3)])
    assert run.outcome.timeline.floor_kept is None
    assert warned(run, "no-state") == [{"satellites": [3]}]


def until(mission_s):
    return [e for e in ENTRIES if getattr(e, "time_s", getattr(e, "arrived_s", 0)) <= bench_s(mission_s)]


def test_a_record_that_is_cut_short_decides_no_deadline_that_is_still_ahead(tmp_path):
    run = flown(tmp_path / "run", PLAN, until(2015))
    assert [(task.delivered_s, task.deadline_met) for task in run.tasks] == [(None, None)] * 2
    assert not run.outcome.complete


def test_a_window_owes_only_what_was_due_in_it_and_has_no_prediction(tmp_path):
    window = journal.Window(from_s=590, until_s=605, begin_s=0, frames=(0, 1))
    entries = [e.model_copy(update={"most_stored_bits": 1e6}) if e.kind == "state" else e for e in until(605)]
    entries.append(journal.Event(time_s=bench_s(595), what="link-down", text="link 0-1 is down", link=0))
    arrived = {entry.strip for entry in entries if entry.kind == "delivered"}
    outside = [strip.id for frame in cut(PLAN) for strip in frame if strip.id not in arrived]
    run = flown(tmp_path / "run", PLAN, [*entries, journal.Ended(time_s=bench_s(605), outside=outside)], window)
    found = run.outcome
    assert (found.complete, found.images_planned, found.images_delivered, found.images_captured) == (True, 2, 2, 4)
    assert (found.predicted_energy_j, found.mission.predicted_latency_s.max) == (None, None)
    assert [(task.images_outside, task.deadline_met) for task in run.tasks] == [(2, None), (4, None)]
    assert min(row.mission_s for row in run.states) >= 590
    assert (found.timeline.most_stored_bits, found.recovery.wasted_processing_j) == (3 * 8e3, 0)
    publish(run)
    assert "WINDOW from 590 s to 10.1 min of the mission." in (run.folder / "report.html").read_text().replace(
        "\xa0", " "
    )


def test_the_files_and_the_report_never_call_charge_or_temperature_measured(run):
    publish(run)
    labels = {"charge_wh": "modelled", "temperature_c": "modelled", "stored_bits": "measured"}
    assert summary(run.folder)["timeline"]["labels"] == labels
    assert {row["charge_wh_label"] for row in table(run.folder, "timeline")} == {"modelled"}
    assert [row["name"] for row in table(run.folder, "tasks")] == ["early", "late"]
    assert {row["what"] for row in table(run.folder / "figures", "mission")} == {"planned", "flown"}
    top = html.unescape((run.folder / "report.html").read_text()).partition("<h2>")[0]
    assert "Tasks delivered<b>2 of 2</b>" in top
    assert "Highest temperature<b>25.0 °C</b><small>modelled" in top
    assert "MISSED" in top
    assert "battery model has not been validated" in top


@pytest.mark.parametrize(
    ("label", "words"),
    [
        ("measured", "with metered power (measured) on satellite 0."),
        ("mixed", "where that was missing, the model's on satellite 0."),
        ("modelled", "with the cost model's power."),
    ],
)
def test_the_report_takes_the_agents_word_for_what_drained_their_batteries(tmp_path, label, words):
    run = flown(tmp_path / "run", PLAN, changed(journal.State, {"power_label": label}, satellite=0))
    assert words in next(mission_caveats(run, run.outcome.timeline))


def test_a_store_that_no_agent_reported_is_not_called_measured(run):
    run.save()
    labels = {(str(row["reported"]), row["stored_bits_label"]) for row in table(run.folder, "timeline")}
    assert labels == {("True", "measured"), ("False", "modelled")}


def test_a_late_host_voids_the_time_that_the_tasks_took(run):
    late = replace(run.outcome, host=replace(run.host, distorts=("latency",)))
    assert "says nothing about the plan" in sentences(late)[1]
    assert "says nothing about the plan" not in sentences(run.outcome)[1]


def test_a_record_that_was_cut_short_still_says_that_it_is_simulated(run):
    assert sentences(replace(run.outcome, partial=True, simulated=True))[0].startswith("SIMULATED. PARTIAL")


def test_the_methods_say_that_images_were_lost(tmp_path):
    lost = flown(tmp_path / "run", PLAN, [e for e in ENTRIES if not (e.kind == "delivered" and e.strip == 0)])
    assert f"Only {PLAN.images - 1} of {PLAN.images} images arrived." in run_methods(lost)
