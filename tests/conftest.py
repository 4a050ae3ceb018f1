import gc
import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from protocol.base.priority import collect_garbage_seldom
from tests.paths import ROOT
from tests.warm_smec import WarmSmec

collect_garbage_seldom()
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """reference("imagery") is that path under the reference data, which must then exist."""
    root = os.environ.get("SMEC_REFERENCE_DATA")
    if not root:
        pytest.skip("SMEC_REFERENCE_DATA does not name the folder of reference data")

    def find(name):
        path = Path(root).resolve() / name
        assert path.exists(), f"{path} is missing from the reference data"
        return path

    return find


@pytest.fixture(scope="session")
def smec():
    """Runs the real command in a process of its own."""
    with closing(WarmSmec()) as run:
        yield run


@pytest.fixture
def source(tmp_path):
    """A repository that copies the work tree. Build from it: a build replaces the kernels that other tests use."""
    listed = subprocess.check_output(["git", "ls-files", "-coz", "--exclude-standard"], cwd=ROOT, text=True)
    for name in filter(lambda name: (ROOT / name).is_file(), listed.split("\0")):
        (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / "source" / name)
    for words in ("init -q", "add -A", "-c user.name=test -c user.email=test@invalid commit -qm source"):
        subprocess.run(["git", *words.split()], cwd=tmp_path / "source", check=True)
    return tmp_path / "source"


@pytest.fixture
def no_report(monkeypatch):
    """For tests that read only a run's numbers, since its report takes two seconds to draw."""
    monkeypatch.setattr("hil.report.publish.write_run_report", lambda run: None)


def pytest_collection_finish():
    """By now every library is loaded, and the collector need not walk through them all at each pass."""
    gc.freeze()


@pytest.fixture(autouse=True)
def no_plugin_outlives_its_test(monkeypatch):
    from protocol.base import plugins

    offered = {}
    monkeypatch.setattr(plugins, "_offered", offered)
    yield
    for name in offered:
        sys.modules.pop(name, None)


@pytest.fixture
def plugin(tmp_path):
    """plugin("mine", code) writes mine.py, and loads it as --plugin does."""
    from hil.bench.plugins import load_plugins

    def load(name, code):
        path = tmp_path / f"{name}.py"
        path.write_text(code)
        load_plugins([path])
        return path

    return load
