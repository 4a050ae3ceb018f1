"""Logs as meters deliver them. In each, the board draws 5 W for the 19.66 s of the run, and 3 W beside it."""

import gzip
import json
from datetime import datetime, timezone

import pytest

from hil.metering.energy import account
from hil.metering.meter_log import read_meter_log
from hil.results.meter_import import describe_meter
from protocol.base.errors import InputError
from protocol.messages.hardware import Reading
from tests.paths import SAMPLES

START_S, RUN_S, RUN_J = 1773741600, 19.66, 98.3  # From 2026-03-17 10:00:00 UTC.
COUNTED = {"start": "2026-03-17T09:59:45Z", "interval_s": 1}
ELAPSED = {"start": "2026-03-17T09:59:45Z"}


def measured(path, **options):
    log = read_meter_log(path, **{"timezone": "UTC", "window": (START_S - 42, START_S + 62), **options})
    readings = [Reading(time_s=t - START_S, power_w=w) for t, w in zip(log.times_s, log.powers_w, strict=True)]
    return account(readings, describe_meter(log, "", "", 0), None, [0, RUN_S]).total_j, " ".join(log.notices)


@pytest.fixture
def measure(tmp_path):
    def measure(text, **options):
        (tmp_path / "log").write_bytes(text if isinstance(text, bytes) else text.encode())
        return measured(tmp_path / "log", **options)

    return measure


def rows(pattern, step_s=1.0, watts=None):
    """A row each step from 15 s before the run. `e` is elapsed time, `u` Unix time and `d` the date and time."""
    text = ""
    for n in range(int(41 / step_s)):
        e = n * step_s
        w, u = watts or (5.0 if 14 <= e <= 36 else 3.0), START_S - 15 + e
        d = datetime.fromtimestamp(u, timezone.utc)
        text += pattern.format(n=n, e=e, ms=int(e * 1000), u=u, d=d, w=w, mw=int(w * 1000), a=w / 5, ma=w * 200) + "\n"
    return text


@pytest.mark.parametrize(
    ("name", "options", "joules", "said"),
    [
        ("plain.csv", {}, RUN_J, ""),
        ("bench-supply.csv", {"where": ["channel=1"]}, RUN_J, ""),
        ("bench-supply.csv", {"where": ["channel=2"]}, 0.9 * RUN_S, ""),
        ("plug-history.csv", {"time": "last_changed", "power": "state:W"}, 128.48, "holds until the next row"),
        ("plug-history.csv", {"power": "state:W", "hold": False}, 101.5, ""),
        ("plug-dropout.csv", {"power": "state:W"}, RUN_J, "on line 3; counted as missing"),
        ("agx-thor.log", {}, 20 * RUN_S, ""),
        ("appended.log", COUNTED, RUN_J, "2 recordings, which begin on line 1, line 41"),
        ("appended.log", {**COUNTED, "recording": "1"}, 37.4, ""),
        ("usb-tester.txt", {}, RUN_J, "time steps back"),
        ("ina219.csv", ELAPSED, RUN_J, ""),
        ("ina219.csv", {"start": "2026-03-17"}, RUN_J, ""),
        ("ina219.csv", {}, RUN_J, "taken to begin on 2026-03-17"),
        ("powerstat.txt", COUNTED, RUN_J, "footer"),
        ("powerstat.txt", {}, RUN_J, "footer"),
        ("shunt.csv", {"start": "2026-03-17T09:59:40Z", "voltage": "5"}, RUN_J, ""),
        ("dashboard.csv", {"power": "Power:W"}, RUN_J, ""),
        ("dashboard.csv", {}, RUN_J, ""),
        ("comma-locale.csv", {**ELAPSED, "decimal": ","}, RUN_J, ""),
        ("comma-locale.csv", ELAPSED, RUN_J, ""),
        ("three-port-supply.csv", {**COUNTED, "power": "8:mW"}, RUN_J, ""),
        ("three-port-supply.csv", {**COUNTED, "current": "7:mA", "voltage": "6:mV"}, RUN_J, ""),
    ],
)
def test_a_sample_log_gives_its_energy(name, options, joules, said):
    found_j, notices = measured(SAMPLES / "meter-logs" / name, **options)
    assert found_j == pytest.approx(joules, rel=0.005)
    assert said in notices


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("bench-supply.csv", {}, r"column channel.* 2 \(about 0.9 W\).*--where channel=1"),
        ("bench-supply.csv", {"where": ["channel=3"]}, "no row passes.*holds 1, 2"),
        ("agx-thor.log", {"power": "VIN+VDD_GPU+VDD_CPU_SOC_MSS+VIN_SYS_5V0"}, "count twice"),
        ("agx-thor.log", {"power": "VIN+VDD_GPU"}, "count twice"),
        ("appended.log", {**COUNTED, "recording": "3"}, "holds 2"),
        ("three-port-supply.csv", COUNTED, "no header row.*numbers from 1 to 17"),
        ("plug-history.csv", {}, "state has no unit"),
        ("shunt.csv", {"start": "2026-03-17", "voltage": "5"}, "time of day too"),
    ],
)
def test_a_sample_log_that_is_unclear_is_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        measured(SAMPLES / "meter-logs" / name, **options)


TASMOTA = '{{"Time":"{d:%FT%T}","ENERGY":{{"TotalStartTime":"2020-01-05T12:41:22","Power":{w},"ApparentPower":9}}}}'
SKETCH = "\n".join(
    f"{{d:%T}}.040 -> {line}"
    for line in ("Bus Voltage:   5.00 V", "Shunt Voltage: 20.58 mV", "Current:  {ma} mA", "Power:  {mw}.00 mW", "")
)
EXPORTS = {
    "Joulescope statistics": ("#time,current,voltage,power,charge,energy\n" + rows("{e},{a},5,{w},0,0", 0.5), ELAPSED),
    "Joulescope waveform": ("# time,JS220-000123.i,JS220-000123.v\n" + rows("{e},{a:e},5.0", 0.01), ELAPSED),
    "Otii": (
        '"Wall-clock time (UTC)","Arc Main Current (A)","Arc Main Voltage (V)","Arc Main Energy (J)"\n'
        + rows('"{d:%F %T.%f}",{a},5.0,{n}', 0.1),
        {"timezone": "Asia/Tokyo"},
    ),
    "Otii with a console": (
        "Timestamp(S),Arc Main Current(A),Arc Main Voltage(V),Arc UART(TXT)\n" + rows('{e:.2f},{a},5,"a, b"', 0.25),
        ELAPSED,
    ),
    "PPK2": (
        "Timestamp(ms),Current(uA),D0-D7\n" + rows("{ms},{ma:.0f}000.125,00000000", 0.01),
        {**ELAPSED, "voltage": "5V"},
    ),
    "Monsoon": ("Time(ms),Main(mA),Main Voltage(V),\n" + rows("{ms},{ma},5.0,", 0.1), ELAPSED),
    "FNIRSI": (
        "\ntimestamp sample_in_packet voltage_V current_A dp_V dn_V temp_C_ema energy_Ws capacity_As\n"
        + rows("{u:.3f} 0 5.00000 {a:.5f} 0.1 0.1 25.0 {n} {n}", 0.1),
        {},
    ),
    "Keysight": (
        "Data log\nSample interval: 0.1\n\nSample,Volt avg 1,Curr avg 1\n" + rows("{n},5.0,{a:.6E}", 0.1),
        ELAPSED,
    ),
    "jtop": (
        "time,uptime,CPU1,CPU2,GPU,Power VDD_SOC,Power TOT\n"
        + rows('{d:%F %T.%f},"1 day, 0:00:{n:02}",3,OFF,0,700,{mw}'),
        {},
    ),
    "nvidia-smi": (
        "timestamp, power.draw [W], utilization.gpu [%]\n" + rows("{d:%Y/%m/%d %T}.000, {w:.2f} W, 9 %"),
        {},
    ),
    "Tasmota": (rows(TASMOTA), {}),
    "Tasmota's console": (rows("{d:%T} MQT: tele/plug/SENSOR = " + TASMOTA), {}),
    "Shelly": (rows('{{"params":{{"ts":{u},"switch:0":{{"id":0,"apower":{w},"voltage":230.1}}}}}}'), {}),
    "an INA219 sketch": (rows(SKETCH), {}),
    "names and values": (rows("t={u} U=5.00V I={a}A"), {}),
    "a shunt's drop beside the supply": ("time,Shunt (mV),Bus (V),Current (mA)\n" + rows("{u},20,5,{ma}"), {}),
    "one column": ("power_w\n" + rows("{w}"), COUNTED),
    "one column with no header": (rows("{w}"), {**COUNTED, "power": "1:W"}),
    "no header, and units in the cells": (rows("{d:%F %T} {w} W"), {}),
    "no header, and Unix time": (rows("{u},{mw}"), {"power": "2:mW"}),
    "spaces inside cells": ("Time  Power (W)\n" + rows("{d:%F %T}   {w}"), {}),
    "a heading in another language": ("Zeit;Leistung [W]\n" + rows("{d:%d.%m.%Y %T};{w:.0f},00"), {}),
    "durations": ("Time,Power (W)\n" + rows("0:00:{e:06.3f},{w}"), ELAPSED),
    "milliseconds after a colon": ("System Time,Power (W)\n" + rows("{d:%T}:250,{w}"), {}),
    "a ruled table": ("+--+\n| time | power_w |\n|-----|-----|\n" + rows("| {u} | {w} |") + "+-----+\n", {}),
    "a footer with no rule": ("time,power_w\n" + rows("{u},{w}") + "\nSamples,41\nEnergy (J),169\n", {}),
    "a footer under counted rows": ("n,power_w\n" + rows("{n},{w}") + "=====\nPeak,9.0\n", COUNTED),
    "a logger's messages": ("time,power_w\n" + rows("{u},{w}\nreconnecting in 0 s"), {}),
    "ranges that change": ("time,Power\n" + rows("{u},{w} W").replace("5.0 W", "5000 mW"), {"power": "Power:W"}),
    "a column of units": ("time,value,unit\n" + rows("{u},{w},W").replace("5.0,W", "5000,mW"), {}),
    "quantities on rows of their own": (
        "time,what,value,unit\n" + rows("{u},volts,5.1,V\n{u},watts,{w},W"),
        {"where": ["what=watts"]},
    ),
    "decimal commas in some columns": ("time,power_w,on\n" + rows("{d:%F %T},{w:.0f},00,1"), {}),
    "decimal commas in some rows": (
        "time,power_w\n" + rows("{d:%F %T},{w:.0f}").replace(",3\n", ",3,25\n"),
        {"decimal": ","},
    ),
    "a comma before milliseconds": ("time,power_w\n" + rows("{d:%F %T},250,{w}"), {}),
    "an instrument's overload": ("time,power_w\n" + rows("{u},{w}", 0.1).replace("605.0,5.0", "605.0,+9.9E+37"), {}),
    "a sentinel below zero": ("time,power_w\n" + rows("{u},{w}", 0.1).replace("605.0,5.0", "605.0,-1"), {}),
    "a meter wired backwards": ("time,power_w\n" + rows("{u},-{w}"), {"negate": True}),
    "packets that share a stamp": ("time,power_w\n" + rows("{u:.6f},{w}\n{u:.6f},{w}\n{u:.6f},{w}"), {}),
    "a clock of 32 bits": (
        "time_us,power_w\n" + "".join(f"{(2**32 + (n - 20) * 10**6) % 2**32},5\n" for n in range(41)),
        {"start": str(START_S + 5 - 2**32 / 1e6)},
    ),
    "U and I": ("t (s),U (V),I (m A)\n" + rows("{e},5.0,{ma}"), ELAPSED),
    "colours": ("time,power_w\n" + rows("\x1b[32m{u},{w}\x1b[0m"), {}),
    "other readings on rows between": ("time,power_w,temp\n" + rows("{u},{w},\n{u:.0f}.1,,40"), {}),
    "a footer that begins with numbers": ("time,power_w\n" + rows("{u},{w}") + "=====\n41 samples\n169 J,total\n", {}),
    "a rule between rows": ("time,power_w\n" + rows("{u},{w}\n-----"), {}),
    "no header, and many words": (rows("{d:%FT%TZ},pi,ON,{w},ok"), {"power": "4:W"}),
    "whole seconds that step back": (
        "time,power_w\n" + rows("{u:.0f},{w}", 0.25).replace("606,5.0\n", "606,5.0\n1773741605,5.0\n", 1),
        {},
    ),
    "a JSON array": (
        json.dumps([[json.loads(line) for line in rows(TASMOTA).splitlines()]], indent=1),
        {},
    ),
    "comments, and no header": ("# Exported: 2026-03-17\n# Source: bench\n" + rows("{u},{w},1"), {"power": "2:W"}),
    "gzip": (gzip.compress(("time,power_w\n" + rows("{u},{w}")).encode()), {}),
    "zeros after a power cut": ("time,power_w\n" + rows("{u},{w}") + "\0" * 99, {}),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_energy(measure, name):
    text, options = EXPORTS[name]
    assert measure(text, **options)[0] == pytest.approx(RUN_J, rel=1e-6)


def test_the_run_tells_the_day_from_the_month_and_times_of_day_pass_midnight(tmp_path):
    (tmp_path / "log").write_text("time,power_w\n03/04/2026 10:00:00,5\n")
    april_s = datetime(2026, 4, 3, 10, tzinfo=timezone.utc).timestamp()
    assert read_meter_log(tmp_path / "log", timezone="UTC", window=(april_s, april_s + 9)).times_s == (april_s,)
    (tmp_path / "log").write_text("time,power_w\n23:59:59,5\n00:00:00,5\n00:00:01,5\n")
    log = read_meter_log(tmp_path / "log", timezone="UTC", start="2026-04-03")
    assert [time_s - april_s - 14 * 3600 for time_s in log.times_s] == [-1, 0, 1]


@pytest.mark.parametrize(
    ("text", "message", "where"),
    [
        ("time,Ausgang,power_w\n" + rows("{u},A,{w}\n{u},B,0.9"), "column Ausgang", "Ausgang=A"),
        ("time,output,power_w\n" + rows("{u:.0f},1,{w}\n{u:.0f}.3,2,1\n{u:.0f}.6,3,0"), "column output", "output=1"),
        ("time,CH,power_w\n" + rows("{u},CH1,{w}") + rows("{u},CH2,0.9"), "column CH", "CH=ch1"),
        ("time,supply,power_w\n" + rows("{u:.0f},A,{w}\n{u:.0f}.3,A,{w}\n{u:.0f}.6,B,1"), "column supply", "supply=A"),
        ("time,entity_id,power_w\n" + rows("{u},a,{w}") + rows("{u},b,on"), "column entity_id", "entity_id=a"),
        (rows("{u},1,{w} W\n{u},2,0.9 W"), "column 2", "2=1"),
        (rows('{{"ts":{u},"src":"a","apower":{w}}}\n{{"ts":{u},"src":"b","apower":1}}'), "column src", "src=a"),
        ("time,voltage_v,power_w\n" + rows("{u},5.1,{w}\n{u},12.1,0.9"), "rounds of 2", "voltage_v<6"),
    ],
    ids=range(8),
)
def test_channels_on_rows_of_their_own_are_never_averaged(measure, text, message, where):
    with pytest.raises(InputError, match=message):
        measure(text)
    assert measure(text, where=[where])[0] == pytest.approx(RUN_J)


def test_a_column_that_says_what_one_board_is_doing_is_no_channel(measure):
    text = "time,phase,power_w\n" + rows("{u:.0f}.25,rest,4\n{u:.0f}.75,work,6")
    assert measure(text)[0] == pytest.approx(RUN_J, rel=0.005)


def test_a_broken_line_of_json_is_named(measure):
    lines = rows(TASMOTA).splitlines()
    lines[20] = lines[20][:-9]
    found_j, notices = measure("\n".join(lines))
    assert found_j == pytest.approx(RUN_J)
    assert "left out line 21" in notices


OLD = {"watts": 1.5}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time_s,power_w\n" + rows("{e},{w}", **OLD) + rows("{e},{w}"), ELAPSED),
        ("time_s,power_w\n" + rows("{e},{w}", **OLD) + rows("{e},{w}"), COUNTED),
        ("sample,power_w\n" + rows("{n},{w}", **OLD) + rows("{n},{w}"), COUNTED),
        ("time_s,power_w\n" + rows("{e},{w}", **OLD) + "Total,9\nLog 2\ntime_s,power_w\n" + rows("{e},{w}"), ELAPSED),
        ("time,power_w\n" + rows("{u},{w}", **OLD).replace("17737", "17738") + rows("{u},{w}"), {}),
    ],
    ids=range(5),
)
def test_of_appended_recordings_one_is_read_and_named(measure, text, options):
    found_j, notices = measure(text, **options)
    assert found_j == pytest.approx(RUN_J)
    assert "2 recordings, which begin on line 2, line 4" in notices


def test_a_header_that_comes_again_over_counted_rows_is_unclear(measure):
    text = "power_w\n" + rows("{w}", **OLD) + "power_w\n" + rows("{w}")
    with pytest.raises(InputError, match=r"line 43.*--recording"):
        measure(text, **COUNTED)
    assert measure(text, **COUNTED, recording="2")[0] == pytest.approx(RUN_J)
    assert measure(text, **COUNTED, recording="all")[0] == pytest.approx(1.5 * RUN_S)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,power_w\n" + rows("{u},{w}") + "time,power_mw\n" + rows("{u},{mw}"), "line 43 is a header with other"),
        ("time,power_w\n" + rows("{u},{w}", **OLD) + rows("{u},{w}"), "line 43: time goes back by 40 s.*--recording"),
        ("time,power_w\n" + rows("{u},-{w}"), "negative.*--negate"),
        ("time,power_w\n" + rows("{u},{w} V"), "line 2.*unit of this column"),
        ("time,power_mw\n" + rows("{d:%F %T},{w:.0f},000"), "3 cells.*--decimal"),
        ("time,power_w\n" + rows("{u:.5E},{w}"), "share one time"),
        ("time,Shunt (mV),Current (mA)\n" + rows("{u},20,{ma}"), "does not look like the supply's voltage"),
        (rows("{d:%m-%d-%Y %T} RAM 1/2MB SYS_IN 900/900 CORE 500/500"), "no known total"),
    ],
    ids=range(8),
)
def test_a_log_with_two_meanings_is_refused(measure, text, message):
    with pytest.raises(InputError, match=message):
        measure(text)


def test_an_unknown_modules_input_is_not_added_to_its_rails(measure):
    with pytest.raises(InputError, match="SYS_IN looks like the input"):
        measure(rows("{d:%m-%d-%Y %T} RAM 1/2MB SYS_IN 900/900 CORE 500/500"), power="SYS_IN+CORE")


def test_a_log_of_changes_is_known_by_its_pace_under_any_heading_and_its_last_value_holds(measure):
    changes = {-40: 3.0, -9: 3.1, -4: 3.0, 1: 7.0, 3: 7.1, 18: 3.0}
    text = "".join(json.dumps({"ts": START_S + t, "apower": w}) + "\n" for t, w in changes.items())
    found_j, notices = measure(text)
    assert found_j == pytest.approx(3 + 2 * 7 + 15 * 7.1 + 1.66 * 3)
    assert "--no-hold" in notices
