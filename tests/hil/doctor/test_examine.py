"""Real agents on loopback stand for boards that were started by hand."""

import json

import pytest

from ground.station.uplink import Uplink
from hil import testbed as testbeds
from hil.bench.local import LocalAgent, stop_all
from hil.deploy.keys import add_missing_keys, replace_keys
from hil.doctor import contact, examine
from protocol.messages.control import Reserve
from protocol.transport.keys import KeyPair
from tests.hosts import free_ports, write_testbed

NAMES = ("pi-a", "pi-b", "pi-c")


@pytest.fixture
def boards(tmp_path):
    keys = testbeds.Testbed(keys=tmp_path / "keys")
    add_missing_keys(keys, NAMES)
    ground = KeyPair.load(keys.secret_path("ground")).public
    agents = [LocalAgent(name, tmp_path / name, ground, keys=KeyPair.load(keys.secret_path(name))) for name in NAMES]
    try:
        for agent in agents:
            agent.spawn()
        yield [
            {"satellite": n, "name": end.name, "host": end.host, "clocks": "paced"}
            | {"control_port": end.control_port, "data_port": end.data_port}
            for n, end in enumerate(agent.await_ready() for agent in agents)
        ]
    finally:
        stop_all(agents)


@pytest.fixture
def load(tmp_path):
    return lambda boards: testbeds.load_testbed(write_testbed(tmp_path / "testbed.toml", boards))


def with_status(findings, status):
    return {(finding.subject, finding.check): finding for finding in findings if finding.status == status}


def test_a_sound_bench_passes_with_its_links_to_local_agents(smec, tmp_path, boards):
    write_testbed(tmp_path / "testbed.toml", boards[:2])
    (tmp_path / "scenario.toml").write_text("task.frame_widths = [1]\nring.satellites = 4\ndownlink.rate_gbps = 2")
    done = smec("doctor", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    checks = json.loads(done.stdout)["checks"]
    assert [check["subject"] for check in checks if check["check"] == "throughput"] == [
        "link 0-1 (pi-a, pi-b)",
        "link 1-2 (pi-b, this machine)",
        "link 3-0 (this machine, pi-a)",
    ]
    own = {check["check"] for check in checks if check["subject"] == "satellite 1 (pi-b)"}
    assert own == {"network", "keys", "version", "clock offset", "free space", "control", "meter", "downlink"}


def test_every_fault_is_named_in_one_pass(boards, load, monkeypatch):
    monkeypatch.setattr("hil.doctor.boards.agent_version", lambda: "99.0+abc")
    ports = iter(free_ports(4))
    boards[1] |= {"control_port": next(ports), "data_port": next(ports)}
    boards[2]["clocks"] = "hardware"
    boards.append(
        {"satellite": 3, "name": "new", "host": "127.0.0.1", "control_port": next(ports), "data_port": next(ports)}
    )
    bench = load(boards)
    replace_keys(bench, ["pi-a"])
    findings = list(examine(bench, 4))
    failed = with_status(findings, "failed")
    assert list(failed) == [
        ("satellite 0 (pi-a)", "keys"),
        ("satellite 1 (pi-b)", "network"),
        ("satellite 3 (new)", "keys"),
        ("satellite 2 (pi-c)", "version"),
        ("satellite 2 (pi-c)", "settings"),
    ]
    assert all("smec deploy" in finding.fix for finding in failed.values())
    assert len(with_status(findings, "skipped")) == 4


def test_a_link_that_is_blocked_one_way_is_named_with_the_port_to_open(boards, load):
    boards[1]["data_host"] = "127.0.0.2"  # Its agent listens on 127.0.0.1 only.
    (finding,) = with_status(examine(load(boards[:2]), 2), "failed").values()
    assert finding.subject == "link 0-1 (pi-a, pi-b)"
    assert finding.text.startswith("no traffic gets through from pi-a to pi-b, ")
    assert finding.text.endswith("Mb/s measured from pi-b to pi-a")
    assert finding.fix.endswith(f"pi-a must reach 127.0.0.2 on TCP port {boards[1]['data_port']}")


def test_a_run_in_progress_is_left_alone(boards, load, request):
    bench = load(boards[:1])
    other = Uplink(bench.ground_keys(), [bench.endpoint(bench.board[0])])
    request.addfinalizer(other.close)
    other.greet(15)
    other.ask({0: Reserve(cores=1, top_hz=1e9)})
    (finding,) = with_status(examine(bench, 1), "failed").values()
    assert "busy with run" in finding.text
    other.greet(15)
    assert other.contacts[0].status.state == "measuring"


def test_a_name_is_looked_up_as_in_a_run(boards, load, monkeypatch):
    def look_up(name):
        if name != "known.example":
            raise OSError("no such name")
        return "127.0.0.1"

    monkeypatch.setattr(contact, "look_up", look_up)
    known, unknown = load([boards[0] | {"host": "known.example"}, boards[1] | {"host": "unknown.example"}]).board
    assert contact._obstacle(known, "deploy") is None
    assert contact._obstacle(unknown, "deploy")[0] == "the name unknown.example has no address"
