"""Plug-ins on real agents: how they get there, what they may not do, and what happens when they fail."""

import json
import shlex
from contextlib import closing
from functools import partial

import pytest

from ground.checking.planfile import save_plan
from hil.bench.plugins import load_plugins
from hil.bench.runner import Options, fly, open_bench, run_plan
from hil.results.folder import Writer
from hil.results.run import Run
from onboard.compute import screening
from onboard.drivers.timing.worker_process import WorkerProcess
from protocol.base import plugins
from protocol.base.errors import InputError, SmecError
from protocol.transport import zeromq
from tests.runs import scenario_file, small_plan

SMALL = {"ring.satellites": 2, "ring.destination": 1, "task.frame_widths": [10, 10], "cpu.boards": 2}
SCREENED = SMALL | {"screening.step": "mine:keep"}
KEEP_ALL = "def keep(pixels):\n    return True\n"
FAULTY = {
    "raises": ("def keep(pixels):\n    raise KeyError('no such band')\n", r"line 2, in keep.*KeyError: 'no such band'"),
    "exits": ("def keep(pixels):\n    raise SystemExit(3)\n", r"line 2, in keep.*SystemExit: 3"),
    "hangs": (
        "import time\ndef keep(pixels):\n    time.sleep(3600)\nkeep.time_limit_s = 0.5\n",
        r"had not finished after 0.5 s.*line 3, in keep\n    time.sleep\(3600\)",
    ),
    "spins": ("def keep(pixels):\n    while True: pass\nkeep.time_limit_s = 0.5\n", r"had not finished.*in keep"),
    "shape": ("def keep(pixels):\n    return pixels > 9\n", r"True or False.*an array of shape"),
    "writes": ("def keep(pixels):\n    pixels[:] = 0\n", r"line 2, in keep.*read-only"),
}


def clock_settings(ring):
    roots = [agent.board.root for agent in ring.local.values()]
    names = ("scaling_governor", "scaling_min_freq", "scaling_max_freq")
    return {path: path.read_text().strip() for root in roots for name in names for path in root.rglob(name)}


@pytest.mark.parametrize("fault", ["raises", "hangs", "shape"])
def test_a_faulty_plugin_ends_the_run_with_its_traceback_and_the_clocks_restored(fault, plugin, tmp_path):
    code, expected = FAULTY[fault]
    plugin("mine", code)
    plan, options = small_plan(SCREENED), Options(board="pi4", time_scale=4, idle_s=0)
    with open_bench(plan, options) as bench, closing(Writer(tmp_path / "run")) as writer:
        before = clock_settings(bench.ring)
        fly(bench, plan, writer, options)
        assert before
        assert clock_settings(bench.ring) == before
    run = Run(tmp_path / "run")
    assert not run.summary["complete"]
    assert not any(event.what == "redo" for event in run.events)
    with pytest.raises(SmecError, match=rf"(?s)on satellite \d.*the plug-in mine:keep .*{expected}"):
        raise SmecError(run.summary["failure"])


@pytest.mark.parametrize("fault", FAULTY)
def test_a_real_boards_worker_process_reports_a_faulty_plugin(fault, plugin):
    from hil.imagery import synthetic_scene

    code, expected = FAULTY[fault]
    plugin("mine", code).unlink()
    with (
        closing(WorkerProcess(False)) as process,
        pytest.raises(plugins.PluginError, match=f"(?s)mine:keep.*{expected}"),
    ):
        process.time(partial(screening.keeps, "mine:keep", synthetic_scene(8, 8)))


def test_a_plugin_that_loads_only_on_the_ground_is_refused_with_its_traceback(plugin, tmp_path):
    plugin("mine", "import sys\nif 'pytest' not in sys.modules:\n    import a_missing_wheel\n" + KEEP_ALL)
    with pytest.raises(SmecError, match=r"(?s)mine\.py failed.*No module named 'a_missing_wheel'"):
        run_plan(small_plan(SCREENED), tmp_path / "run", Options(time_scale=4))


def test_the_ground_and_the_agents_each_refuse_another_version_of_the_file(plugin, tmp_path):
    plugin("mine", KEEP_ALL)
    old, options = small_plan(SCREENED), Options(time_scale=4)
    with open_bench(old, options) as bench, closing(Writer(tmp_path / "run")) as writer:
        plugin("mine", KEEP_ALL + "# Edited.\n")
        with pytest.raises(SmecError, match=r"has the digest \w+ here, not \w+.*smec deploy"):
            fly(bench, small_plan(SCREENED), writer, options)
    with pytest.raises(InputError, match="has changed since the plan was made"):
        run_plan(old, tmp_path / "run", options)


def test_no_code_crosses_the_wire_and_the_repeat_command_names_the_file(plugin, tmp_path, monkeypatch):
    path = plugin("mine", KEEP_ALL + "# A-WORD-FOUND-NOWHERE-ELSE\n")
    sent, send = [], zeromq.zmq.Socket.send
    monkeypatch.setattr(
        zeromq.zmq.Socket,
        "send",
        lambda self, data, *rest, **more: sent.append(bytes(data)) or send(self, data, *rest, **more),
    )
    run = run_plan(small_plan(SCREENED), tmp_path / "run", Options(time_scale=4))
    wire, digest = b"".join(sent), plugins.read(path).digest
    assert run.summary["complete"]
    assert run.plan.plugins == {"mine:keep": digest}
    assert digest.encode() in wire
    assert b"NOWHERE" not in wire
    assert b"def keep" not in wire
    assert f"--plugin {shlex.quote(str(path))}" in run.header.command


def test_no_scenario_plan_or_run_folder_runs_the_code_that_it_names(plugin, tmp_path, smec):
    path = plugin("mine", f"open({str(tmp_path / 'ran')!r}, 'w').close()\n" + KEEP_ALL)
    plan = small_plan(SCREENED)
    save_plan(plan, tmp_path / "plan.json")
    run_plan(plan, tmp_path / "run", Options(simulate=True))
    (tmp_path / "run/mine.py").write_bytes(path.read_bytes())
    (tmp_path / "ran").unlink()
    scenario_file(tmp_path).write_text(scenario_file(tmp_path).read_text() + '\n[screening]\nstep = "mine:keep"\n')
    # `python -m hil` has the current folder, and so mine.py, on its path.
    for words in (("plan", "small.toml"), ("run", "plan.json", "--out", "again")):
        result = smec(*words, cwd=tmp_path)
        assert result.returncode == 2
        assert "--plugin mine.py" in result.stderr
    assert json.loads(smec("report", ".", "--json", cwd=tmp_path / "run").stdout)["complete"]
    assert not (tmp_path / "ran").exists()


def test_a_testbed_file_names_plugins_beside_itself(tmp_path):
    (tmp_path / "mine.py").write_text(KEEP_ALL)
    (tmp_path / "testbed.toml").write_text('plugins = ["mine.py"]\n')
    load_plugins([tmp_path / "mine.py"], tmp_path / "testbed.toml")
    assert plugins.find("screening", "mine:keep")(None)
    (tmp_path / "other").mkdir()
    (tmp_path / "other/mine.py").write_text("")
    with pytest.raises(InputError, match="would both be the module mine"):
        load_plugins([tmp_path / "other/mine.py"], tmp_path / "testbed.toml")
