"""The lean agent as an ARM board gets it: Debian's arm64 Python and the aarch64 wheels, under qemu."""

import importlib.metadata
import json
import shlex
import shutil
import subprocess
import sys
from contextlib import closing

import pytest

from hil.deploy import bundle
from hil.imagery import read_image, synthetic_scene, write_image
from tests.hosts import SCENARIO_IMAGES, Hosts, write_scenario
from tests.paths import ROOT
from tests.protocol.codec import exchange
from tests.runs import table

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

QEMU = "qemu-aarch64-static"
APT_CONF = """
#clear APT::Architectures;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
APT::Architecture "arm64";
APT::Architectures { "arm64"; };
Dir::State "FOLDER";
Dir::State::status "FOLDER/status";
Dir::Cache "FOLDER";
"""


@pytest.fixture(scope="module")
def arm_python(tmp_path_factory):
    """apt keeps its own lists and packages in a scratch folder here, so the machine's stay as they are."""
    if missing := [tool for tool in (QEMU, "apt-get") if not shutil.which(tool)]:
        pytest.skip(f"{missing[0]} not installed; this needs Debian with qemu-user-static")
    folder = tmp_path_factory.mktemp("arm64")
    for name in ("lists/partial", "archives/partial"):
        (folder / name).mkdir(parents=True)
    (folder / "status").touch()
    (folder / "apt.conf").write_text(APT_CONF.replace("FOLDER", str(folder)))
    apt = ["apt-get", "-qq", "--config-file", folder / "apt.conf"]
    subprocess.run([*apt, "update"], check=True)
    subprocess.run([*apt, "install", "--download-only", "--no-install-recommends", "python3", "libstdc++6"], check=True)
    root = folder / "root"
    for package in folder.glob("archives/*.deb"):
        subprocess.run(["dpkg-deb", "--extract", package, root], check=True)
    if not (root / "lib").exists():
        (root / "lib").symlink_to("usr/lib")
    wrapper = root / "usr/bin/emulated-python"  # Python takes this for its own path, and finds its library from it.
    command = shlex.join(map(str, [shutil.which(QEMU), "-L", root, "-0", wrapper, root / "usr/bin/python3"]))
    wrapper.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    wrapper.chmod(0o755)
    return wrapper


def test_an_arm_agent_compresses_and_relays_among_this_machines_agents(tmp_path, arm_python):
    scene = synthetic_scene(270, 480)
    write_image(tmp_path / "scene.png", scene)
    write_scenario(tmp_path / "scenario.toml", satellites=4)
    with closing(Hosts(tmp_path, ["arm"], tmp_path / "wheels")) as hosts:
        hosts.boards["arm"] |= {"satellite": 1, "python": arm_python}
        hosts.settings["plugins"] = [ROOT / "examples/shrink.py"]
        assert hosts.deploy()["arm"].partition(";")[0] == "deployed", hosts.printed
        checks = json.loads(hosts.smec("doctor", "--json").stdout)["checks"]
        assert not [check for check in checks if check["status"] == "failed"]
        assert "aarch64" in next(check["text"] for check in checks if check["check"] == "version")
        options = ["--testbed", "testbed.toml", "--images", "scene.png", "--keep-images", "--time-scale", 100]
        done = hosts.smec("run", "scenario.toml", "--out", "run", *options, "--json")
        own_codec = "--set", "compression.codec=shrink:Shrink", "--time-scale", 20
        shrunk = hosts.smec("run", "scenario.toml", "--out", "shrunk", "--testbed", "testbed.toml", *own_codec)
        assert shrunk.returncode == 0, shrunk.stderr
        assert {row["mode"] for row in table(tmp_path / "shrunk", "segments", satellite="1")} == {"plug-in"}
        trees = [*hosts.installed("arm").glob("code-*"), *hosts.installed("arm").glob("libraries-*")]
        assert exchange.check(arm_python, "", trees).startswith("neon ")
        assert exchange.check(arm_python, "numpy", trees) == "numpy"
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["images_delivered"] == SCENARIO_IMAGES
    by_arm = table(tmp_path / "run", "segments", satellite="1")
    assert sum(int(row["raw_bytes"]) for row in by_arm) > 2 * scene.nbytes
    assert all(int(row["sent_bytes"]) < int(row["raw_bytes"]) / 3 for row in by_arm)
    images = [read_image(path)[0] for path in sorted(tmp_path.glob("run/images/*"))]
    assert len(images) == SCENARIO_IMAGES
    assert all(((image.astype(float) - scene) ** 2).mean() < 255**2 / 10**2.5 for image in images)  # Above 25 dB.


@pytest.mark.parametrize(
    ("system", "python_version", "glibc"),
    [
        ("JetPack 6", "3.10", "2.35"),
        ("Raspberry Pi OS 13", "3.13", "2.41"),
        ("JetPack 4 and a new Python", "3.10", "2.27"),
    ],
)
def test_the_agents_dependencies_resolve_for(tmp_path, system, python_version, glibc):
    assert len(bundle.wheels(bundle.WheelTarget(python_version, "aarch64", glibc), tmp_path)) >= len(
        bundle.AGENT_LIBRARIES
    )
    assert not list(tmp_path.glob("*x86_64*"))


def test_the_whole_projects_dependencies_resolve_for_python_3_10(tmp_path):
    target = bundle.WheelTarget("3.10", "x86_64", "2.35")
    needed = [line for line in importlib.metadata.requires(bundle.DISTRIBUTION) if "extra ==" not in line]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--dry-run", "--target", tmp_path, *target.pip_options()]
    done = subprocess.run([*pip, *needed], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
