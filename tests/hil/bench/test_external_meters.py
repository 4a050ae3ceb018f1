"""Meters on the bench, with real agents on virtual Pi 4s that have no sensor."""

import json
import sys
from pathlib import Path

import pytest

from ground.checking.planfile import load_plan
from ground.costs.profile import load_profile
from ground.scenario import load_scenario
from ground.station.station import Station
from hil.bench.runner import Options, run_plan
from hil.calibration import judge_profile
from hil.calibration.recipe import BRIEF
from hil.calibration.runner import calibrate
from hil.calibration.tables import LEAST_OCCUPANCY
from hil.doctor import examine
from hil.output.observer import Observer
from hil.results.meters import idle_after
from hil.results.run import Run
from hil.testbed import load_testbed
from hil.virtual.specs import spec
from protocol.base.errors import InputError
from tests.paths import ROOT, SAMPLES
from tests.runs import scenario_file, small_plan

USB_METER = {
    "command": [sys.executable, "-m", "hil.virtual.usb_meter", "--lag", "0.3", "--interval", "0.025"],
    "folder": str(ROOT),
}
SUPPLY = {"visa": "TCPIP0::127.0.0.1::inst0::INSTR", "visa_library": f"{SAMPLES / 'bench-supply.yaml'}@sim"}
PLAN = {"ring.satellites": 2, "task.frame_widths": [4, 4], "cpu.boards": 1}


class Notices(Observer):
    def __init__(self):
        self.by_code = {}

    def notice(self, notice):
        self.by_code[notice.code] = notice.fields


def write_testbed(folder, *meters, board='virtual = "pi4"\nmeter = "none"'):
    tables = (", ".join(f"{key} = {json.dumps(value)}" for key, value in meter.items()) for meter in meters)
    boards = (f'satellite = {n}\nname = "pi-{n}"\n{board}\nexternal_meter = {{ {t} }}' for n, t in enumerate(tables))
    (folder / "testbed.toml").write_text("".join(f"[[board]]\n{each}\n" for each in boards))
    return folder / "testbed.toml"


def python(text):
    return {"command": [sys.executable, "-c", f"import sys, time\n{text}"], "lag_s": 0}


def fly(folder, testbed, values=PLAN):
    notices = Notices()
    return run_plan(small_plan(values), folder / "run", Options(testbed, time_scale=10), notices), notices.by_code


def test_a_run_has_each_boards_external_meter_in_place_of_its_sensor_and_idles_on_both_sides(tmp_path):
    steady = python("while True: print(6.5); time.sleep(0.05)") | {"covers": "the whole board", "error_pct": 1}
    run, notices = fly(tmp_path, write_testbed(tmp_path, steady, SUPPLY | {"lag_s": 0.1}, board='virtual = "pi4"'))
    assert [host.account.total_j / run.log.end_s for host in run.meters] == pytest.approx([6.5, 3.75])
    assert [host.account.above_idle_j for host in run.meters] == pytest.approx([0, 0], abs=1e-9)
    first = run.meters[0]
    assert (first.meter.label, first.meter.covers, first.meter.relative_error) == ("simulated", "the whole board", 0.01)
    assert "meter-stopped" not in notices
    for host in run.meters:
        start_s, end_s = idle_after(run.log, host.meter, host.readings)
        assert run.log.end_s < start_s < end_s - 1


def test_a_boards_own_sensor_reads_idle_power_after_the_run_too(tmp_path):
    run = run_plan(small_plan(PLAN), tmp_path / "run", Options(board="pi4", time_scale=10, idle_s=1.5))
    assert len(run.meters) == 2
    for host in run.meters:
        start_s, end_s = idle_after(run.log, host.meter, host.readings)
        after_w = [each.power_w for each in host.readings if start_s <= each.time_s <= end_s and each.power_w]
        assert end_s - start_s > 0.75
        assert sum(after_w) / len(after_w) == pytest.approx(host.account.idle_w, rel=0.03)


def test_an_interrupt_while_the_ring_idles_after_the_run_leaves_the_run_complete(tmp_path, monkeypatch):
    pass_time, idled = Station._pass_time, []

    def interrupt_the_second_idle(station, seconds):
        idled.extend([seconds] if seconds == 7 else [])
        if len(idled) == 2:
            raise KeyboardInterrupt
        pass_time(station, seconds)

    monkeypatch.setattr(Station, "_pass_time", interrupt_the_second_idle)
    with pytest.raises(KeyboardInterrupt):
        run_plan(small_plan(), tmp_path / "run", Options(simulate=True, idle_s=7))
    assert Run(tmp_path / "run").summary["complete"]


def test_a_meter_that_dies_or_stalls_gives_missing_readings_and_a_warning(tmp_path):
    first = "for _ in range(6): print(5); time.sleep(0.05)\n"
    testbed = write_testbed(tmp_path, python(first + "sys.exit('unplugged')"), python(first + "time.sleep(200)"))
    notices = []
    observer = Observer()
    observer.notice = notices.append
    run = run_plan(small_plan(PLAN), tmp_path / "run", Options(testbed, time_scale=10), observer)
    stopped = {notice.fields["board"]: notice.fields for notice in notices if notice.code == "meter-stopped"}
    assert (stopped["pi-0"]["has_ended"], stopped["pi-1"]["has_ended"]) == (True, False)
    assert "unplugged" in stopped["pi-0"]["cause"]
    assert run.summary["complete"]
    assert [(host.account.total_j, host.account.flag_codes[0]) for host in run.meters] == [(None, "no_total")] * 2
    assert run.summary["energy_j"]["processing"] is None
    assert [each["code"] for each in run.summary["warning_codes"]].count("meter") >= 2


def test_only_a_testbed_file_that_the_user_gives_runs_a_command(tmp_path, smec):
    meter = python("open('ran', 'w')\nwhile True: print(5); time.sleep(0.05)")
    testbed = write_testbed(tmp_path, meter, board='clocks = "paced"')
    run, _ = fly(tmp_path, testbed, PLAN | {"cpu.boards": 200})  # One paced board would hold its jobs for a minute.
    assert run.meters[0].meter.label == "measured"
    (tmp_path / "ran").unlink()
    assert not any("'ran'" in path.read_text() for path in run.folder.glob("*.json*"))

    assert smec("report", run.folder, cwd=tmp_path).returncode == 0
    load_testbed(testbed)
    scenario = scenario_file(tmp_path)
    scenario.write_text(f"{scenario.read_text()}\n{testbed.read_text()}")
    with pytest.raises(InputError, match="board"):
        load_scenario(scenario)
    plan = json.loads((run.folder / "plan.json").read_text()) | {"external_meter": meter}
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    with pytest.raises(InputError, match="external_meter"):
        load_plan(tmp_path / "plan.json")
    assert not list(tmp_path.rglob("ran"))
    assert not Path("ran").exists()


@pytest.mark.idle
def test_doctor_gives_a_meters_lag_and_tells_one_that_is_dead_or_on_another_board(tmp_path):
    elsewhere = {"command": python("while True: print(3); time.sleep(0.05)")["command"]}
    testbed = load_testbed(write_testbed(tmp_path, USB_METER, elsewhere, {"command": ["./absent"]}))
    findings = [finding for finding in examine(testbed, 3) if finding.check == "external meter"]
    assert [finding.status for finding in findings] == ["ok", "warning", "failed"]
    assert "no program ./absent" in findings[2].text


@pytest.mark.slow
def test_a_command_meter_gives_a_power_verdict_on_a_pi_4_without_a_sensor(tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(
        "task.frame_widths = [2]\nring.satellites = 1\ncamera = { width_px = 1024, height_px = 512 }\ncpu.cores = 1"
    )
    depth = BRIEF.model_copy(update={"tiles": 2, "strips": 2, "thin_strips": 2, "ratios": 2, "blocks": 1, "levels": 6})
    testbed, notices = load_testbed(write_testbed(tmp_path, USB_METER)), Notices()
    calibrate(load_scenario(scenario), tmp_path / "profile.json", testbed, depth=depth, observer=notices)

    profile = load_profile(tmp_path / "profile.json")
    [board], [judged] = profile.boards, judge_profile(profile)
    assert board.info.meter.lag_s == notices.by_code["meter-lag"]["lag_s"] == pytest.approx(0.3, abs=0.15)
    assert board.power_label == "simulated"
    idle = [level for level in board.levels if not level.busy_cores]
    assert [level.power_w for level in idle] == pytest.approx(
        [spec("pi4").power_w(level.frequency_hz, 0) for level in idle], rel=0.03
    )
    assert "usb_meter" not in (tmp_path / "profile.json").read_text()
    loaded = [level for level in board.levels if level.busy_cores == judged.main_power.busy_cores]
    if (occupancy := min(level.occupancy for level in loaded)) < LEAST_OCCUPANCY:
        pytest.skip(f"this host is so loaded that the virtual cores were busy for only {occupancy:.0%} of the time")
    assert judged.main_power.fit.verdict.outcome != "not assessed"
