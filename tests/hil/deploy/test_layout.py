import io
import shlex
import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil import testbed
from hil.commands.deploy import ask_passwords
from hil.deploy import bundle
from hil.deploy.fleet import Fleet
from hil.deploy.layout import lay_out, unit_text
from hil.deploy.ssh import BoardSurvey
from hil.testbed import Board
from onboard.drivers.system.permissions import TMPFILES_PATH

BOARD = Board(satellite=0, name="pi-a", host="pi-a.example")
FACTS = BoardSurvey(
    python="/usr/bin/python3",
    python_version="3.11",
    machine="aarch64",
    glibc="2.36",
    home="/home/pi",
    root="sudo",
    systemd=True,
)


def texts(board=BOARD, facts=FACTS):
    return {file.path: file.text for file in lay_out(board, facts, "SECRET", "PUBLIC").files}


@given(st.text(min_size=1))
def test_any_path_to_python_stays_one_word_and_out_of_the_unit(python):
    files = texts(facts=FACTS.model_copy(update={"python": python}))
    assert shlex.split(files["/opt/smec/pi-a/smec-agent"].partition("\n")[2])[:3] == ["exec", python, "-I"]
    unit = "/etc/systemd/system/smec-agent-pi-a.service"
    assert files[unit] == texts()[unit]


def test_the_secret_is_in_one_file_and_no_repr():
    layout = lay_out(BOARD, FACTS, "SECRET", "PUBLIC")
    assert layout.model_dump_json().count("SECRET") == 1
    assert "SECRET" not in repr(layout) + str(layout) + "".join(map(str, layout.files))


def test_a_paced_board_is_granted_nothing():
    layout = lay_out(BOARD.model_copy(update={"clocks": "paced"}), FACTS, "", "")
    assert (layout.grant, layout.account.other_groups) == ((), ())
    assert not [file for file in layout.files if "udev" in file.path or "tmpfiles" in file.path]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit_and_reads_a_percent_as_text(tmp_path):
    command = lay_out(BOARD.model_copy(update={"bind": "fe80::1%eth0"}), FACTS, "", "").command
    unit = tmp_path / "smec-agent-pi-a.service"
    unit.write_text(unit_text("pi-a", ("/bin/true", *command[1:])))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, unit.name in done.stderr) == (0, False)
    assert "--bind=fe80::1%%eth0 " in unit.read_text()


def test_every_lean_package_is_a_declared_dependency():
    assert len(bundle.lean_requirements()) == len(bundle.AGENT_LIBRARIES)


def test_wheels_for_an_older_glibc_are_accepted_and_for_a_newer_are_not():
    options = bundle.WheelTarget("3.10", "aarch64", "2.27").pip_options()
    assert {f"--platform=manylinux{tag}_aarch64" for tag in ("_2_27", "_2_17", "2014")} <= set(options)
    assert "--platform=manylinux_2_28_aarch64" not in options


def test_the_unit_binds_the_named_sensor_and_allows_the_counter_before_each_start():
    unit = "/etc/systemd/system/smec-agent-pi-a.service"
    board = BOARD.model_copy(update={"meter": "ina226:1-0041", "cycle_counter": True})
    assert "ExecStartPre=-+/opt/smec/pi-a/prepare pi-a --sensor=ina226:1-0041 --cycle-counter\n" in texts(board)[unit]
    for plain in ({}, {"meter": "ina3221"}, {"meter": "ina219", "clocks": "paced"}):
        assert "ExecStartPre" not in texts(BOARD.model_copy(update=plain))[unit]


def test_a_sensor_that_everyone_can_read_is_not_closed_to_them():
    pattern = "/sys/bus/i2c/drivers/ina3221/*/hwmon/hwmon*/samples"
    assert pattern in texts()[TMPFILES_PATH]
    assert pattern not in texts(facts=FACTS.model_copy(update={"public": (pattern,)}))[TMPFILES_PATH]


def test_each_board_is_sent_its_own_sudo_password(monkeypatch):
    boards = [BOARD.model_copy(update={"name": name}) for name in "abc"]
    boards[1] = boards[1].model_copy(update={"install": "user"})
    monkeypatch.setattr("sys.stdin", io.StringIO("first\r\nthird\n"))
    fleet = Fleet(testbed.Testbed(), boards, ask_passwords(boards, False, True))
    assert [fleet.site(board).login.sudo_password for board in boards] == ["first", None, "third"]
