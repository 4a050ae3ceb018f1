"""Missions of hours on real agent processes."""

import threading
from contextlib import suppress
from functools import partial

import psutil
import pytest

from hil import api
from hil.bench import runner
from hil.output.console.progress import ConsoleObserver
from protocol.messages.control import Conditions
from tests.missions import small_mission
from tests.paths import ROOT
from tests.runs import table

CARELESS = {"power.aim": "energy", "power.keep_floor": False}


def eclipse(values=None):
    return api.make_plan(api.load_scenario(ROOT / "examples/eclipse.toml", values))


@pytest.mark.slow
def test_a_plan_that_ignores_the_battery_breaks_its_floor_and_the_mission_plan_keeps_it(tmp_path):
    careless, careful = (
        api.run(plan, tmp_path / name, time_scale=1).summary
        for name, plan in (("careless", eclipse(CARELESS)), ("careful", eclipse()))
    )
    assert [each["satellite"] for each in careless["timeline"]["satellites"] if not each["floor_kept"]] == [3]
    assert careful["timeline"]["floor_kept"]
    assert careful["complete"]
    assert careful["images_delivered"] == 72
    assert careful["tasks"][0]["deadline_met"]


@pytest.mark.slow
def test_a_bench_skips_an_hour_with_two_sources_and_a_relay_that_dies_with_strips_in_its_store(tmp_path, capsys):
    options = {"time_scale": 1, "faults": ["kill:1@100s"], "observer": ConsoleObserver()}
    run = api.run(small_mission().model_copy(update={"boards": 1.0}), tmp_path, **options)
    assert run.summary["complete"]
    assert run.summary["timeline"]["bench_s"] < 120
    assert all(3000 < task["delivered_s"] < 3060 for task in run.summary["tasks"])
    assert {row["satellite"] for row in table(tmp_path, "segments")} >= {"0", "2", "3"}
    assert "mission   100." in capsys.readouterr().err


@pytest.mark.slow
def test_strips_that_are_stored_on_disk_come_down_intact(tmp_path, monkeypatch):
    """With the smallest queues, nearly all that a relay stores is spilled to nameless files beside its tiles."""
    spill_files, stop = set(), threading.Event()

    def watch():
        while not stop.wait(0.2):
            for agent in psutil.Process().children():
                with suppress(psutil.Error):
                    spill_files.update(each.path for each in agent.memory_maps() if "/tiles/" in each.path)

    monkeypatch.setattr(runner, "Conditions", partial(Conditions, queue_bytes=1024))
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        summary = api.run(small_mission().model_copy(update={"boards": 1.0}), tmp_path, time_scale=1).summary
    finally:
        stop.set()
        watcher.join()
    assert spill_files
    assert summary["complete"]


@pytest.mark.slow
def test_a_virtual_boards_meter_drains_its_battery(tmp_path):
    """The plan, from the paper's models, knows no idle power. A Pi 4 draws watts of it, which an hour shows."""
    plan = small_mission().model_copy(update={"boards": 1.0})
    timeline = api.run(plan, tmp_path, board="pi4", time_scale=1, window=(0, 1300)).summary["timeline"]
    unmetered_wh = 8 - 4 * 1300 / 3600  # Satellite 2 is in the shadow throughout.
    assert 0.5 < unmetered_wh - timeline["satellites"][2]["lowest_charge_wh"] < 1.5
