"""The manual: its links lead somewhere, its reference is the code's, and its commands run and print what it shows."""

import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
import tomli
import typer
from pydantic import BaseModel

from ground.scenario import Scenario
from hil import api, testbed
from hil.cli import ANYWHERE, app
from hil.metering.live.settings import ExternalMeterSettings
from hil.output.run_warnings import RUN_WARNINGS
from hil.results.run import Run
from protocol import codec
from tests import command_reference
from tests.hil.results.test_meter_import import write_log
from tests.paths import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
SOURCES = ("protocol", "ground", "onboard", "hil", "benchmarks", "examples", "tests")

# These name hosts or install things, so here they are only parsed. The tests named run their like.
RUN_ELSEWHERE = {
    "bench.md": (r"smec (deploy|doctor|run) ?", "hil/deploy/test_lan.py"),
    "tutorial.md": (r"python3 -m venv|pip ", "test_package.py"),
    "README.md": (r"make ", "test_package.py"),
}
# Their output does not depend on the machine, unless they use a profile that was measured on it.
REPEATABLE = r"(?!.*--profile)(smec (plan|capacity) |.*--simulate)"
NUMBER = r"(\d+(?:\.\d+)?)"


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)


def commands(page):
    """Each command, with the output that the page shows for it: a text block straight after the command's own."""
    found = []
    for block, shown in re.findall(r"^```sh\n([^`]*)```\n(?:\n```text\n([^`]*)```)?", text(page), re.MULTILINE):
        *earlier, last = block.replace("\\\n", " ").splitlines()
        found += [*((line, "") for line in earlier), (last, shown)]
    return found


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_lead_somewhere_and_commands_parse(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
    paths = re.findall(rf"\b(?:{'|'.join(SOURCES)})/[\w./-]*\w", text(page))
    paths += [f"benchmarks/{name}.py" for name in re.findall(r"\bbenchmarks\.([a-z_0-9]+)", text(page))]
    assert [path for path in paths if not (ROOT / path).exists()] == []
    for target in re.findall(r"(?:^|`)make ([\w-]+)(?:`|  )", text(page), re.MULTILINE):
        assert f"\n{target}:" in text(ROOT / "Makefile")
    for line, _ in commands(page):
        program, *words = (word for word in shlex.split(line, comments=True) if word not in ANYWHERE)
        if program == "smec":
            command = typer.main.get_command(app)
            while words and words[0] in getattr(command, "commands", {}):
                command = command.commands[words.pop(0)]
            command.make_context("smec", words)


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in text(PAGES[0])] == []


def test_the_code_names_only_pages_that_exist():
    files = [file for folder in SOURCES for kind in ("*.py", "*.toml") for file in (ROOT / folder).rglob(kind)]
    named = {name for file in files for name in re.findall(rb"docs/[\w/-]+\.md", file.read_bytes())}
    assert [name for name in named if not (ROOT / name.decode()).exists()] == []


def test_the_reference_of_commands_is_their_help():
    assert text(command_reference.PAGE) == command_reference.current_page(), "run `make docs`"


def listed_defaults(section):
    """The keys of a section's tables, with the values in their second column."""
    rows = re.findall(r"^\| `([\w.]+)` \|([^|]*)\|", section, re.MULTILINE)
    return {key: tomli.loads(f"x = {cell.strip(' `')}")["x"] if cell.strip() else None for key, cell in rows}


def defaults(model, prefix=""):
    """None where a key has no plain value by default."""
    values = {prefix + key: field.default for key, field in model.model_fields.items()}
    return {key: value if isinstance(value, str | int | float) else None for key, value in values.items()}


def table_in(annotation):
    if inspect.isclass(annotation) and not get_args(annotation):
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(table_in, get_args(annotation))), None)


def test_the_reference_has_every_scenario_key_with_its_default():
    section = text(DOCS / "reference/scenario.md").partition("## The testbed file")[0]
    keys = {}
    for name, field in Scenario.model_fields.items():
        if not field.exclude and (table := table_in(field.annotation)):
            keys |= defaults(table, f"{name}.")
    repeats = re.findall(r"`(\w+)`", section.partition("## Unequal satellites and links")[2].partition("|")[0])
    repeated = {f"{table}.{key}": None for table in ("satellite", "link") for key in repeats}
    assert listed_defaults(section) | {key: None for key in repeated if key in keys} == keys


def test_the_reference_has_every_testbed_key_with_its_default():
    listed = listed_defaults(text(DOCS / "reference/scenario.md").partition("## The testbed file")[2])
    keys = defaults(testbed.Testbed) | defaults(testbed.Board) | defaults(ExternalMeterSettings)
    in_words = {"keys": str(testbed.Testbed().keys), "covers": None, "visa_library": None}
    assert listed | {"version": 1, "board": None} == keys | in_words


def test_the_reference_has_every_public_name_with_its_arguments():
    page = text(DOCS / "reference/python.md")
    public = {name: getattr(module, name) for module in (api, codec) for name in module.__all__}
    assert [name for name in public if not re.search(f"`{name}[`(]", page)] == []
    calls = dict(re.findall(r"`(\w+)\(([^)]*)\)`", page))
    called = {name: item for name, item in public.items() if inspect.isfunction(item) or name in calls}
    assert calls == {name: ", ".join(inspect.signature(item).parameters) for name, item in called.items()}


def test_the_guide_to_troubleshooting_has_every_warning():
    assert [code for code in RUN_WARNINGS if f"`{code}`" not in text(DOCS / "guides/troubleshoot.md")] == []


def furnish(folder, page):
    """The files that the manual supposes its reader to have."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    if page.name == "validate.md":
        (folder / "study").mkdir()
        (folder / "study/sweep.csv").write_text("freq_mhz,power_w\n600,2.9\n1000,3.4\n1200,3.8\n1400,4.4\n1800,6.2\n")
        rows = "".join(f"xz,{ratio},{ratio * ratio}\n" for ratio in range(2, 8))
        (folder / "study/levels.csv").write_text(f"codec,ratio,cycles_per_bit\n{rows}")
    if page.name == "report.md":
        write_log(Run(Path(shutil.copytree(ROOT / "tests/samples/run-v1", folder / "runs/first"))))
        (folder / "runs/log.csv").rename(folder / "usb-meter.csv")


def shows(shown, output):
    """Whether the output has each passage between the dots: the same words, and each number within 1 %."""

    def steady(words):
        return " ".join(re.sub(r"solved in \S+|a gap of \S+", "", words).split())

    for passage in shown.split("...\n"):
        parts = re.split(NUMBER, steady(passage))
        numbers = pytest.approx([float(part) for part in parts[1::2]], rel=0.01)
        matches = re.finditer(NUMBER.join(map(re.escape, parts[::2])), steady(output))
        if not any([float(group) for group in match.groups()] == numbers for match in matches):
            return False
    return True


def test_output_is_not_taken_for_what_a_page_shows_if_a_word_or_a_number_differs():
    output = "Plan; solved in 0.31 s\nTask 12 images\nEnergy   621.3 J\n"
    assert shows("Plan; solved in 0.05 s\n...\nEnergy 621 J\n", output)
    assert not shows("Energy 641 J\n", output)
    assert not shows("Task 12 frames\n", output)


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("page", [p for p in PAGES if commands(p) or blocks(p, "python")], ids=lambda page: page.name)
def test_a_pages_commands_and_python_run_in_order_and_print_what_it_shows(page, tmp_path):
    furnish(tmp_path, page)
    elsewhere, covered_by = RUN_ELSEWHERE.get(page.name, ("$^", "test_docs.py"))
    assert (ROOT / "tests" / covered_by).exists()
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    folder = tmp_path
    for line, shown in (
        *commands(page),
        *((shlex.join(["python", "-c", code]), "") for code in blocks(page, "python")),
    ):
        if line.startswith("cd "):
            folder /= line.removeprefix("cd ")
        elif not re.match(elsewhere, line):
            result = subprocess.run(["bash", "-c", line], cwd=folder, env=environment, capture_output=True, text=True)
            output = result.stderr + result.stdout
            assert result.returncode == 0, f"{line}\n{output}"
            assert not re.match(REPEATABLE, line) or shows(shown, output), f"{line}\n{output}"
