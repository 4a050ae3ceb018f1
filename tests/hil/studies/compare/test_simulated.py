"""Comparisons on the simulated clock, where the truth is known."""

from pathlib import Path

import pytest

from ground.checking.planfile import save_plan
from ground.planning import make_plan
from ground.prediction import predict
from ground.prediction.timing import worst_latency_s
from ground.scenario import scenario_from_dict, with_values
from hil.bench.runner import Options
from hil.report.comparison import write_comparison_report
from hil.studies.compare import wording
from hil.studies.compare.contenders import contenders
from hil.studies.compare.runner import compare
from hil.studies.compare.terms import Terms
from protocol.base.errors import InputError
from tests.profiles import exact_profile, formula_board, formula_profile
from tests.runs import SMALL, table

SIMULATED = Options(simulate=True)


@pytest.fixture(scope="module")
def scenario():
    return scenario_from_dict(SMALL, Path())


@pytest.fixture(scope="module")
def falling_cost(scenario):
    """As with a real codec, higher ratios are cheaper, so quality pays for any saving unless it is held."""
    board = formula_board(frequencies_hz=(3e6, 6e6, 12.5e6), ratios=(1, 2, 3, 5, 8, 12, 20), label="modelled")
    return formula_profile(board, camera=scenario.camera.image)


def planned(scenario, profile, names=(), **terms):
    field = Terms(scenario, profile, SIMULATED, **terms).plan_all(contenders(names, scenario, has_profile=True))
    return {contender.name: contender for contender in field}


def test_the_papers_models_cost_nothing_on_boards_that_follow_them(scenario, tmp_path):
    result = compare(scenario, tmp_path, SIMULATED, profile=exact_profile(scenario), repeats=1)
    paper, fitted, profile = (entry.results["energy_j"] for entry in result.strategies)
    assert [entry.name for entry in result.strategies] == ["optimal", "fitted", "profile"]
    assert (result.boards, paper.label) == (1, "simulated")
    assert paper.mean == pytest.approx(make_plan(scenario).energy_j.total, rel=0.02)
    assert (fitted.mean, profile.mean) == pytest.approx((paper.mean, paper.mean), rel=0.02)
    first = next(wording.sentences(result))
    assert first.startswith("Simulated. On these boards, the plan from the paper's models took")
    assert "at equal quality" in first
    write_comparison_report(result, tmp_path)
    assert "prediction" not in (tmp_path / "figures/energy.svg").read_text()


def test_all_plans_get_the_same_boards_and_the_baselines_quality(scenario, falling_cost):
    free, held = planned(scenario, falling_cost, matches_baseline=False), planned(scenario, falling_cost)
    assert free["profile"].psnr_db < free["optimal"].psnr_db - 2
    assert held["profile"].psnr_db == pytest.approx(held["optimal"].psnr_db, abs=0.2)
    assert held["optimal"].max_ratio is None
    (boards,) = {contender.plan.boards for contender in held.values()}
    assert boards > 1
    assert all(predict(contender.plan).load <= 1.02 * boards for contender in held.values())


def test_the_profiles_plan_is_no_later_than_the_baseline(scenario):
    narrow = with_values(scenario, {"task.frame_widths": [2], "cpu.boards": 1})
    free, held = (planned(narrow, exact_profile(narrow), ["direct"], matches_baseline=it) for it in (False, True))
    deadline_s = 1.05 * worst_latency_s(held["direct"].plan)
    assert worst_latency_s(held["profile"].plan) <= deadline_s < worst_latency_s(free["profile"].plan)


def test_a_floor_on_quality_binds_the_papers_plan_too(scenario, falling_cost):
    field = planned(with_values(scenario, {"task.min_psnr_db": 30}), falling_cost)
    ratios = [share.ratio for each in field.values() for frame in each.plan.frames for share in frame.segments]
    assert max(ratios) <= 8 * (1 + 1e-6)


def test_a_plug_in_strategy_is_set_beside_the_optimum(scenario, tmp_path):
    code = "from hil import api\ndef plan(problem):\n    return [[api.Share(0, 1, 3)] for _ in problem.widths]\n"
    (tmp_path / "at_source.py").write_text(code)
    asked, narrow = ["optimal", f"{tmp_path}/at_source.py:plan"], with_values(scenario, {"task.frame_widths": [6]})
    optimal, mine = compare(narrow, tmp_path / "out", SIMULATED, asked, repeats=1).strategies
    assert (mine.name, mine.results["overall_ratio"].mean) == ("at_source-py-plan", pytest.approx(3, rel=0.01))
    assert mine.results["energy_j"].difference.mean > 0 < optimal.results["energy_j"].mean


def test_a_plan_file_is_compared_under_its_own_name(scenario, tmp_path):
    save_plan(make_plan(scenario, "common-ratio"), tmp_path / "my idea.json")
    result = compare(scenario, tmp_path / "out", SIMULATED, ["optimal", str(tmp_path / "my idea.json")], repeats=1)
    optimal, mine = result.strategies
    assert (mine.name, mine.origin, mine.flights[0].folder) == ("my-idea", "file", "runs/my-idea-1")
    assert mine.results["energy_j"].mean >= 0.99 * optimal.results["energy_j"].mean
    assert table(tmp_path / "out", "comparison", strategy="my-idea", metric="energy_j")
    with pytest.raises(InputError, match="another task than the scenario's; it differs in its frames"):
        contenders([str(tmp_path / "my idea.json")], with_values(scenario, {"task.frame_widths": [3]}), False)
