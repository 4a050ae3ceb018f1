import pytest

from ground.checking.planfile import save_plan
from ground.planning import make_plan
from ground.scenario import load_scenario, with_values
from hil.bench.runner import Options
from hil.report.comparison import comparison_page
from hil.results.run import Run
from hil.studies.compare import wording
from hil.studies.compare.contenders import contenders
from hil.studies.compare.runner import compare
from hil.studies.sweep.grid import grid
from hil.studies.sweep.runner import run_sweep
from protocol.base.errors import InputError
from tests.paths import ROOT
from tests.profiles import formula_board, formula_profile

SIMULATED = Options(simulate=True)


@pytest.fixture(scope="module")
def scenario():
    return load_scenario(ROOT / "examples" / "eclipse.toml", ["power.aim=energy"])


def test_a_plan_that_breaks_the_floor_is_no_fair_winner(scenario, tmp_path):
    reckless = make_plan(with_values(scenario, {"power.keep_floor": False}))
    save_plan(reckless, tmp_path / "reckless.json")
    result = compare(scenario, tmp_path / "out", SIMULATED, ["optimal", str(tmp_path / "reckless.json")], repeats=1)
    assert "reckless broke a battery's floor" in next(wording.sentences(result))
    methods = comparison_page(result, tmp_path / "out").methods
    assert "not like for like" in methods
    assert "reckless broke a battery's floor" in methods
    assert "their model has not been validated" in methods
    assert "95 %" not in methods + wording.legend(result)  # One round gives no interval.
    assert [entry.results["missed_deadlines"].mean for entry in result.strategies] == [0, 0]
    assert "mission_worst_latency_s" in result.strategies[0].results
    assert "worst_latency_s" not in result.strategies[0].results
    flown = Run(tmp_path / "out" / "runs" / "optimal-1").outcome
    assert vars(flown.energy_j) == pytest.approx(vars(flown.predicted_energy_j), rel=0.005)


def test_a_plan_for_another_mission_is_refused(scenario, tmp_path):
    save_plan(make_plan(with_values(scenario, {"task.start_s": 890}), "direct"), tmp_path / "other.json")
    with pytest.raises(InputError, match="differs in its tasks"):
        contenders([str(tmp_path / "other.json")], scenario, has_profile=False)


@pytest.mark.slow
def test_a_sweep_gives_each_runs_lowest_charge(scenario, tmp_path):
    points = grid(scenario, {"power.keep_floor": [True, False]}, ["optimal"], per_frame=False)
    swept = run_sweep(points, tmp_path / "out", SIMULATED, repeats=1, workers=1)
    kept, broken = (row["lowest_charge_pct"] for row in swept.rows)
    assert kept >= 100 * scenario.power.min_charge > broken
    assert [kept, broken] == pytest.approx([row["lowest_charge_pct"] for row in swept.points], abs=0.1)
    assert swept.label("lowest_charge_pct") == "simulated"


def test_the_boards_idle_power_drains_the_batteries_under_every_plan(scenario, tmp_path):
    values = {"power.battery_wh": 50, "power.solar_w": 30, "cpu.frequency_ghz": None, "cpu.max_frequency_ghz": 1.8}
    roomy, profile = (
        with_values(scenario, values),
        formula_profile(formula_board(label="measured"), camera=scenario.camera.image),
    )
    compare(roomy, tmp_path / "out", SIMULATED, ["optimal", "profile"], profile, repeats=1, matches_baseline=False)
    papers, profiles = (Run(tmp_path / "out" / "runs" / f"{name}-1").outcome for name in ("optimal", "profile"))
    assert papers.timeline.lowest_charge == pytest.approx(profiles.timeline.lowest_charge, abs=0.002)
    assert papers.timeline.lowest_charge < scenario.power.initial_charge - 0.05
    for flown in (papers.mission, profiles.mission):
        assert flown.energy_j.idle == pytest.approx(flown.predicted_energy_j.idle, rel=0.001)
