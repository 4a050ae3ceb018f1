import json
import os
import shutil
import socket
import stat
import subprocess
import sys

import pytest

from hil.deploy.bundle import SIMULATION, agent_version
from tests.runs import eventually, is_gone


def states(outcomes):
    return [outcome.partition(";")[0] for outcome in outcomes.values()]


@pytest.mark.slow
def test_a_bench_from_deployment_to_removal(hosts):
    odd = hosts.home("pi-b") / 'it\'s $(touch x) `touch x`; 100% "é"' / "python"
    odd.parent.mkdir()
    odd.symlink_to(os.path.realpath(sys.executable))
    hosts.boards["pi-b"]["python"] = f"~/{odd.parent.name}/python"

    assert states(hosts.deploy()) == ["deployed", "deployed"]
    first = {name: hosts.agent(name) for name in hosts.boards}
    assert states(hosts.deploy()) == ["unchanged", "unchanged"]
    assert {name: hosts.agent(name) for name in hosts.boards} == first
    assert hosts.deploy("status")["pi-a"] == f"running; version {agent_version()}"
    assert str(hosts.boards["pi-a"]["control_port"]) in hosts.deploy("logs", "--only", "pi-a")["pi-a"]
    assert not list(hosts.folder.rglob("x"))
    libraries = next(hosts.installed("pi-a").glob("libraries-*"))
    assert (libraries / "numpy").is_dir()
    assert not (libraries / "scipy").exists()

    old = {name: hosts.secret(name) for name in ("ground", "pi-a", "pi-b")}
    assert hosts.smec("keys").returncode == 0
    new = {name: hosts.secret(name) for name in old}
    assert not set(old.values()) & set(new.values())
    assert all(map(is_gone, first.values()))
    key = hosts.installed("pi-a") / "keys/agent.key"
    assert (key.read_text().strip(), stat.S_IMODE(key.stat().st_mode)) == (new["pi-a"], 0o600)
    doctor = hosts.smec("doctor")
    assert doctor.returncode == 0, doctor.stdout

    sent = (hosts.folder / "homes/pi-a.input").read_bytes()
    assert [name for keys in (old, new) for name in keys if keys[name].encode() in sent] == ["pi-a", "pi-a"]
    shown = [hosts.printed, *(path.read_text() for path in hosts.folder.glob("homes/*.commands"))]
    shown += [(hosts.installed(name) / "agent.log").read_text() for name in hosts.boards]
    shown += [" ".join(hosts.agent(name).cmdline()) for name in hosts.boards]
    assert not [name for keys in (old, new) for name in keys if keys[name] in "".join(shown)]

    hosts.boards["pi-a"]["meter"] = "none"
    killed = hosts.agent("pi-b")
    killed.kill()
    eventually(lambda: is_gone(killed))
    assert states(hosts.deploy("status")) == ["out of date", "not running"]
    assert states(hosts.deploy()) == ["deployed", "deployed"]
    last = [hosts.agent(name) for name in hosts.boards]
    assert states(hosts.deploy("stop", "--only", "pi-a")) == ["stopped"]
    assert [is_gone(agent) for agent in last] == [True, False]
    assert states(hosts.deploy("remove")) == ["removed", "removed"]
    assert is_gone(last[1])
    assert not list(hosts.folder.glob("homes/*/.local/share/*"))
    assert states(hosts.deploy("remove")) == ["nothing to do", "nothing to do"]
    assert states(hosts.deploy("status")) == ["not deployed", "not deployed"]


def test_each_board_fails_alone_and_with_its_cause(hosts):
    shutil.rmtree(hosts.home("pi-a"))
    with socket.create_server(("127.0.0.1", hosts.boards["pi-b"]["data_port"])):
        outcomes = hosts.deploy()
    assert "No route to host; check the board's power, cable and address until `ssh pi-a` works" in outcomes["pi-a"]
    assert "the agent ended: cannot listen on 127.0.0.1" in outcomes["pi-b"]

    replaced = json.loads(hosts.smec("keys", "--json").stdout)["boards"]
    assert [board["state"] for board in replaced] == ["failed", "keys replaced"]
    assert replaced[0]["details"][0].endswith("It trusts the old keys until smec deploy reaches it")


@pytest.mark.slow
def test_a_tree_that_a_power_cut_damaged_is_unpacked_again(hosts):
    del hosts.boards["pi-b"]
    assert states(hosts.deploy()) == ["deployed"]
    assert not [path for name in SIMULATION for path in hosts.installed("pi-a").glob(f"code-*/{name}")]
    (emptied,) = hosts.installed("pi-a").glob("libraries-*/msgpack/__init__.py")
    (zeroed,) = hosts.installed("pi-a").glob("code-*/onboard/__pycache__/agent.*.pyc")
    source, bytecode = emptied.read_bytes(), zeroed.read_bytes()
    emptied.write_bytes(b"")
    zeroed.write_bytes(bytecode[:16].ljust(len(bytecode), b"\0"))
    assert hosts.deploy("status")["pi-a"].count("is damaged") == 2
    assert hosts.deploy()["pi-a"].count("unpacked") == 2
    assert emptied.read_bytes() == source


def test_an_old_or_missing_python_gets_the_fix(hosts):
    old = hosts.folder / "python3.8"
    pretend = "import sys; sys.version_info, sys.version = (3, 8, 10), '3.8.10 (default)'"
    old.write_text(f'#!/bin/sh\nexec {sys.executable} -c "{pretend}; $4"\n')
    old.chmod(0o755)
    hosts.boards["pi-a"]["python"], hosts.boards["pi-b"]["python"] = str(old), "python9"
    outcomes = hosts.deploy()
    assert "is 3.8.10, which is too old; install Python 3.10 or later" in outcomes["pi-a"]
    assert "cannot run 'python9'; install Python 3.10 or later" in outcomes["pi-b"]
    assert not list(hosts.folder.glob("homes/*/*"))


def test_a_dry_run_shows_the_unit_and_touches_nothing(hosts):
    hosts.boards["pi-a"] |= {"install": "system", "clocks": "hardware"}
    outcomes = hosts.deploy("--dry-run")
    assert "User=smec-agent" in outcomes["pi-a"]
    assert "scaling_setspeed" in outcomes["pi-a"]
    assert "root" not in outcomes["pi-b"].replace(sys.executable, "python")
    assert not list(hosts.folder.glob("homes/*.commands"))
    assert not (hosts.folder / "keys").exists()


@pytest.mark.parametrize(
    ("args", "message"),
    [(["--only", "pi-z"], "named 'pi-z'; there are pi-a, pi-b"), (["remove", "--dry-run"], "goes with install")],
)
def test_bad_options_are_refused_before_any_login(hosts, args, message):
    done = hosts.smec("deploy", *args)
    assert (done.returncode, message in done.stderr) == (2, True)
    assert not list(hosts.folder.glob("homes/*.commands"))


@pytest.mark.slow
def test_an_installed_wheel_deploys_the_same_code_as_the_clone(hosts, source):
    site = hosts.folder / "site"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site]
    subprocess.run([*pip, source], check=True)
    start = f"import sys; sys.path.insert(0, {str(site)!r}); import hil.cli, onboard; "
    start += "assert onboard.__file__.startswith(sys.path[0]); hil.cli.main()"
    assert states(hosts.deploy(program=(sys.executable, "-c", start))) == ["deployed", "deployed"]
    assert states(hosts.deploy("status")) == ["running", "running"]
