import os
import signal
import subprocess
import sys

import pytest

from hil import api
from hil.bench.signals import signals_interrupt
from hil.results.folder import Writer
from tests.runs import await_delivery, eventually, saved_plan, small_plan, start_smec, summary


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_a_deferred_signal_cannot_be_swallowed():
    reached = []

    def serialise():
        with signals_interrupt() as interrupts:
            interrupts.defer()
            try:
                signal.raise_signal(signal.SIGINT)
            except BaseException:
                reached.append("swallowed")
            reached.append("end")

    with pytest.raises(KeyboardInterrupt):
        serialise()
    assert reached == ["end"]


def test_a_second_signal_is_raised_at_once():
    with signals_interrupt() as interrupts:
        interrupts.defer()
        signal.raise_signal(signal.SIGTERM)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


class SignalAt(api.Observer, api.FlightObserver):
    def __init__(self, kind, count):
        self.kind, self.left = kind, count

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def flight(self, plan, expected_end_s):
        return self

    def record(self, entry):
        self.left -= entry.kind == self.kind
        if entry.kind == self.kind and self.left == 0:
            signal.raise_signal(signal.SIGINT)


def test_an_interrupted_run_writes_its_folder_and_then_raises(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        api.run(small_plan(), tmp_path, time_scale=10, observer=SignalAt("delivered", 1))
    assert (summary(tmp_path)["complete"], summary(tmp_path)["partial"]) == (False, False)
    assert (tmp_path / "report.html").is_file()


@pytest.mark.usefixtures("no_report")
def test_a_signal_just_after_the_last_image_loses_no_energy(tmp_path):
    plan = small_plan(strategy="direct", values={"task.frame_widths": [2, 2]})
    with pytest.raises(KeyboardInterrupt):
        api.run(plan, tmp_path, time_scale=2, observer=SignalAt("delivered", plan.images))
    assert summary(tmp_path)["complete"]
    assert summary(tmp_path)["energy_j"]["total"] == pytest.approx(plan.energy_j.total)


def test_ctrl_c_at_a_terminal_leaves_the_agents_to_give_their_counters(tmp_path):
    process = start_smec(
        *("run", saved_plan(tmp_path), "--out", tmp_path / "run", "--time-scale", 20),
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    await_delivery(process, tmp_path / "run")
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 1
    assert summary(tmp_path / "run")["energy_j"]["gather"] > 0


@pytest.mark.usefixtures("no_report")
def test_the_folder_of_a_run_that_was_killed_before_it_started_can_be_used_again(tmp_path):
    program = (
        "import sys; from pathlib import Path; from hil.results.folder import Writer; w = Writer(Path(sys.argv[1]))"
    )
    command = [sys.executable, "-c", f"{program}; print(flush=True); input()", tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as starting:
        eventually(starting.stdout.readline)
        with pytest.raises(api.InputError, match="already holds a run"):
            Writer(tmp_path)
        starting.kill()
    assert api.run(small_plan(), tmp_path, simulate=True).summary["complete"]
    with pytest.raises(api.InputError, match="already holds a run"):
        Writer(tmp_path)
