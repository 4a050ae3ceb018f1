import json
import shlex

import pytest

from hil import api
from tests.runs import saved_plan, small_plan, summary, table
from tests.warm_smec import cold_smec

LONGER = {"task.frame_widths": [22] * 16, "ring.satellites": 5, "ring.destination": 2}


def mission_latencies_s(run):
    return [row.latency_s / run.summary["time_scale"] for row in run.frames if row.latency_s]


def test_a_simulated_run_of_the_papers_models_finds_what_they_predict(tmp_path):
    plan = small_plan()
    run = api.run(plan, tmp_path, simulate=True)
    assert run.summary["complete"]
    assert run.summary["energy_source"] == "simulated"
    assert run.summary["energy_j"]["total"] == pytest.approx(plan.energy_j.total, rel=0.005)
    assert mission_latencies_s(run) == pytest.approx([*filter(None, api.predict_latency(plan))], rel=0.005)
    assert {"summary.json", "report.html", "segments.csv"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("boards", [1, 2.5])
@pytest.mark.usefixtures("no_report")
def test_the_time_scale_changes_nothing_that_a_run_finds(tmp_path, boards):
    plan = small_plan({"cpu.boards": boards})
    quick, slow = (api.run(plan, tmp_path / f"{scale}", simulate=True, time_scale=scale) for scale in (4, 12))
    assert mission_latencies_s(slow) == pytest.approx(mission_latencies_s(quick), rel=1e-7)
    assert slow.summary["energy_j"] == pytest.approx(quick.summary["energy_j"], rel=1e-12)


@pytest.mark.usefixtures("no_report")
def test_more_boards_compress_sooner_for_the_same_joules(tmp_path):
    one, four = (api.run(small_plan({"cpu.boards": n}), tmp_path / f"{n}", simulate=True) for n in (1, 4))
    held_s = [
        sum(row.finished_s - row.started_s for row in run.segments if row.started_s is not None) for run in (one, four)
    ]
    assert held_s[0] == pytest.approx(4 * held_s[1])
    assert four.summary["latency_s"]["p50"] < one.summary["latency_s"]["p50"]
    assert four.summary["energy_j"] == pytest.approx(one.summary["energy_j"])


@pytest.mark.usefixtures("no_report")
def test_a_seed_repeats_a_run_with_faults_and_another_seed_differs(tmp_path):
    plan, faults = small_plan(LONGER), ["loss:0.1", "kill:1@5"]
    runs = [api.run(plan, tmp_path / f"{n}", simulate=True, faults=faults, seed=s) for n, s in enumerate((7, 7, 8))]
    first, again, other = (table(run.folder, "segments") for run in runs)
    assert first == again != other
    assert all(run.summary["complete"] for run in runs)
    assert all(int(row["frame"]) < 5 for row in first if row["satellite"] == "1")


@pytest.mark.slow
def test_the_repeat_command_states_the_boards_and_repeats_the_run(tmp_path, smec):
    first = tmp_path / "first"
    options = "--simulate", "--seed", 3, "--fault", "loss:0.2", "--set", "cpu.boards=3"
    assert smec("run", saved_plan(tmp_path), "--out", first, *options, report=False).returncode == 0
    command = shlex.split(json.loads((first / "run.json").read_text())["command"])
    assert "cpu.boards=3" in command
    assert cold_smec(*command[1:], cwd=first).returncode == 0
    assert summary(first / "repeat")["latency_s"] == summary(first)["latency_s"]


@pytest.mark.parametrize(("option", "cause"), [({"keep_images": True}, "no pixels"), ({"board": "pi4"}, "--profile")])
def test_what_a_simulation_cannot_do_is_refused(tmp_path, option, cause):
    with pytest.raises(api.InputError, match=cause):
        api.run(small_plan(), tmp_path, simulate=True, **option)
