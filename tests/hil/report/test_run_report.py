import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

from hil.api import load_run, load_scenario, make_plan
from hil.report import page, prediction
from hil.report import run as run_report
from hil.report.page import listed
from hil.report.publish import publish
from hil.report.ring import ring_plot
from hil.results.verdict import sentences
from tests.paths import SAMPLES
from tests.runs import table

HOSTILE = '=1+1<script>alert(1)</script><img src="x">{{ 7 * 7 }}$\\frac{$'

# Runs in the browser, in a page that holds the report in a frame of the given width.
CHECK = """<iframe src="report.html" style="width: %dpx; border: 0" onload="
  const page = this.contentDocument, root = page.documentElement;
  document.title = JSON.stringify({
    images: page.images.length,
    broken: [...page.images].filter(image => !image.naturalWidth).length,
    overflow: root.scrollWidth - root.clientWidth,
    requests: this.contentWindow.performance.getEntriesByType('resource').length,
  })"></iframe>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "run"
    shutil.copytree(SAMPLES / "run-v1", folder)
    header = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(header | {"images": HOSTILE, "notices": [HOSTILE], "command": HOSTILE}))
    journal = (folder / "journal.jsonl").read_text().replace('"local-0"', json.dumps(HOSTILE))
    event = {"kind": "event", "time_s": 0.1, "what": "safe", "text": HOSTILE[-12:], "satellite": 0}
    (folder / "journal.jsonl").write_text(f"{journal}{json.dumps(event)}\n")
    publish(load_run(folder))
    return folder


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))


def test_the_report_begins_with_the_answer_and_what_to_distrust(folder):
    text = html.unescape((folder / "report.html").read_text()).replace("\u00a0", " ")
    top = text[: text.index("<h2>")]
    assert all(sentence in top for sentence in sentences(load_run(folder).outcome))
    assert "time scale" in top.partition("What to distrust")[2]
    assert "cut:0-1" in text


def test_the_first_screen_has_the_missions_figures_the_baselines_and_a_picture(folder):
    top = (folder / "report.html").read_text().partition("What to distrust")[0]
    summary = load_run(folder).summary
    assert f"Median latency<b>{summary['latency_s']['p50'] / summary['time_scale']:.3f} s</b>" in top
    assert 'alt="Arrived"' in top
    rows = dict(re.findall(r"<tr><td[^>]*>([^<]*)</td><td[^>]*>([^<]*)<", top))
    scenario = load_scenario(load_run(folder).plan.scenario)
    assert float(rows["Compress at the source"]) == pytest.approx(make_plan(scenario, "local").energy_j.total, rel=0.01)
    assert float(rows["This plan, predicted"]) == pytest.approx(summary["predicted_energy_j"]["total"], rel=0.01)
    assert "cannot keep up" in top.partition("Direct download")[2].partition("</tr>")[0]


def test_only_what_could_disagree_is_drawn_beside_its_prediction(folder):
    phases, satellites = prediction.energy_plot(load_run(folder)).figure.axes
    assert "predicted" not in phases.get_legend_handles_labels()[1]
    assert "predicted" in satellites.get_legend_handles_labels()[1]
    assert "predicted" not in sentences(load_run(folder).outcome)[2].partition("Links")[2]


def test_user_text_stays_text_and_nothing_is_fetched(folder):
    text = (folder / "report.html").read_text()
    tags = Tags(text).tags
    assert html.unescape(text).count(HOSTILE) >= 4
    assert "script" not in {tag for tag, _ in tags}
    assert all(attrs[key].startswith("data:") for _, attrs in tags for key in attrs.keys() & {"src", "href"})
    assert table(folder, "satellites")[0]["name"] == f"'{HOSTILE}"


def test_each_figure_is_saved_with_its_data(folder):
    for name in ("ring", "timeline", "cycles", "energy", "latency", "power"):
        assert ElementTree.parse(folder / "figures" / f"{name}.svg").getroot().tag.endswith("svg")
        assert table(folder / "figures", name)


def test_a_plot_or_table_that_leaves_satellites_out_says_so(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(prediction, "MOST_BARS", 2)
    monkeypatch.setattr(run_report, "MOST_ROWS", 2)
    monkeypatch.setattr(page, "MOST_ROWS", 2)
    copy = Path(shutil.copytree(folder, tmp_path / "run"))
    publish(load_run(copy))
    text = (copy / "report.html").read_text()
    assert "The 2 of 3 that were predicted to spend most" in text
    assert text.count("the first 2 of 3; satellites.csv has all") == 2


def test_a_clock_a_hair_under_a_gigahertz_has_no_exponent(folder):
    run = load_run(folder)
    run.satellites = [replace(row, applied_hz=1e9 - 1e-6) for row in run.satellites]
    assert sum(text.get_text().endswith(", 1 GHz") for text in ring_plot(run).figure.axes[0].texts) == 3


def test_settings_are_shown_without_the_noise_in_their_last_bits():
    assert listed({"rate_gbps": 2.16 / 36, "widths": [1, 2], "top_hz": 1.8e9}) == (
        "rate_gbps 0.06, widths 1 2, top_hz 1800000000"
    )


@pytest.mark.parametrize("kept", [0, 0.3])
def test_a_partial_run_says_so_at_the_top(folder, tmp_path, kept):
    copy = Path(shutil.copytree(folder, tmp_path / "run"))
    journal = (copy / "journal.jsonl").read_bytes()
    (copy / "journal.jsonl").write_bytes(journal[: int(kept * len(journal))])
    publish(load_run(copy))
    top = (copy / "report.html").read_text().partition("<h2>")[0]
    assert "INCOMPLETE" in top
    assert "partial" in top


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
@pytest.mark.parametrize("width", [360, 1280])
def test_a_browser_shows_every_picture_without_a_request_or_sideways_scrolling(folder, tmp_path, width):
    (folder / "check.html").write_text(CHECK % width)
    browser = [
        *("chromium", "--headless", "--disable-gpu", f"--user-data-dir={tmp_path}"),
        *["--no-sandbox"] * (os.geteuid() == 0),  # It will not start as root otherwise.
        *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files"),
    ]
    dom = subprocess.check_output([*browser, "--dump-dom", (folder / "check.html").as_uri()], text=True, timeout=120)
    seen = json.loads(html.unescape(re.search("<title>(.*)</title>", dom)[1]))
    assert seen == {"images": 10, "broken": 0, "overflow": 0, "requests": 0}
    printing = [*browser, f"--print-to-pdf={tmp_path / 'report.pdf'}", (folder / "report.html").as_uri()]
    subprocess.run(printing, check=True, timeout=120)
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 8
