import json

import pytest

from hil.testbed import Board, load_testbed
from protocol.base.errors import InputError
from tests.hosts import write_testbed
from tests.paths import ROOT

SAMPLE = ROOT / "tests/samples/testbed-v1.toml"
BOARD = {"satellite": 0, "name": "pi-a", "host": "pi-a.example"}


def test_the_samples_of_version_1_open_and_have_every_key():
    testbed = load_testbed(SAMPLE)
    assert (testbed.keys, testbed.ssh_config) == (SAMPLE.with_name("clés"), SAMPLE.with_name("ssh_config"))
    assert [board.name for board in testbed.remote] == ["pi-a"]
    boards = (*testbed.board, *load_testbed(SAMPLE.with_name("testbed-v1-meters.toml")).board)
    assert set().union(*(board.model_fields_set for board in boards)) == set(Board.model_fields)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "t.toml").write_text(SAMPLE.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    testbed = load_testbed(tmp_path / "t.toml")
    assert (testbed.board, testbed.keys.name) == (load_testbed(SAMPLE).board, "clés")


def test_the_example_goes_through_a_dry_run(smec, monkeypatch):
    monkeypatch.setenv("PATH", "")  # With no ssh to be found, its sample hosts cannot be dialled.
    done = smec("deploy", "--testbed", ROOT / "examples/four-boards.toml", "--dry-run", "--json")
    boards = json.loads(done.stdout)["boards"]
    assert [board["state"] for board in boards] == ["would deploy"] * 4
    assert "--shunt-ohms=0.1" in " ".join(boards[1]["details"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "../x"}, r"board\[0\].name: must be up to 32 ASCII letters"),
        ({"name": "Ground"}, "belongs to the station's key"),
        ({"host": "pi@pi-a.example"}, "a login goes under ssh"),
        ({"host": "pi-a.example:5555"}, "with no login or port"),
        ({"host": "a\nb"}, "must be a host name"),
        ({"ssh": "-v"}, "must be a host or USER@HOST"),
        ({"ssh": "pi@a -p 22"}, "in your SSH configuration"),
        ({"meter": "auto\n"}, "must be a meter's name"),
        ({"python": "python3\n-V"}, "must be a program's name or path"),
        ({"data_port": 5555}, "port 5555 is given twice"),
        ({"virtual": "pi4"}, "cannot be virtual"),
        ({"shunt_ohms": 0}, "greater than 0"),
        ({"satellite": True}, "must be a whole number"),
        ({"hots": "a"}, "did you mean board.host"),
    ],
)
def test_a_bad_board_is_refused_with_its_key_and_cause(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        load_testbed(write_testbed(tmp_path / "t.toml", [BOARD | change]))


@pytest.mark.parametrize("key", ["ssh", "data_host", "bind"])
def test_a_forgotten_host_does_not_make_this_machine_a_board(tmp_path, key):
    with pytest.raises(InputError, match=f"{key} needs a host"):
        load_testbed(write_testbed(tmp_path / "t.toml", [{"satellite": 0, "name": "a", key: "a.example"}]))


def test_a_newer_version_is_refused(tmp_path):
    with pytest.raises(InputError, match="version 2 is newer"):
        load_testbed(write_testbed(tmp_path / "t.toml", [], version=2))
