"""The package as users get it."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import packages_distributions

import pytest
import tomli
import typer

from hil.cli import PURPOSES, app
from protocol.codec import kernel
from tests.paths import ROOT
from tests.runs import table

PACKAGES = ("protocol", "ground", "onboard", "hil")
REQUIREMENTS = tomli.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
SOLVERS = {"clarabel": "CLARABEL", "highspy": "HIGHS"}  # cvxpy imports these when they are named.


def test_every_dependency_is_used_and_has_a_lower_bound():
    source = "\n".join(path.read_text() for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) (\w+)", source, re.MULTILINE))
    used = {name.lower() for module, names in packages_distributions().items() if module in imported for name in names}
    # Python 3.10 finds a module's distribution only where that has a top_level.txt.
    used |= {"pyzmq" if module == "zmq" else module for module in imported}
    used |= {name for name, word in SOLVERS.items() if word in source}
    assert [requirement for requirement in REQUIREMENTS if ">=" not in requirement] == []
    assert {requirement.partition(">=")[0] for requirement in REQUIREMENTS} - used == set()


def test_the_help_lists_every_command_once_under_its_purpose_and_cuts_no_description_short(smec):
    _, listing = smec("--help").stdout.split(f"{next(iter(PURPOSES))}:")
    assert sorted(re.findall(r"^  ([a-z-]+)  ", listing, re.MULTILINE)) == sorted(typer.main.get_command(app).commands)
    assert "..." not in listing


def test_help_imports_no_heavy_library_and_each_command_has_an_example():
    script = """
import json, sys, typer
from hil.cli import app

def leaves(command, name):
    below = getattr(command, "commands", {})
    return [leaf for key, item in below.items() for leaf in leaves(item, key)] or [(name, command)]

texts = {name: f"{command.help} {command.epilog}" for name, command in leaves(typer.main.get_command(app), "")}
print(json.dumps([texts, sorted(sys.modules)]))
"""
    texts, modules = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert not {"cvxpy", "numpy", "matplotlib", "scipy", "zmq"} & set(modules)
    assert len(texts) > 15
    assert [name for name, text in texts.items() if "Example" not in text] == []


def new_environment(folder):
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    return folder / "bin"


def install(programs, *what):
    subprocess.run([programs / "python", "-m", "pip", "install", "--quiet", *what], check=True)


def check_demo(programs, folder, *options):
    folder.mkdir()
    result = subprocess.run([programs / "smec", "demo", "--json", *options], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "320 x 180" in result.stderr
    summary, [run] = json.loads(result.stdout), (folder / "runs").iterdir()
    assert (summary["complete"], summary["images_delivered"]) == (True, 1452)
    # The plan follows from what this machine measured, and so does the count of satellites that share the work.
    frames = json.loads((run / "plan.json").read_text())["frames"]
    planned = {share["satellite"] for frame in frames for share in frame["segments"]}
    assert {0} < set(summary["compression"]["satellites"]) <= planned
    lossy = [row for row in table(run, "segments") if row["mode"] == "lossy"]
    errors = [float(row["achieved_ratio"]) / float(row["planned_ratio"]) - 1 for row in lossy]
    assert max(map(abs, errors)) <= 0.02
    assert abs(summary["compression"]["lossy_error_pct"]) <= 0.5
    assert "<img" in (run / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_a_wheel_runs_the_demo_on_real_scenes_with_xz(source, tmp_path, reference):
    programs = new_environment(tmp_path / "env")
    subprocess.run([programs / "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, source], check=True)
    [wheel] = tmp_path.glob("*.whl")
    assert {f"{package}/py.typed" for package in PACKAGES} <= set(zipfile.ZipFile(wheel).namelist())
    built = {f"protocol/codec/kernel/{build.path.name}" for build in kernel.BUILDS}
    assert built <= set(zipfile.ZipFile(wheel).namelist())
    install(programs, wheel)
    shutil.rmtree(source)
    check_demo(programs, tmp_path / "elsewhere", "--codec", "xz", "--images", reference("imagery"))


@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_an_install_from_git_runs_the_demo(source, tmp_path):
    programs = new_environment(tmp_path / "env")
    install(programs, f"git+{source.as_uri()}")
    shutil.rmtree(source)
    assert "smec-testbed" in subprocess.check_output([programs / "smec-agent", "--version"], text=True)
    check_demo(programs, tmp_path / "elsewhere")
