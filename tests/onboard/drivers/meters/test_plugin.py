"""A meter of the user's own."""

import time
from pathlib import Path

import pytest

from hil import api
from onboard.drivers.meters import find_meter
from protocol.base import plugins
from protocol.base.errors import HardwareError
from tests.paths import ROOT
from tests.runs import small_plan

METER = """\
import time

class Meter:
    covers, interval_s, error_pct = "the whole board", 0.02, 1
    reads = 0

    def read_w(self):
        self.reads += 1
        return {}
"""


def test_the_example_reads_a_power_supply(tmp_path, monkeypatch):
    api.load_plugins(ROOT / "examples/supply_meter.py")
    monkeypatch.setattr(plugins.find("meter", "supply_meter:Battery"), "folder", tmp_path)
    (tmp_path / "voltage_now").write_text("12000000\n")
    (tmp_path / "current_now").write_text("-250000\n")
    meter = find_meter(tmp_path, "supply_meter:Battery")
    assert meter.sample(time.monotonic)[1] == 3.0
    assert (meter.info.name, meter.info.relative_error) == ("supply_meter:Battery", 0.02)


def test_a_name_that_was_not_given_imports_nothing():
    with pytest.raises(HardwareError, match='there is no meter "os:system"'):
        find_meter(Path("/nowhere"), "os:system")


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (METER.format("'3 W'"), "must return watts or None, and returned '3 W'"),
        (METER.format("float('nan')"), "returned nan"),
        (METER.format("time.sleep(5)"), r"(?s)had not finished after 0.2 s.*time.sleep\(5\)"),
        (METER.replace("covers", "other").format(1), "does not describe its meter: covers"),
    ],
    ids=["text", "nan", "hangs", "undescribed"],
)
def test_nonsense_is_never_a_reading(code, expected, plugin, tmp_path, monkeypatch):
    monkeypatch.setattr("onboard.drivers.meters.plugin.READ_LIMIT_S", 0.2)
    plugin("mine", code)
    with pytest.raises(plugins.PluginError, match=expected):
        find_meter(tmp_path, "mine:Meter").sample(time.monotonic)


def fly(folder, power_w):
    (folder / "mine.py").write_text(METER.format(power_w))
    board = '[[board]]\nsatellite = 0\nname = "a"\nvirtual = "pi4"\nmeter = "mine:Meter"\n'
    (folder / "testbed.toml").write_text(f'plugins = ["mine.py"]\n{board}')
    plan = small_plan({"ring.satellites": 1, "ring.destination": 0, "task.frame_widths": [6, 6], "cpu.boards": 4})
    return api.run(plan, folder / "run", testbed=folder / "testbed.toml", time_scale=4)


@pytest.mark.slow
def test_a_run_accounts_for_its_readings(tmp_path):
    run = fly(tmp_path, 3.5)
    (meter,) = run.summary["meters"]
    assert (meter["name"], meter["label"], meter["idle_w"]) == ("mine:Meter", "simulated", pytest.approx(3.5))
    assert run.log.boards[0].description.plugins == {"mine": plugins.read(tmp_path / "mine.py").digest}


def test_one_that_raises_ends_the_run_with_its_traceback(tmp_path):
    with pytest.raises(api.SmecError, match=r"(?s)mine:Meter failed.*ZeroDivisionError"):
        fly(tmp_path, "3.5 / (self.reads < 20)")
