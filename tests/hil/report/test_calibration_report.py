import html
import re

import pytest

from ground.costs.profile import load_profile
from ground.costs.samples import HeatSample
from hil.calibration import judge_profile
from hil.calibration.heat import with_heat
from hil.report import calibration
from hil.report.calibration import write_calibration_report
from hil.report.page import MISSING, Plot
from protocol.plan.resources import Thermal
from tests.paths import SAMPLES
from tests.profiles import formula_board, formula_profile

SAMPLE = SAMPLES / "profile-v1.json"


def test_a_calibrations_report_gives_every_verdict_and_saves_its_figures(tmp_path):
    profile = load_profile(SAMPLE)
    judgements = judge_profile(profile)
    text = html.unescape(write_calibration_report(profile, judgements, tmp_path / "bench.json").read_text())
    for judged in judgements:
        for item in (*judged.compression, judged.main_power):
            assert item.fit.verdict.text in text
    drawings = {path.stem for path in (tmp_path / "bench.figures").glob("*.svg")}
    assert drawings == {path.stem for path in (tmp_path / "bench.figures").glob("*.csv")}
    assert len(drawings) == text.count("<img") > 0


def test_a_fixed_cost_that_was_not_measured_is_a_dash(tmp_path):
    profile = load_profile(SAMPLE)
    text = write_calibration_report(profile, judge_profile(profile), tmp_path / "bench.json").read_text()
    tables = [table for table in re.findall("<table>.*?</table>", text, re.S) if "Fixed ms" in table]
    cells = [cell for table in tables for cell in re.findall(">([^<]*)</td></tr>", table)]
    points = [point for board in profile.boards for point in board.points]
    assert 0 < cells.count(MISSING) == sum(point.thin for point in points) < len(cells)


@pytest.mark.parametrize(("label", "drawn"), [("measured", "Clock (MHz"), ("modelled", "Busy workers")])
def test_a_curve_that_follows_from_the_scenario_is_not_drawn_as_a_finding(tmp_path, monkeypatch, label, drawn):
    pages = []
    monkeypatch.setattr(calibration, "write_page", lambda page, *_: pages.append(page))
    profile = formula_profile(formula_board(label=label))
    write_calibration_report(profile, judge_profile(profile), tmp_path / "bench.json")
    plots = [block for block in pages[0].sections["board: power and clocks"] if isinstance(block, Plot)]
    axes = [axes for plot in plots for axes in plot.figure.axes]
    assert axes[-1].get_xlabel().startswith(drawn)
    assert any(it.get_ylabel().startswith("Power") for it in axes) == (label == "measured")


def test_a_thermal_fit_is_reported_with_its_table_for_a_scenario():
    thermal = Thermal(resistance_k_per_w=10, time_constant_s=50, sink_c=20, max_c=80)
    samples, temperature_c = [], thermal.settled_c(2)
    for second in range(600):
        power_w = 5 if 30 <= second < 300 else 2
        samples.append(HeatSample(time_s=second, power_w=power_w, temperature_c=temperature_c))
        temperature_c = thermal.temperature_after(temperature_c, power_w, 1)
    profile = formula_profile(with_heat(formula_board(label="measured"), tuple(samples)))
    page = calibration.calibration_page(profile, judge_profile(profile), "bench")
    _, table, _, plot = page.sections["board: heat"]
    assert table.is_code
    assert "resistance_k_per_w = 10 " in table.text
    assert len(plot.data) == 600
    assert "fitted to 600 s" in page.methods
