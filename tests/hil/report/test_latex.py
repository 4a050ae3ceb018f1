import re
import shutil
import subprocess

import pytest

from hil.api import load_run
from hil.commands.report import report
from hil.output import plotting
from hil.report.latex import escaped, write_latex
from hil.report.methods import run_methods
from hil.report.page import KeyFigure, Page, ReportTable
from hil.report.prediction import energy_plot, latency_plot
from hil.report.ring import ring_plot
from protocol.base.errors import InputError
from tests.paths import SAMPLES

HOSTILE = '[1] *a_b & 5 % #{x} $y^2~ \\input{z} <|> "--images"\n\nMálaga ±'


def page():
    table = ReportTable(["Board", ("Energy J", "modelled")], [(HOSTILE, -1.5), ("pi", None)], HOSTILE)
    key = KeyFigure("Median latency", "0.371 s", "measured", "worst 0.680 s", is_void=True)
    return Page(HOSTILE, "", [], ["late"], [HOSTILE], {"Results": [table, table]}, [key], methods=HOSTILE)


def test_text_is_escaped():
    assert escaped(r"a_b & 5 % \x --y -3 ±") == r"a\_b \& 5\,\% \textbackslash{}x -\/-y $-$3 $\pm$"


def test_tables_keep_their_labels_and_drop_a_void_figure(tmp_path):
    write_latex(page, tmp_path, 88.9)
    table = (tmp_path / "table-results-2.tex").read_text()
    assert "Board & Energy J \\\\\n & modelled \\\\" in table
    assert r"pi & \textendash{} \\" in table
    assert not re.search("0.371|0.680", (tmp_path / "table-key-figures.tex").read_text())
    assert r"\textbf{Warning:} late." in (tmp_path / "methods.tex").read_text()


def test_a_figure_is_a_column_wide_with_all_its_words_inside_and_legible():
    run = load_run(SAMPLES / "run-v1")
    with plotting.for_column(3.5):
        for figure in (plot(run).figure for plot in (energy_plot, latency_plot, ring_plot)):
            figure.draw_without_rendering()
            box = figure.get_tightbbox()
            assert 0 <= box.x0 < box.x1 <= figure.get_figwidth() == 3.5
            assert min(text.get_fontsize() for axes in figure.axes for text in axes.get_xticklabels() + axes.texts) >= 7
    assert energy_plot(run).figure.get_figwidth() > 8


def test_the_methods_give_the_version_the_boards_the_meters_and_the_labels():
    run = load_run(SAMPLES / "run-v1")
    text, board = run_methods(run), run.log.boards[0].description.board
    assert f"smec-testbed {run.header.software['smec-testbed']} (python " in text
    assert f"2 on {board.model} (" in text
    assert "1 on Raspberry Pi 4" in text
    assert "on 1 host by ina219 (simulated; " in text
    assert "processing energy is mixed: " in text
    assert "link energy is modelled" in text
    assert "the paper's plan" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [({"column_mm": 80}, "needs --latex"), ({"latex": True, "column_mm": 3.5}, "70 to 200"), ({}, "takes a profile")],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        report(SAMPLES / "plan-v1.json", **options)


def compile_latex(folder):
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "report.tex"], cwd=folder, capture_output=True, timeout=120
    )
    assert done.returncode == 0, done.stdout
    assert b"Overfull \\hbox" not in done.stdout


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_every_kind_of_report_compiles_with_truetype_figures(tmp_path):
    shutil.copytree(SAMPLES / "run-v1", tmp_path / "run")
    (tmp_path / "versus").mkdir()
    shutil.copy(SAMPLES / "comparison-v1.json", tmp_path / "versus" / "comparison.json")
    shutil.copy(SAMPLES / "profile-v1.json", tmp_path / "bench.json")
    for given, made in (("run", "run/latex"), ("versus", "versus/latex"), ("bench.json", "bench.latex")):
        report(tmp_path / given, latex=True)
        figures = [path.read_bytes() for path in (tmp_path / made).glob("*.pdf")]
        assert figures
        assert all(b"/FontFile2" in pdf and b"/Type3" not in pdf and b"[ 0 0 252 " in pdf for pdf in figures)
        compile_latex(tmp_path / made)
    compile_latex(write_latex(page, tmp_path / "hostile", 88.9).parent)
