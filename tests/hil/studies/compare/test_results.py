import json

import pytest

from hil.studies.compare import wording
from hil.studies.compare.results import load_comparison, results
from hil.studies.metrics import Interval
from protocol.base.errors import InputError
from tests.paths import SAMPLES
from tests.studies import comparison, finished

SAMPLE = SAMPLES / "comparison-v1.json"


def first_line(**by_name):
    return next(wording.sentences(comparison(**by_name)))


def test_differences_pair_the_runs_of_a_round():
    baseline, own = ([finished("a", n, 10 * n - less) for n in (1, 2, 3)] for less in (0, 1))
    energy = results(own, baseline)["energy_j"]
    assert (energy.mean, energy.predicted, energy.label) == (19, 7, "modelled")
    assert (energy.difference.low, energy.difference.high) == (-1, -1)


def test_incomplete_runs_and_missing_readings_count_as_nothing():
    found = results([finished("a", 1, 13), finished("a", 2, 4, complete=False), finished("a", 3, None)], [])
    assert (found["energy_j"].mean, found["energy_j"].runs, found["link_energy_j"].runs) == (13, 1, 2)
    assert not {"psnr_db", "board_energy_j", "energy_with_idle_j", "late_frames"} & found.keys()


def test_a_wide_interval_has_no_exponent():
    assert wording.with_error(Interval(mean=621, low=498, high=744, runs=3)) == "621 ± 120"


def test_the_table_says_when_its_mixed_energy_is_from_virtual_boards():
    made = comparison(optimal=([5], {"label": "mixed", "mission_energy_with_idle_j": 9, "board_energy_j": 4}))
    found = made.strategies[0].results
    found["board_energy_j"] = found["board_energy_j"].model_copy(update={"label": "simulated"})
    *_, legend, note = wording.table(made)
    assert "simulated boards" in legend
    assert "stays at its top clock" in note


@pytest.mark.parametrize(
    ("joules", "ending"),
    [
        ([8, 8.2], "8.1 ± 1.3 J (modelled) with a worst latency of 2.00 s."),
        ([22, 23], "2.00 s; the runs do not set it clearly apart from the paper's plan."),
        (
            [8],
            "8.00 J (modelled) with a worst latency of 2.00 s; the runs do not set it clearly apart from the "
            "paper's plan.",
        ),
    ],
)
def test_the_answer_comes_first_and_claims_no_more_than_the_runs_show(joules, ending):
    first = first_line(optimal=[23, 23.1], local=joules)
    assert first.startswith("local took the least energy, at equal quality (exact) and the same deadline: ")
    assert first.endswith(ending)


def test_three_plans_say_what_the_papers_models_cost():
    first = first_line(optimal=[125, 250], fitted=[100.5, 199.5], profile=[100, 200])
    assert "took an energy that the runs cannot tell (+38 ± 160 J) from the profile's" in first
    first = first_line(optimal=[125, 125.2, 124.8], fitted=[100.5, 99.5, 100], profile=[100, 100, 100])
    assert first.startswith(
        "On these boards, the plan from the paper's models took 25.00 ± 0.50 % more energy than the profile's, at equal"
    )
    assert first.endswith("profile, it took an energy that the runs cannot tell (0.0 ± 1.2 J) from the profile's.")


@pytest.mark.parametrize(("joules", "saving"), [([90, 90], "10.0 % less energy"), ([90], "10.0 J less")])
def test_a_profile_plan_that_took_more_is_no_negative_cost_of_the_papers_models(joules, saving):
    first = first_line(optimal=joules, profile=[100, 100])
    assert saving in first
    assert first.endswith(wording.MARGIN)
    assert "cost" not in first


def test_no_plan_is_shown_as_optimal():
    made = comparison(optimal=[125, 125], fitted=[110, 110], profile=[100, 100], local=[130, 130])
    shown = " ".join([*wording.sentences(made), *wording.table(made)])
    assert "optimal" not in shown
    assert "local against the paper's plan: energy +4.0 %" in shown


@pytest.mark.parametrize("joules", [[8], [8, 40]])
def test_no_percentage_is_given_for_a_difference_that_the_runs_do_not_show(joules):
    assert "%" not in " ".join(wording.sentences(comparison(optimal=[20, 21], profile=joules)))


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ({"psnr_db": 31.3}, "quality differs (the paper's plan 35.0 dB, the profile's plan 31.3 dB)"),
        ({"psnr_db": None}, "quality differs (the paper's plan 35.0 dB, the profile's plan exact)"),
        ({"late_frames": 2}, "the profile's plan missed the deadline"),
        (
            {"mission_worst_latency_s": 3},
            "the worst latency differs (the paper's plan 2.00 s, the profile's plan 3.00 s)",
        ),
        ({"boards_filled": 5}, "the profile's plan fell behind the camera, with work for 5.00 boards on 4"),
    ],
)
def test_the_first_line_says_when_the_plans_did_not_deliver_the_same(figures, text):
    first = first_line(optimal=([10, 10], {"psnr_db": 35}), profile=([7, 7], {"psnr_db": 35} | figures))
    assert first.startswith(f"Not like for like: {text}")
    assert "equal quality" not in first


def test_energy_that_a_late_host_distorted_names_no_winner():
    late = {"distorted": ("energy",)}
    made = comparison(optimal=([10, 10], late), profile=([7, 7], late))
    assert next(wording.sentences(made)) == "The host was late in every run, so there is no result."
    assert "(7.00)" in wording.table(made)[3]


def test_a_version_1_comparison_opens_with_its_numbers_and_gains_the_missions():
    stored, opened = json.loads(SAMPLE.read_text()), load_comparison(SAMPLE)
    assert [entry.name for entry in wording.flown(opened)] == ["optimal", "profile"]
    assert any(line.startswith("direct was not flown") for line in wording.sentences(opened))
    found, bench_s = opened.strategies[0].results, stored["strategies"][0]["results"]["worst_latency_s"]["high"]
    assert (found["worst_latency_s"].high, found["mission_worst_latency_s"].high) == (bench_s, bench_s / 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 3}, "newer than this release"), ({"format": "x"}, "not a comparison"), ({"order": 1}, "order")],
)
def test_other_files_are_refused(change, message, tmp_path):
    (tmp_path / "comparison.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load_comparison(tmp_path / "comparison.json")
