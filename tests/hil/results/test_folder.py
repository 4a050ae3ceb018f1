"""A stored run of format version 1: three satellites, the last a virtual Pi 4, and a link that was cut for a time."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from hil.api import InputError, load_run
from hil.results.run import Run
from hil.results.summary import summarise
from hil.results.verdict import sentences
from tests.hil.results.records import SAMPLE, warned
from tests.runs import table


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(SAMPLE, tmp_path / "run"))


def edit(path, change):
    path.write_text(change(path.read_text()))


def entries(folder, kind):
    return [entry for entry in map(json.loads, (folder / "journal.jsonl").open()) if entry["kind"] == kind]


def test_the_tables_add_up_to_the_journal(folder):
    run = load_run(folder)
    run.save()
    delivered = entries(folder, "delivered")
    assert sum(int(row["sent_bytes"]) for row in table(folder, "segments")) == sum(entry["size"] for entry in delivered)
    downlink = [row for row in table(folder, "links") if not row["receiver"]]
    sent_bytes = sum(float(row["scatter_bytes"]) + float(row["gather_bytes"]) for row in downlink)
    assert sent_bytes == sum(entry["size"] for entry in delivered)
    assert run.summary["duration_s"] == max(entry["arrived_s"] for entry in delivered)
    assert run.summary["energy_source"] == "mixed"
    assert [row["label"] for row in table(folder, "energy") if row["phase"] == "processing"] == [
        *("modelled", "modelled", "simulated")
    ]


def test_satellites_on_one_host_count_its_meter_once(folder):
    [host] = load_run(folder).meters
    boards = entries(folder, "boarded")
    lines = [json.dumps(board | {"description": boards[2]["description"]}) for board in boards]
    edit(folder / "journal.jsonl", lambda text: text + "\n".join(lines) + "\n")
    run = load_run(folder)
    assert [row.energy_j for row in run.energy if row.phase == "processing"] == [host.account.above_idle_j, None, None]
    assert run.summary["energy_j"]["processing"] == host.account.above_idle_j
    assert run.summary["energy_source"] == "simulated"


def test_a_meter_that_failed_leaves_energy_missing_and_not_zero(folder):
    edit(folder / "journal.jsonl", lambda text: "".join(x for x in text.splitlines(True) if '"sampled"' not in x))
    run = load_run(folder)
    summary = run.summary
    assert summary["energy_j"]["processing"] is summary["energy_j"]["total"] is None
    assert any("no total" in warning for warning in summary["warnings"])
    assert "too few readings" in sentences(run.outcome)[2]


def test_a_run_without_an_idle_baseline_gives_that_as_the_cause(folder):
    [started] = entries(folder, "started")
    edit(folder / "journal.jsonl", lambda text: text + json.dumps(started | {"idle_from_s": 0.0}) + "\n")
    assert "no idle baseline" in sentences(load_run(folder).outcome)[2]


@pytest.mark.parametrize("kept", [0, 0.01, 0.1, 0.5, 0.8])
def test_a_journal_cut_anywhere_opens_as_partial(folder, kept):
    edit(folder / "journal.jsonl", lambda text: text[: int(kept * len(text))])
    run = load_run(folder)
    run.save()
    assert (run.summary["partial"], run.summary["complete"]) == (True, False)
    assert run.summary["images_delivered"] + len(table(folder, "missing")) == run.plan.images


def test_a_journal_cut_at_any_line_gives_the_right_totals_or_says_partial(record):
    whole, entries, cuts = record.load().summary, record.entries, []
    for kept in range(len(entries) + 1):
        record.entries = entries[:kept]
        summary = record.load().summary
        assert summary == whole or (summary["partial"] and not summary["complete"]), kept
        cuts.append(summary["partial"])
    assert cuts == [True] * len(entries) + [False]
    assert entries[-1]["kind"] != "ended"


def test_a_folder_that_was_killed_while_it_was_starting_says_so(tmp_path):
    (tmp_path / "journal.jsonl").touch()
    with pytest.raises(InputError, match="killed while it was starting"):
        load_run(tmp_path)


def test_work_that_was_delivered_and_never_reported_is_a_warning(record):
    record.drop(lambda entry: entry["kind"] == "logged" and entry["satellite"] == 1)
    assert warned(record.load(), "telemetry-lost") == [{"satellites": [1]}]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("run.json", lambda text: text.replace('"version": 1', '"version": 3'), "newer than this release"),
        ("plan.json", lambda text: text.replace('"version":1', '"version":3', 1), "newer than this release"),
        ("run.json", lambda text: text[:50], "run.json: line"),
        ("journal.jsonl", lambda text: text.replace('"delivered"', '"deliv', 1), r"journal.jsonl: line \d+"),
        ("journal.jsonl", lambda text: text.replace('"satellite":2', '"satellite":7'), "satellite 7"),
        (
            "journal.jsonl",
            lambda text: text.replace('"delivered","strip":', '"delivered","strip":9999', 1),
            "names strip",
        ),
    ],
)
def test_a_damaged_folder_is_refused_with_the_place(folder, name, change, message):
    edit(folder / name, change)
    with pytest.raises(InputError, match=message):
        load_run(folder)


def test_an_incomplete_run_claims_no_saving_and_no_capture_that_it_did_not_see(folder):
    edit(folder / "journal.jsonl", lambda text: text[: text.index('{"kind":"delivered"', text.index('"injected"'))])
    run = load_run(folder)
    assert run.summary["recovery"]["extra_link_j"] is None
    assert "predicted" not in " ".join(sentences(run.outcome))
    assert (run.frames[0].captured_s, run.frames[-1].captured_s) == (pytest.approx(0, abs=0.01), None)


@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_journal_that_an_editor_saved_reads_the_same(folder, line_end):
    edit(folder / "journal.jsonl", lambda text: "\ufeff" + text.replace("\n", line_end))
    assert load_run(folder).summary == load_run(SAMPLE).summary


def test_a_clock_far_from_the_plans_is_a_warning():
    assert any("satellite 2 had no clock level" in warning for warning in load_run(SAMPLE).summary["warnings"])


def test_an_error_is_one_json_object_too(tmp_path, smec):
    result = smec("report", tmp_path, "--json")
    assert json.loads(result.stdout) == {"error": result.stderr[len("error: ") : -1], "exit_status": 2}


def test_a_segment_that_was_planned_lossless_is_not_off_its_ratio():
    run = load_run(SAMPLE)
    cases = [(1, 1.6), (1.2, 1.6), (1, 0.9)]
    exact = replace(run.segments[0], mode="lossless", note="why")
    counts = []
    for planned, achieved in cases:
        run.segments = [replace(exact, planned_ratio=planned, achieved_ratio=achieved)]
        counts.append(summarise(run).compression.segments_off_ratio)
    assert counts == [0, 1, 1]


@pytest.mark.parametrize(("floor_db", "under", "warning"), [(27, 0, None), (30, 1, "1 strip"), (35.7, 2, "2 strips")])
def test_segments_under_the_quality_floor_are_counted_and_warned_of(folder, floor_db, under, warning):
    edit(folder / "run.json", lambda text: json.dumps(json.loads(text) | {"min_psnr_db": floor_db}))
    summary = load_run(folder).summary
    assert summary["psnr_db"]["segments_under_floor"] == under
    found = [text.partition(" fell under the floor")[0] for text in summary["warnings"] if "floor" in text]
    assert found == [warning] * bool(under)


def test_a_frame_over_the_stretched_latency_bound_is_counted_and_named(folder):
    edit(folder / "plan.json", lambda text: json.dumps(json.loads(text) | {"max_latency_s": 0.125}))
    summary = load_run(folder).summary
    assert (summary["time_scale"], summary["max_latency_s"], summary["frames_over_latency_bound"]) == (8, 1, 1)
    assert "1 frame broke the mission's latency bound of 0.125 s, first frame 1" in summary["warnings"]


@pytest.mark.parametrize(
    ("busy_shares", "on"),
    [({}, "on Pi 4."), ({"estimated": 0.4, "measured": 0.6}, "on Pi 4 and cores paced to the scenario's clocks.")],
)
def test_paced_cores_that_worked_beside_a_board_are_named(busy_shares, on):
    summary = summarise(Run(SAMPLE))
    mission = replace(summary.mission, board_models=["Pi 4"])
    labels = replace(summary.labels, shares={"busy_s": busy_shares})
    assert f"compressed, {on}" in " ".join(sentences(replace(summary, mission=mission, labels=labels)))
