"""Real runs and calibrations with other codecs than the built-in one."""

import json
from pathlib import Path

import pytest

from ground.planning import make_plan
from ground.scenario import scenario_from_dict, with_values
from hil import api
from hil.calibration import judge_profile
from onboard.drivers.system.host import reported_clock_hz
from protocol.base.errors import InputError
from tests.paths import ROOT
from tests.profiles import exact_profile
from tests.runs import SMALL, saved_plan, scenario_file, small_plan, table

MODELS = Path(__file__).with_name("model_codecs.py")
SHORT = "--set", "task.frame_widths=[14, 10]"
TWO_SATELLITES = "--set", "ring.satellites=2", "--time-scale", 4

needs_clock = pytest.mark.skipif(not reported_clock_hz(), reason="this host states no clock to count cycles by")


def fly(smec, folder, *options, report=True):
    out = folder / f"run-{len(list(folder.iterdir()))}"
    return smec("run", scenario_file(folder), *SHORT, "--out", out, "--json", *options, report=report), out


def compressed(out):
    rows = [row for row in table(out, "segments") if row["mode"] != "direct"]
    assert rows
    return rows


def test_the_example_flies_under_its_own_name_and_digest(smec, tmp_path):
    options = "--plugin", ROOT / "examples/shrink.py", "--set", "compression.codec=shrink:Shrink"
    done, out = fly(smec, tmp_path, *options, *TWO_SATELLITES, report=False)
    summary = json.loads(done.stdout)
    assert (summary["complete"], summary["codec"]) == (True, "shrink:Shrink"), done.stderr
    assert len(api.load_run(out).plan.plugins["shrink:Shrink"]) == 64
    for row in compressed(out):
        assert float(row["achieved_ratio"]) == pytest.approx(float(row["planned_ratio"]), rel=0.02)
        assert float(row["psnr_db"]) > 15


@pytest.mark.parametrize(
    ("setting", "name"), [("compression.front_end=false", "zstd-raw"), ("compression.codec=ccsds121", "ccsds121")]
)
def test_a_lossless_codec_flies_and_says_that_it_missed_its_ratios(smec, tmp_path, setting, name):
    done, out = fly(smec, tmp_path, "--set", setting, *TWO_SATELLITES, report=name == "zstd-raw")
    summary, rows = json.loads(done.stdout), compressed(out)
    assert (summary["complete"], summary["codec"]) == (True, name), done.stderr
    assert summary["compression"]["segments_off_ratio"] == len(rows)
    assert {(row["mode"], row["psnr_db"]) for row in rows} == {("lossless", "")}


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Raises", ["Traceback", "model_codecs.py", "the wavelet is upside down"]),
        ("Hangs", ["had not finished after 1 s", "time.sleep(0.05)"]),
        ("Transposes", ["decodes to uint8 (3, 160, "]),
    ],
)
def test_a_failing_plugin_ends_the_run_with_its_name(smec, tmp_path, name, words):
    options = "--plugin", MODELS, "--set", f"compression.codec=model_codecs:{name}", "--set", "ring.satellites=2"
    done, _ = fly(smec, tmp_path, *options)
    assert done.returncode == 1
    assert [text for text in (f"the plug-in model_codecs:{name}", *words) if text not in done.stderr] == [], done.stderr


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"compression.codec": "gzip"}, "not 'gzip'; the other codecs are jpeg2000"),
        ({"compression.codec": "os:system"}, "os:system is not loaded"),
        ({"compression.codec": "jpeg", "camera.bands": 4}, "jpeg takes 1 or 3 bands"),
        ({"compression.codec": "jpeg", "compression.effort": 3}, "jpeg has no effort to choose"),
        ({"compression.codec": "jpeg", "compression.front_end": False}, "is for zstd and xz, not jpeg"),
        ({"compression.front_end": False, "compression.effort": 3}, "is chosen to reach each ratio"),
    ],
)
def test_a_codec_that_cannot_fly_is_refused_when_planning(values, message):
    with pytest.raises(InputError, match=message):
        small_plan(values)


def test_a_plan_opens_where_its_codec_is_not_installed(tmp_path):
    text = saved_plan(tmp_path).read_text()
    (tmp_path / "theirs.json").write_text(text.replace('"zstd"', '"their-codec"'))
    assert api.load_plan(tmp_path / "theirs.json").codec == "their-codec"


def test_a_profile_is_refused_once_its_codec_has_changed(plugin):
    plugin("tuned", MODELS.read_text())
    values = {"compression.codec": "tuned:Model"}
    scenario = with_values(scenario_from_dict(SMALL, Path()), values)
    profile = exact_profile(scenario).model_copy(update={"plugins": {"tuned:Model": "0" * 64}})
    with pytest.raises(InputError, match="tuned:Model has changed since it was calibrated"):
        make_plan(scenario, profile=profile)


# Large strips, so that the 0.1 ms of calls round the codec is a small part of each job.
LARGE = {"camera.width_px": 640, "camera.height_px": 360, "camera.gsd_m": 1.5, "cpu.max_frequency_ghz": 2.0}
LARGE |= {"isl.rate_gbps": 1.12, "downlink.rate_gbps": 0.24, "cpu.boards": 1}
LARGE_OPTIONS = [word for key, value in LARGE.items() for word in ("--set", f"{key}={value}")]


@pytest.mark.slow
@needs_clock
@pytest.mark.parametrize(("name", "time_scale", "factor"), [("Model", 20, 1), ("Model", 40, 1), ("Double", 30, 2)])
def test_a_codec_that_burns_the_models_cycles_is_found_to(smec, tmp_path, name, time_scale, factor):
    options = "--plugin", MODELS, "--set", f"compression.codec=model_codecs:{name}", "--time-scale", time_scale
    done, _ = fly(smec, tmp_path, *LARGE_OPTIONS, *options, "--set", "compression.ratio=14")
    mission = json.loads(done.stdout)["mission"]
    assert (mission["boards"], mission["cycles_over_model"]) == (1, pytest.approx(factor, rel=0.05))
    processing_j, predicted_j = (mission[key]["processing"] for key in ("energy_j", "predicted_energy_j"))
    assert processing_j == pytest.approx(factor * predicted_j, rel=0.05)


@pytest.mark.slow
@needs_clock
def test_a_calibration_finds_a_plugins_epsilon_and_plans_use_its_points(smec, tmp_path):
    scenario, profile = scenario_file(tmp_path), tmp_path / "profile.json"
    options = *SHORT, *LARGE_OPTIONS, "--plugin", MODELS, "--set", "compression.codec=model_codecs:Model"
    done = smec("calibrate", scenario, "-o", profile, "--quick", *options)
    assert done.returncode == 0, done.stderr
    [judged] = judge_profile(api.load_profile(profile))[0].compression
    fit = judged.fit.as_json()
    assert (judged.codec, fit["models"]["paper"]["epsilon"]) == ("model_codecs:Model", pytest.approx(0.1, rel=0.05))
    done = smec("plan", scenario, "--profile", profile, "-o", tmp_path / "plan.json", *options)
    assert done.returncode == 0, done.stderr
    assert api.load_plan(tmp_path / "plan.json").plugins == api.load_profile(profile).plugins != {}
