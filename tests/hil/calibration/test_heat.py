"""The calibration's own schedule and fit, on a virtual board whose clock the test turns."""

from contextlib import closing

import pytest

from ground.costs.profile import load_profile, save_profile
from hil.calibration import judge_profile
from hil.calibration.heat import by_second, schedule, with_heat
from hil.calibration.wording import describe
from onboard.drivers.meters import find_meter
from protocol.messages.hardware import Reading
from tests.paths import SAMPLES
from tests.profiles import formula_board, formula_profile
from tests.virtual_bench import Bench

STEP_S = 2.0


def calibrated(kind, folder, duration_s):
    readings = []
    with closing(Bench(kind, folder)) as bench:
        meter, thermometer = find_meter(folder), folder / "sys/class/thermal/thermal_zone0/temp"
        bench.pin(bench.spec.levels_hz[-1])
        for is_loaded, seconds in schedule(duration_s):
            for _ in range(round(seconds / STEP_S)):
                for step_s in (STEP_S - 0.1, 0.05, 0.05):  # The sensor's running mean needs short steps.
                    bench.run(step_s, bench.spec.cores if is_loaded else 0)
                power_w, temperature_c = meter.sample(lambda: 0.0)[1], int(thermometer.read_text()) / 1e3
                readings.append(Reading(time_s=bench.time_s + 0.5, power_w=power_w, temperature_c=temperature_c))
    return formula_profile(with_heat(formula_board(), by_second(readings)))


@pytest.mark.parametrize(("kind", "truth"), [("pi4-orbit", (15, 266, 10)), ("jetson-nano", (6, 185, 25))])
def test_a_virtual_boards_heating_is_recovered_and_kept(tmp_path, kind, truth):
    save_profile(calibrated(kind, tmp_path / "board", 1600), tmp_path / "profile.json")
    profile = load_profile(tmp_path / "profile.json")
    found = profile.boards[0].thermal
    assert (found.resistance_k_per_w, found.time_constant_s) == pytest.approx(truth[:2], rel=0.03)
    assert found.sink_c == pytest.approx(truth[2], abs=1)
    assert "[thermal]" in describe(judge_profile(profile)[0])


def test_a_short_heating_gives_a_reason_and_no_number(tmp_path):
    profile = calibrated("pi4", tmp_path, 240)
    (judged,) = judge_profile(profile)
    assert (profile.boards[0].thermal, judged.as_json()["heat"]["thermal"]) == (None, None)
    assert "too short to fix the time constant" in " ".join(" ".join(describe(judged)).split())


def test_a_profile_from_before_has_no_thermal_model():
    profile = load_profile(SAMPLES / "profile-v1.json")
    assert (profile.boards[0].thermal, judge_profile(profile)[0].heat) == (None, None)
