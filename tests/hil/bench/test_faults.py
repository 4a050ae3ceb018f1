"""Each fault on real processes. The runs mostly wait, so they are flown side by side.

The simulator meets every kind of fault in its own tests, so here one of each kind is quick and the others are slow.
"""

import os
import resource
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from ground.checking.planfile import load_plan
from hil.bench.runner import Options, run_plan
from tests.runs import await_delivery, eventually, is_gone, saved_plan, start_smec, summary, table

VALUES = {"task.frame_widths": [22] * 8, "ring.satellites": 5, "ring.destination": 2}
IMAGES = 22 * 8
ONLY_WAY_RESTARTS = "kill:1@1-2 cut:3-4@1"  # The run cannot complete before the agent is back.
SURVIVED = [
    "kill:1@2",
    "freeze:4@2",
    "cut:0-1@2",
    "cut:1-2@1-5",
    "loss:0.1",
    "kill:1@1-2",
    ONLY_WAY_RESTARTS,
    "freeze:2@1-5",
]
SOURCE_RESTARTS = "kill:0@2-4"
HOPELESS = {
    "kill:0@3": "the source",
    "cut:0-1@3 cut:3-4@3": "ring is split",
    "freeze:2@3": "downlink",
    "loss:1": "nothing got",
}
QUICK = ("kill:0@3", "kill:1@2", "freeze:4@2", "loss:0.1", ONLY_WAY_RESTARTS)
REPORTED = ("kill:0@3", ONLY_WAY_RESTARTS)  # Of the quick ones.


def cases(all_specs):
    return [pytest.param(specs, marks=() if specs in QUICK else pytest.mark.slow) for specs in all_specs]


def fault_options(specs):
    return [word for spec in specs.split() for word in ("--fault", spec)]


@pytest.fixture(scope="module")
def plan_file(tmp_path_factory):
    return saved_plan(tmp_path_factory.mktemp("plan"), VALUES)


@pytest.fixture(scope="module")
def flown(plan_file, tmp_path_factory, smec):
    """The first quick run that is asked for starts them all, and so does the first slow one."""

    def fly(specs, folder):
        options = "--out", folder, "--time-scale", 12, "--keep-images", *fault_options(specs)
        return smec("run", plan_file, *options, report=specs in REPORTED or specs not in QUICK), folder

    def outcome(wanted):
        if wanted not in runs:
            alike = (
                specs for specs in (*HOPELESS, *SURVIVED, SOURCE_RESTARTS) if (specs in QUICK) == (wanted in QUICK)
            )
            runs.update({specs: pool.submit(fly, specs, tmp_path_factory.mktemp("run")) for specs in alike})
        return runs[wanted].result()

    runs = {}
    with ThreadPoolExecutor(4) as pool:
        yield outcome


def kept_images(folder):
    return {(int(path.stem[5:9]), int(path.stem[10:])) for path in folder.glob("images/*")}


@pytest.mark.parametrize("spec", cases(SURVIVED))
def test_every_image_arrives_once_while_a_way_survives(flown, spec):
    result, folder = flown(spec)
    assert result.returncode == 0, result.stdout + result.stderr
    strips = [(row["frame"], row["image"], row["first_row"]) for row in table(folder, "segments")]
    assert len(set(strips)) == len(strips)
    assert len(kept_images(folder)) == summary(folder)["images_delivered"] == IMAGES
    assert set(spec.split()) <= {incident["what"] for incident in summary(folder)["recovery"]["incidents"]}


@pytest.mark.slow
def test_a_source_that_restarts_delivers_every_frame_but_those_that_it_was_down_for(flown):
    result, folder = flown(SOURCE_RESTARTS)
    missing = summary(folder)["missing"]
    assert result.returncode == 1
    assert not any(image["captured"] for image in missing)
    assert 3 in {image["frame"] for image in missing} <= set(range(2, 8))
    assert len(kept_images(folder)) == summary(folder)["images_captured"] == IMAGES - len(missing)


@pytest.mark.parametrize(("spec", "lost"), [("kill:1@2", "1"), ("freeze:4@2", "4")])
def test_a_lost_satellites_work_goes_to_the_survivors(flown, spec, lost):
    folder = flown(spec)[1]
    frames = {int(row["frame"]) for row in table(folder, "segments") if row["satellite"] == lost}
    assert frames <= {0, 1, 2}
    recovery = summary(folder)["recovery"]
    [incident] = [item for item in recovery["incidents"] if item["what"] == spec]
    assert 0 < incident["noticed_after_s"] < incident["made_good_after_s"]
    assert recovery["segments_redone"] > 0
    journal = (folder / "journal.jsonl").read_text()
    assert "no new plan could be made" not in journal


def test_lost_chunks_are_sent_again_at_a_cost(flown):
    recovery = summary(flown("loss:0.1")[1])["recovery"]
    assert recovery["chunks_resent"] > 0
    assert recovery["extra_link_j"] > 0


def test_a_restarted_agent_rejoins(flown):
    assert "satellite 1 rejoined" in (flown(ONLY_WAY_RESTARTS)[1] / "journal.jsonl").read_text()


@pytest.mark.parametrize("specs", HOPELESS)
def test_a_hopeless_simulated_run_names_the_same_cause(plan_file, tmp_path, specs):
    run = run_plan(load_plan(plan_file), tmp_path, Options(simulate=True, time_scale=12, faults=specs.split()))
    assert not run.summary["complete"]
    assert HOPELESS[specs] in run.summary["failure"]


def test_a_simulated_source_that_restarts_misses_only_frames_that_it_was_down_for(plan_file, tmp_path):
    run = run_plan(load_plan(plan_file), tmp_path, Options(simulate=True, time_scale=12, faults=[SOURCE_RESTARTS]))
    assert not any(image["captured"] for image in run.summary["missing"])
    assert 3 in {image["frame"] for image in run.summary["missing"]} <= set(range(2, 8))


@pytest.mark.parametrize("specs", cases(HOPELESS))
def test_a_hopeless_run_ends_keeps_what_came_and_lists_the_rest(flown, specs):
    result, folder = flown(specs)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    outcome = summary(folder)
    assert not outcome["complete"]
    assert HOPELESS[specs] in outcome["failure"]
    missing, kept = {(item["frame"], item["image"]) for item in outcome["missing"]}, kept_images(folder)
    assert missing == {(frame, image) for frame in range(8) for image in range(22)} - kept
    assert len(kept) == outcome["images_delivered"] <= outcome["images_captured"]


@pytest.mark.parametrize(
    "number", [pytest.param(signal.SIGINT, marks=pytest.mark.slow), signal.SIGTERM, signal.SIGKILL]
)
def test_no_agent_outlives_a_stopped_run_and_its_folder_opens(tmp_path, plan_file, smec, number):
    folder, scratch = tmp_path / "run", tmp_path / "scratch"
    scratch.mkdir()
    process = start_smec(
        *("run", plan_file, "--out", folder, "--time-scale", 20, "--fault", "freeze:3@0"),
        env=os.environ | {"TMPDIR": str(scratch)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    agents = await_delivery(process, folder)
    assert len(agents) == 5
    process.send_signal(number)
    assert "Traceback" not in process.communicate()[1]
    eventually(lambda: all(map(is_gone, agents)))
    if number == signal.SIGKILL:
        assert "partial" in smec("report", folder).stderr
        eventually(lambda: not list(scratch.iterdir()))
    else:
        assert process.returncode == 1
        assert not list(scratch.iterdir())
    assert (summary(folder)["complete"], summary(folder)["partial"]) == (False, number == signal.SIGKILL)
    assert table(folder, "segments")


@pytest.mark.slow
def test_a_disk_that_fills_stops_the_run_and_leaves_a_partial_folder(tmp_path, plan_file, smec):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    process = start_smec("run", plan_file, "--out", tmp_path / "run", "--time-scale", 6, preexec_fn=limit_files)
    error = process.communicate()[1]
    assert process.returncode == 1
    assert "Traceback" not in error
    assert "smec report" in error
    assert smec("report", tmp_path / "run").returncode == 0
    assert summary(tmp_path / "run")["partial"]
    assert table(tmp_path / "run", "segments")
