import html
import json
import signal

import pytest

from ground.costs.profile import save_profile
from ground.scenario import load_scenario
from hil.bench.runner import REPEAT_STEADIED, STEADIED, Options
from hil.results.folder import read_setup
from hil.results.run import Run
from hil.studies.compare.results import load_comparison
from hil.studies.compare.runner import compare
from protocol.base.errors import InfeasibleError, InputError
from protocol.plan import Camera
from tests.profiles import formula_board, formula_profile
from tests.runs import eventually, saved_plan, scenario_file, start_smec, summary, table
from tests.scenarios import paper

SHORT = ("--set", "task.frame_widths=[8,6]", "--set", "cpu.boards=200")


@pytest.fixture
def profile(tmp_path):
    board = formula_board(
        frequencies_hz=(6.25e6, 12.5e6), cycles_per_bit=lambda ratio: 0.02, ratios=(1, 5, 20), label="modelled"
    )
    info = board.info.model_copy(update={"cycles_label": "estimated"})
    board = board.model_copy(update={"info": info, "host_speed": 100.0})  # So fast that the correction is at its limit.
    camera = Camera(width_px=160, height_px=90, bands=3, bits_per_sample=8)
    save_profile(formula_profile(board, camera=camera), tmp_path / "profile.json")
    return tmp_path / "profile.json"


def test_the_paper_s_plan_is_flown_against_the_profile_s(smec, profile, tmp_path):
    out, bound = tmp_path / "versus", ("--set", "task.max_latency_s=0.5")
    options = ("--strategy", "optimal,direct", "--repeats", 2, "--time-scale", 4, "--json", *SHORT, *bound)
    done = smec("compare", scenario_file(tmp_path), "--out", out, "--profile", profile, *options)
    assert done.returncode == 0, done.stderr
    comparison = load_comparison(out / "comparison.json")
    assert json.loads(done.stdout) == comparison.model_dump(mode="json")
    assert comparison.order == ("runs/optimal-1", "runs/profile-1", "runs/profile-2", "runs/optimal-2")
    runs = [summary(out / folder) for folder in comparison.order]
    assert [run["planned_from"] for run in runs] == ["paper", "profile", "profile", "paper"]
    assert {(run["time_scale"], run["max_latency_s"], run["images_delivered"]) for run in runs} == {(4, 2, 14)}
    for folder in comparison.order:
        run = Run(out / folder)
        worked = [row for row in run.segments if row.cpu_s]
        assert sum(row.busy_s for row in run.satellites) == pytest.approx(sum(r.cycles / r.applied_hz for r in worked))
        assert (run.header.drift_corrected, run.header.boards) == (True, 200)
        assert (run.outcome.labels.busy_s, run.outcome.labels.latency_s) == ("estimated", "estimated")
        assert STEADIED in run.header.notices
        assert (REPEAT_STEADIED in run.header.notices) == folder.startswith("runs/optimal")
    _, direct, calibrated = comparison.strategies
    assert "downlink" in direct.infeasible
    energy, totals_j = calibrated.results["energy_j"], [run["energy_j"]["total"] for run in runs]
    assert energy.mean == pytest.approx((totals_j[1] + totals_j[2]) / 2)
    assert energy.difference.mean == pytest.approx(energy.mean - (totals_j[0] + totals_j[3]) / 2)
    (row,) = (r for r in table(out, "comparison") if (r["strategy"], r["metric"]) == ("profile", "energy_j"))
    assert (float(row["high"]), row["label"]) == (energy.high, "modelled")
    assert all((out / folder / "report.html").is_file() for folder in comparison.order)
    report = (out / "report.html").read_text()
    assert "The profile's plan against the paper's plan" in html.unescape(report)
    (out / "report.html").unlink()
    assert smec("report", out).returncode == 0
    assert (out / "report.html").read_text() == report


def test_runs_say_that_their_common_time_scale_came_from_a_rehearsal(tmp_path):
    scenario = load_scenario(scenario_file(tmp_path), ["task.frame_widths=[2]"])
    compare(scenario, tmp_path / "versus", Options(), ["direct"], repeats=1)
    assert read_setup(tmp_path / "versus/runs/direct-1")[0].time_scale_chosen_by == "probe"


@pytest.mark.slow
def test_an_interrupted_comparison_keeps_its_runs(tmp_path):
    out = tmp_path / "versus"
    options = ("--strategy", "local", "--repeats", 500, "--time-scale", 4, *SHORT)
    process = start_smec("-q", "compare", scenario_file(tmp_path), "--out", out, *options)
    eventually(lambda: (out / "runs" / "local-2").exists() or process.poll() is not None)
    process.send_signal(signal.SIGTERM)
    output, errors = process.communicate(timeout=120)
    assert (process.returncode, output[:10]) == (1, "INCOMPLETE"), errors
    assert load_comparison(out / "comparison.json").strategies[0].results["energy_j"].runs >= 1


def test_bad_input_is_refused_before_anything_is_written(tmp_path):
    out = tmp_path / "versus"
    for strategies, message in ((["best"], "unknown strategy 'best'"), (["profile"], "needs --profile")):
        with pytest.raises(InputError, match=message):
            compare(paper([2]), out, Options(), strategies)
    with pytest.raises(InputError, match="no images"):
        compare(paper([0]), out, Options())
    with pytest.raises(InfeasibleError, match="none of the strategies"):
        compare(paper([20]), out, Options(), ["direct"])
    assert not out.exists()
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        compare(paper([2]), tmp_path, Options())


def test_a_saved_plan_from_a_profile_runs_without_it(smec, profile, tmp_path):
    options = ("--profile", profile, "--time-scale", 4, "-o", tmp_path / "plan.json", "--json", *SHORT)
    planned = json.loads(smec("plan", scenario_file(tmp_path), *options).stdout)
    profile.unlink()
    done = smec("run", tmp_path / "plan.json", "--out", tmp_path / "run", "--json", report=False)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["time_scale"], result["planned_from"], result["predicted_from"]) == (4, "profile", "profile")
    assert result["predicted_energy_j"] == pytest.approx(planned["energy_j"])
    assert result["predicted_latency_s"]["max"] == max(frame["predicted_latency_s"] for frame in planned["frames"])
    assert result["energy_j"]["gather"] == pytest.approx(planned["energy_j"]["gather"], rel=0.03)
    assert any("another bench" in warning for warning in result["warnings"])
    assert float(table(tmp_path / "run", "satellites")[0]["predicted_mean_compress_s"]) > 0


def test_a_profile_predicts_a_finished_plan(smec, profile, tmp_path):
    plan = saved_plan(tmp_path, {"task.frame_widths": [8], "cpu.boards": 200})
    done = smec("run", plan, "--profile", profile, "--out", tmp_path / "run", "--time-scale", 4, "--json")
    result = json.loads(done.stdout)
    assert (result["planned_from"], result["predicted_from"]) == ("paper", "profile")
    rows = table(tmp_path / "run", "satellites")
    raw_bytes, cycles = (sum(float(row[f"predicted_{key}"]) for row in rows) for key in ("raw_bytes", "cycles"))
    strips = result["compression"]["segments"]
    assert cycles == pytest.approx(0.02 * 8 * raw_bytes + 1e-4 * 12.5e6 * strips)


@pytest.mark.slow
def test_a_profile_of_another_kind_of_bench_is_refused(smec, profile, tmp_path):
    done = smec("run", scenario_file(tmp_path), "--profile", profile, "--board", "pi4", "--out", tmp_path / "run")
    assert (done.returncode, "measured on a paced host" in done.stderr) == (2, True)
    assert not (tmp_path / "run").exists()
