import json
import sys
from datetime import datetime, timedelta

import numpy as np
import pytest
from typer.testing import CliRunner

from ground.scenario.mission_tables import ThermalSettings
from hil.commands.fit import commands
from hil.fitting.series import Selection
from hil.fitting.thermal import ThermalModel, Trace, fit_thermal, predict_temperature
from hil.fitting.thermal_table import TraceColumns, read_trace
from protocol.base.errors import InputError
from protocol.plan.resources import Thermal

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

TRUTH = Thermal(resistance_k_per_w=8, time_constant_s=120, sink_c=-5, max_c=80)
BUPT_1 = ("stress_2core", "stress_1core", "stress_4core", "yolov3_from_eclipse")


def trace(duration_s=1200, load_w=lambda time_s: 6.0 if 60 <= time_s < 600 else 2.0, noise_k=0.3):
    """At uneven times, from a start that is not at rest."""
    chance = np.random.default_rng(0)
    times_s, temperatures_c = np.cumsum(chance.uniform(0.5, 1.5, duration_s)), [30.0]
    for time_s, step_s in zip(times_s, np.diff(times_s), strict=False):
        temperatures_c.append(TRUTH.temperature_after(temperatures_c[-1], load_w(time_s + step_s / 2), step_s))
    powers_w = np.array([load_w(time_s) for time_s in times_s]) + chance.normal(0, 0.05, duration_s)
    return Trace(times_s, powers_w, temperatures_c + chance.normal(0, noise_k, duration_s))


def test_known_parameters_are_recovered_from_noisy_readings_with_gaps():
    noisy = trace()
    noisy.power_w[::7] = noisy.temperature_c[::3] = np.nan
    fit = fit_thermal(noisy)
    assert fit.model == pytest.approx((8, 120, -5), rel=0.02)
    assert all(
        abs(found - true) < 4 * error for found, true, error in zip(fit.model, (8, 120, -5), fit.errors, strict=True)
    )
    assert fit.fitted.rms_k == pytest.approx(0.3, rel=0.1)


def without_power(whole, rows):
    whole.power_w[rows] = np.nan
    return whole


UNFIT = {
    "20 readings": lambda: trace(15),
    "too short to fix the time constant": lambda: trace(300),
    "power hardly changes": lambda: trace(load_w=lambda _: 4.0),
    "does not rise with the power": lambda: trace()._replace(temperature_c=np.full(1200, 40.0)),
    "no reading of power for": lambda: without_power(trace(), slice(300, 400)),
    "too noisy": lambda: trace(noise_k=60),
}


@pytest.mark.parametrize("words", UNFIT)
def test_a_trace_that_does_not_fix_the_model_gives_a_reason_and_no_number(words):
    fit = fit_thermal(UNFIT[words]())
    assert (fit.model, fit.as_json()["thermal"]) == (None, None)
    assert words in fit.reason


@pytest.fixture(scope="module")
def in_orbit(reference):
    tables = [
        np.genfromtxt(reference(f"orbit/pi4_orbit_{name}.csv"), delimiter=",", skip_header=1, usecols=(0, 1, 2))
        for name in BUPT_1
    ]
    return [Trace(table[:, 0], table[:, 1] * 5.1e-3, table[:, 2]) for table in tables]


def test_fitted_on_one_trace_of_bupt_1_it_predicts_the_others_within_4_k(in_orbit):
    fitted, *others = in_orbit
    model = fit_thermal(fitted).model
    assert all(predict_temperature(model, other).rms_k < 4 for other in others)
    for poorer in (model._replace(time_constant_s=0.1), ThermalModel(7, 60, 25)):  # No lag, and a Pi on the ground.
        assert all(predict_temperature(poorer, other).rms_k > 4 for other in others)


def test_a_scenarios_default_model_predicts_every_trace_of_bupt_1_within_4_k(in_orbit):
    model = ThermalModel(**ThermalSettings().model_dump(include=set(ThermalModel._fields)))
    assert all(predict_temperature(model, each).rms_k < 4 for each in in_orbit)


@pytest.mark.parametrize("seconds", [260, 400, 600])
def test_the_first_minutes_of_bupt_1_give_no_time_constant(in_orbit, seconds):
    assert [fit_thermal(Trace(*(column[:seconds] for column in each))).model for each in in_orbit] == [None] * 4


def table(folder, header="time_s,power_w,temperature_c", row=lambda s, w, c: f"{s:.2f},{w:.3f},{c:.1f}", **options):
    path = folder / "heat.csv"
    path.write_text("\n".join([header, *map(row, *trace(**options))]) + "\n")
    return path


def test_the_command_prints_a_table_that_a_scenario_takes(tmp_path):
    path = str(table(tmp_path))
    text = CliRunner().invoke(commands, ["thermal", path]).stdout
    settings = ThermalSettings(**tomllib.loads(text.split("\n\n")[1])["thermal"])
    assert (settings.resistance_k_per_w, settings.time_constant_s) == pytest.approx((8, 120), rel=0.02)
    plot = tmp_path / "heat.svg"
    done = CliRunner().invoke(commands, ["thermal", path, "--predict", path, "--plot", str(plot), "--json"])
    result = json.loads(done.stdout)
    assert (result["label"], result["thermal"]["sink_c"]) == ("measured", pytest.approx(-5, abs=0.2))
    assert result["predictions"][0]["rms_k"] < 0.4
    assert "<svg" in plot.read_text()


def test_the_command_refuses_a_short_trace(tmp_path):
    with pytest.raises(InputError, match=r"heat\.csv: .*too short"):
        CliRunner().invoke(commands, ["thermal", str(table(tmp_path, duration_s=300))], catch_exceptions=False)


def test_a_log_with_times_of_day_a_current_and_millidegrees_is_read(tmp_path):
    def row(s, w, c):
        stamp = datetime(2026, 3, 17, 23, 50) + timedelta(seconds=s)
        return f"{stamp:%H:%M:%S},{w * 200:.0f},{c * 1e3:.0f}"

    columns = TraceColumns(temperature="temp:mC", volts=5)
    read, _, _ = read_trace(table(tmp_path, "time,current_ma,temp", row), columns, Selection())
    assert fit_thermal(read).model == pytest.approx((8, 120, -5), rel=0.03)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,power_w,temp_c\n1,2,40\n0,2,40\n", "line 3, column time_s: '0' is before"),
        ("time_s,power_w,temp_c\n1,2,40\n,2,40\n", "line 3, column time_s: '' is no time"),
        ("time_s,power_w,temp_c\n1,2,313\n", "is outside -150 to 200 °C"),
        ("time_s,power_w,temp\n1,2,40\n", "column temp has no unit"),
        ("time_s,current_ma,temp_c\n1,2,40\n", "needs the supply's voltage"),
        ("board,time_s,power_w,temp_c\na,1,2,40\nb,2,2,40\n", "differ in board"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "heat.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_trace(tmp_path / "heat.csv", TraceColumns(), Selection())
