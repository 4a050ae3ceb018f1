import json

import pytest
from typer.testing import CliRunner

from ground.checking.checker import problems
from ground.checking.planfile import load_plan
from ground.costs.profile import save_profile
from ground.prediction.timing import predict_timing
from hil.cli import app
from tests.paths import SAMPLES
from tests.profiles import formula_profile
from tests.scenarios import paper

SAMPLE = SAMPLES / "scenario-v1.toml"


@pytest.fixture
def scenario(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text("[task]\nframe_widths = [30, 0]\n")
    return path


def invoke(*args):
    result = CliRunner().invoke(app, list(map(str, args)), catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def test_json_has_the_fixed_keys_and_agrees_with_the_saved_plan(scenario, tmp_path):
    result = json.loads(invoke("plan", scenario, "--json", "--set", "ring.destination=5", "-o", tmp_path / "plan.json"))
    assert result["energy_j"] == load_plan(tmp_path / "plan.json").energy_j.model_dump()
    assert result.keys() >= {"lower_bound_j", "solve_s", "slot_s"}
    [task] = result["tasks"]
    assert (task["source"], task["start_s"], task["images"], result["timeline"]) == (0, 0, 30, None)
    assert task["delivered_s"] == result["frames"][0]["predicted_latency_s"]
    full, empty = result["frames"]
    assert (full["width"], full["destination"], full["direct_bits"], empty["segments"]) == (30, 5, 0, [])
    assert full["downlink_bps"] == pytest.approx(2.169e9, rel=1e-3)
    assert full["segments"][0].keys() >= {"satellite", "bits", "ratio", "frequency_hz"}
    assert sum(segment["bits"] for segment in full["segments"]) == pytest.approx(30 * 1920 * 1080 * 24)


def test_the_table_says_that_it_is_modelled_and_accounts_for_every_image():
    text = invoke("plan", SAMPLE)
    assert "modelled" in text
    rows = text.split("Clock GHz\n")[1].splitlines()
    assert sum(float(row.split()[1]) for row in rows) == pytest.approx(23, abs=0.02)


def test_a_metered_profile_gives_the_idle_energy_until_the_last_arrival(scenario, tmp_path):
    save_profile(formula_profile(camera=paper([1]).camera.image), tmp_path / "profile.json")
    options = "--profile", tmp_path / "profile.json", "--set", "ring.satellites=3", "-o", tmp_path / "plan.json"
    result = json.loads(invoke("plan", scenario, "--json", *options))
    assert result["idle_energy_j"] == pytest.approx(
        result["boards"] * 3 * 2 * predict_timing(load_plan(tmp_path / "plan.json")).end_s
    )


def test_capacity_gives_the_notices_of_the_layout(smec, scenario):
    assert "Earth" in smec("capacity", scenario, "--set", "ring.satellites=3").stderr


def test_an_empty_task_has_no_table(scenario):
    text = invoke("plan", scenario, "--set", "task.frame_widths=0")
    assert "0 images in 1 frame of" in text
    assert "Clock GHz" not in text


def test_capacity_gives_the_widest_frame_of_each_strategy(scenario):
    result = json.loads(
        invoke("capacity", scenario, "--json", "--set", "ring.satellites=1", "--set", "downlink.rate_gbps=2.16")
    )
    assert result == {"direct": 3, "local": 18, "common-ratio": 18, "optimal": 18}


@pytest.mark.parametrize(
    ("option", "status", "words"),
    [("task.frame_widths=81", 3, "the widest frame is 44"), ("isl.etta=1", 2, "did you mean isl.eta?")],
)
def test_a_refusal_is_one_line_with_its_exit_status(smec, scenario, option, status, words):
    result = smec("plan", scenario, "--json", "--set", option)
    [line] = result.stderr.splitlines()
    assert result.returncode == status
    assert json.loads(result.stdout) == {"error": line.removeprefix("error: "), "exit_status": status}
    assert words in result.stderr


MISSION = """
ring.satellites = 3
downlink.rate_gbps = 2
storage.capacity_gb = 1
task = [
    { name = "north", frame_widths = [2], deadline_s = 60 },
    { name = "south", frame_widths = [1, 3], source = 1, start_s = 20, deadline_s = 60 },
]
"""


def test_a_missions_json_has_its_tasks_and_a_timeline_and_its_table_is_labelled(scenario):
    scenario.write_text(MISSION)
    result = json.loads(invoke("plan", scenario, "--json", "--strategy", "direct"))
    north, south = result["tasks"]
    assert 0 < north["delivered_s"] < 60
    assert south == {"name": "south", "source": 1, "start_s": 20, "images": 4, "delivered_s": pytest.approx(50, abs=30)}
    timeline = result["timeline"]
    assert sum(downlink["bits"] for downlink in timeline["downlinks"]) == pytest.approx(6 * 1920 * 1080 * 24)
    own = timeline["satellites"][0]
    assert (own["charge_wh"], len(own["stored_bits"])) == (None, len(timeline["edges_s"]))
    text = invoke("plan", scenario, "--strategy", "direct")
    assert [word for word in ("All figures are modelled", "Storage   fullest", "south") if word not in text] == []


@pytest.mark.parametrize("words", ["capacity", "plan --per-frame", "plan --strategy bcd"])
def test_what_has_no_meaning_for_a_mission_is_refused(smec, scenario, words):
    scenario.write_text(MISSION)
    result = smec(*words.split(), scenario)
    assert (result.returncode, "mission of hours" in result.stderr) == (2, True)


def test_a_mission_from_a_profile_is_held_to_that_profile(scenario, tmp_path):
    scenario.write_text(MISSION)
    save_profile(formula_profile(camera=paper([1]).camera.image), tmp_path / "profile.json")
    options = "--profile", tmp_path / "profile.json", "--set", "downlink.rate_gbps=0.002", "--time-scale", 5
    invoke("plan", scenario, *options, "-o", tmp_path / "plan.json")
    plan = load_plan(tmp_path / "plan.json")
    assert any("compresses for" in text for text in problems(plan.model_copy(update={"boards": plan.boards / 1e4})))


def test_the_bound_of_a_mission_names_the_end_that_it_holds_for(scenario):
    late = ("plan", scenario, "--set", "task.start_s=1", "--set", "task.frame_widths=[2]")
    end_s = json.loads(invoke(*late, "--json"))["timeline"]["edges_s"][-1]
    assert f"no plan with the same limits that ends by {end_s:,.0f} s takes under" in invoke(*late)
    assert "no plan with the same limits takes under" in invoke(*late, "--set", "task.deadline_s=5")
