import json

import pytest
from PIL import Image

from hil.commands.reproduce import reproduce
from hil.studies.paper import cases, claims, figures, wording
from tests.runs import table

# Key: with one ratio, and with a ratio for each satellite. These come from an independent solution.
EXPECTED = {
    "slot_ms": (78.14, None),
    "edge_rate_gbps": (2.169, None),
    "widest_direct": (3, None),
    "widest_local": (18, None),
    "widest_0_hops": (37, 44),
    "widest_5_hops": (36, 42),
    "ratio_turn_0_hops": (12, None),
    "ratio_turn_5_hops": (16, None),
    "empty_saving_0_hops_pct": (89.8, None),
    "empty_saving_5_hops_pct": (56.6, None),
    "la_palma_saving_eta_0.1_pct": (9.0, 11.9),
    "la_palma_saving_eta_1_pct": (11.0, 14.5),
    "la_palma_source_pct": (80.6, None),
}
DIFFERENT = {"ratio_turn_0_hops", "ratio_turn_5_hops", "la_palma_frames"}
CONDITIONAL = {
    "edge_rate_gbps": "pointing loss",
    "empty_saving_0_hops_pct": "30 images",
    "empty_saving_5_hops_pct": "30 images",
    "la_palma_widest": "reconstructed",
    "la_palma_saving_eta_0.1_pct": "One ratio for the whole task",
    "la_palma_saving_eta_1_pct": "One ratio for the whole task",
    "la_palma_source_pct": "One ratio for the whole task",
    "la_palma_satellites": "One ratio for the whole task",
    "la_palma_baselines": "local is feasible",
}
# Algorithm 1, repaired and as printed.
BY_ALGORITHM = {
    "ratio_turn_0_hops": (12, 14),
    "ratio_turn_5_hops": (16, 18),
    "la_palma_saving_eta_0.1_pct": (11.8, 10.9),
    "la_palma_saving_eta_1_pct": (14.0, 10.0),
    "la_palma_source_pct": (70.0, 89.7),
    "la_palma_satellites": (6, 5),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The whole command, on only the widths that the claims turn on."""
    out = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cases, "WIDTHS", (1, 12, 13, 16, 17, 45))
        patch.setattr(cases, "TURN_WIDTHS", range(11, 20))
        patch.setattr(cases, "FIRST_WIDTHS", (20, 30))
        patch.setattr(cases, "TASK_FRAMES", (1, 5))
        reproduce(out, jobs=1)
    return out


@pytest.mark.slow
@pytest.mark.parametrize("key", EXPECTED)
def test_each_figure_of_the_paper_has_its_known_value(folder, key):
    (claim,) = table(folder, "claims", key=key)
    for column, expected in zip(("ours", "ratio_per_satellite"), EXPECTED[key], strict=True):
        if expected is not None:
            assert round(float(claim[column]), len(str(expected).partition(".")[2])) == expected


@pytest.mark.slow
def test_the_claims_that_do_not_reproduce_are_reported(folder):
    assert {row["key"] for row in table(folder, "claims", reproduced="False")} == DIFFERENT


@pytest.mark.slow
def test_an_agreement_that_rests_on_a_choice_of_ours_is_counted_apart_and_names_it(folder):
    conditions = {row["key"]: row["condition"] for row in table(folder, "claims", verdict="conditional")}
    assert conditions.keys() == CONDITIONAL.keys()
    assert [key for key, words in CONDITIONAL.items() if words not in conditions[key]] == []
    assert [row["condition"] for row in table(folder, "claims", verdict="agrees")] == [""] * 9


@pytest.mark.slow
@pytest.mark.parametrize("key", BY_ALGORITHM)
def test_both_forms_of_the_papers_algorithm_stand_beside_one_ratio(folder, key):
    (claim,) = table(folder, "claims", key=key)
    assert (float(claim["bcd"]), float(claim["bcd_printed"])) == pytest.approx(BY_ALGORITHM[key], abs=0.06)


def test_the_printed_summary_counts_each_kind_and_marks_an_algorithm_that_differs():
    judged = [
        claims.Claim("a", "Plain", 3, 3),
        claims.Claim("b", "Hedged", 4, 4, conditions=("A guess.",), algorithms={"bcd": 6, "bcd-printed": 4}),
        claims.Claim("c", "Wrong", 9, 12, conditions=("A guess.",), algorithms={"bcd": 12, "bcd-printed": 14}),
    ]
    assert claims.tally(judged) == {"agrees": 1, "conditional": 1, "differs": 1}
    lines = wording.describe(judged).splitlines()
    assert lines[2].split() == ["Hedged", "4", "4", "6*", "4", "agrees", "if", "[1]"]
    assert lines.count("[1] A guess.") == 1
    assert lines[-1].endswith("1 more differ if it is repaired, and 0 as printed.")


@pytest.mark.parametrize(("ours", "relation", "agrees"), [(78.9, "", True), (80, "", False), (77.9, "over ", False)])
def test_a_claim_can_fail(ours, relation, agrees):
    assert claims.Claim("key", "text", 78, ours, tolerance=1, relation=relation).reproduced == agrees


@pytest.mark.slow
@pytest.mark.parametrize("name", [result.name for result in figures.RESULTS])
def test_each_figure_is_a_plot_and_a_labelled_table(folder, name):
    with Image.open(folder / f"{name}.png") as plot:
        assert len(plot.getcolors(2**24)) > 100
    assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert {row["label"] for row in table(folder, name)} == {"modelled"}


@pytest.mark.slow
def test_an_infeasible_frame_has_no_energy(folder):
    assert {(row["feasible"], row["energy_j"]) for row in table(folder, "figure3_energy", width="45")} == {
        ("False", "")
    }


@pytest.mark.slow
def test_past_its_turn_the_ratio_is_the_least_that_the_downlink_allows(folder):
    (row,) = table(folder, "figure4_ratio", hops="0", eta="1.0", strategy="common-ratio", width="17")
    assert float(row["ratio"]) == pytest.approx(17 * 1920 * 1080 * 24 / (2.16e9 * 0.0781376), rel=1e-4)


@pytest.mark.slow
def test_shares_are_symmetric_lean_towards_the_destination_and_spread_when_links_are_cheap(folder):
    def shares(hops, eta):
        rows = table(folder, "figure5_shares", hops=hops, eta=eta, width="30", strategy="common-ratio")
        return [float(row["share_pct"]) for row in rows]

    assert sum(shares("0", "1.0")) == pytest.approx(100)
    assert shares("0", "1.0")[:5] == pytest.approx(shares("0", "1.0")[10:5:-1], abs=0.01)
    assert sum(shares("5", "1.0")[6:11]) > sum(shares("5", "1.0")[:5])
    assert shares("5", "0.1").count(0) < shares("5", "1.0").count(0)


@pytest.mark.slow
def test_an_earlier_reproduction_is_not_overwritten(folder, smec):
    before = (folder / "claims.csv").stat().st_mtime_ns
    result = smec("reproduce", "--out", folder)
    assert (result.returncode, "exists already" in result.stderr) == (2, True)
    assert (folder / "claims.csv").stat().st_mtime_ns == before


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_full_grid_gives_the_same_claims(folder, smec, tmp_path):
    result = smec("reproduce", "--out", tmp_path, "--json", timeout=900)
    assert result.returncode == 0, result.stderr
    found = {claim["key"]: claim["ours"] for claim in json.loads(result.stdout)["claims"]}
    assert found == pytest.approx({row["key"]: float(row["ours"]) for row in table(folder, "claims")})
    assert len(table(tmp_path, "figure3_energy", feasible="True")) == 2 * (2 * (3 + 18) + 37 + 36 + 44 + 42)
