"""Whole runs, on real agents and real sockets."""

import json
import re

import numpy as np
import psutil
import pytest

from ground.planning import STRATEGIES, make_plan
from ground.scenario import with_values
from hil.bench.runner import Options, fly, open_bench, run_plan
from hil.imagery import read_image, suffix_for, synthetic_scene, write_image
from hil.results.folder import Writer
from hil.results.run import Run
from hil.studies import demo
from protocol.codec import psnr_db
from tests.runs import saved_plan, scenario_file, small_plan, start_smec, summary, table


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


def write_scenes(folder, camera, count=3):
    folder.mkdir()
    shape = (camera.height_px, camera.width_px, camera.bands, camera.bits_per_sample)
    scenes = [synthetic_scene(*shape, seed=50 + n) for n in range(count)]
    for n, scene in enumerate(scenes):
        write_image(folder / f"{n}{suffix_for(camera)}", scene)
    return scenes


@pytest.mark.parametrize(
    "values",
    [
        {"compression.codec": "zstd"},
        {"compression.codec": "xz"},
        {"camera.bits_per_sample": 11, "camera.bands": 5, "task.frame_widths": [10, 1, 12]},
    ],
    ids=["zstd", "xz", "11-bit"],
)
def test_delivered_pixels_are_the_captured_ones_at_the_reported_error(tmp_path, values):
    plan = small_plan(values)
    scenes = write_scenes(tmp_path / "scenes", plan.camera)
    run = run_plan(plan, tmp_path / "run", Options(images=tmp_path / "scenes", time_scale=4, keep_images=True))
    assert run.summary["complete"]
    assert len(run.summary["compression"]["satellites"]) > 1
    assert abs(run.summary["compression"]["lossy_error_pct"]) < 0.5
    files = sorted((tmp_path / "run/images").iterdir())
    names = [(k, image) for k, frame in enumerate(plan.frames) for image in range(frame.width)]
    assert [file.stem for file in files] == [f"frame{k:04d}_{image:03d}" for k, image in names]
    images = {name: (scenes[n % len(scenes)], read_image(files[n])[0]) for n, name in enumerate(names)}
    for row in run.segments:
        captured, decoded = (
            pixels[row.first_row : row.first_row + row.rows] for pixels in images[row.frame, row.image]
        )
        assert psnr_db(captured, decoded, plan.camera.bits_per_sample) == pytest.approx(row.psnr_db)
        assert row.psnr_db is None or row.psnr_db > 15
    error = np.mean([np.mean((a.astype(float) - b) ** 2) for a, b in images.values()])
    peak = 2**plan.camera.bits_per_sample - 1
    assert run.summary["psnr_db"]["overall"] == pytest.approx(10 * np.log10(peak**2 / error))
    assert sum(row.raw_bytes for row in run.segments) * 8 == plan.images * plan.camera.image_bits


@pytest.mark.parametrize(
    "values",
    [
        {"ring.satellites": 1, "ring.destination": 0, "task.frame_widths": [10, 8]},
        {"ring.satellites": 2, "task.frame_widths": [0, 20, 0]},
        {"ring.satellites": 3, "ring.source": 2, "ring.destination": 2},
        {"ring.satellites": 2, "task.frame_widths": [0, 0]},
        {"link.0-1.down": True, "task.frame_widths": [12, 12]},
    ],
    ids=["one", "two-with-empty-frames", "source-is-destination", "no-images", "link-down"],
)
def test_small_and_odd_rings_deliver_everything(tmp_path, values):
    plan = small_plan(values)
    run = run_plan(plan, tmp_path / "run", Options(time_scale=3))
    run.save()
    assert run.summary["complete"]
    assert run.summary["images_delivered"] == run.summary["images_captured"] == plan.images
    assert [row.latency_s is None for row in run.frames] == [frame.width == 0 for frame in plan.frames]


def test_every_strategy_flies_and_its_links_carry_what_it_planned(tmp_path):
    values, options = {"task.frame_widths": [3, 3, 2], "compression.max_ratio": 6}, Options(time_scale=2)
    with open_bench(small_plan(values), options) as bench:
        for strategy in STRATEGIES:
            for per_frame in (False, True):
                plan, writer = small_plan(values, strategy, per_frame), Writer(tmp_path / f"{strategy}-{per_frame}")
                fly(bench, plan, writer, options)
                writer.close()
                run = Run(writer.folder)
                assert run.summary["complete"], strategy
                assert run.summary["predicted_energy_j"] == pytest.approx(plan.energy_j.model_dump())
                observed_j, planned_j = run.summary["energy_j"], plan.energy_j
                links_j = observed_j["scatter"] + observed_j["gather"]
                assert links_j <= 1.03 * (planned_j.scatter + planned_j.gather)
                if strategy == "direct":
                    assert links_j == pytest.approx(planned_j.total)
                    assert run.summary["psnr_db"]["overall"] is None


def test_two_runs_at_once_each_write_the_folder_that_scripts_expect(tmp_path):
    folders = [tmp_path / "é one", tmp_path / "two"]
    options = "--json", "--set", "ring.satellites=2", "--set", "task.frame_widths=[4, 6, 0, 4]"
    processes = [start_smec("run", scenario_file(tmp_path), "--out", folder, *options) for folder in folders]
    for process, folder in zip(processes, folders, strict=True):
        out, err = process.communicate()
        assert process.returncode == 0, err
        assert "synthetic" in err
        result = json.loads(out)
        assert result == summary(folder)
        assert (result["complete"], result["images_captured"], result["images_delivered"]) == (True, 14, 14)
        assert (result["energy_source"], result["synthetic"]) == ("modelled", True)
        assert result["time_scale"] >= 1
        for key in ("latency_s", "predicted_latency_s"):
            assert 0 < result[key]["p50"] <= result[key]["p95"] <= result[key]["max"]
        assert {"frame", "satellite", "raw_bytes", "sent_bytes", "planned_ratio"} <= table(folder, "segments")[0].keys()
        assert sum(float(row["energy_j"]) for row in table(folder, "energy")) == pytest.approx(
            result["energy_j"]["total"]
        )
        assert (folder / "report.html").stat().st_size


def test_phases_follow_each_other_though_the_agents_clocks_are_seconds_apart(tmp_path):
    boards = [
        f'[[board]]\nsatellite = {n}\nname = "b{n}"\nclocks = "paced"\nclock_offset_s = {(-1) ** n * 9 * (n + 1)}\n'
        for n in range(4)
    ]
    (tmp_path / "bench.toml").write_text("".join(boards))
    run = run_plan(small_plan(), tmp_path / "run", Options(testbed=tmp_path / "bench.toml", time_scale=4))
    for clock in run.log.clocks.values():
        # Every process shares this host's clock, so the truth is known.
        true_offset_s = (-1) ** clock.satellite * 9 * (clock.satellite + 1)
        ground_s = run.log.started.ground_s + 0.1
        assert abs(clock.map.to_ground(ground_s + true_offset_s) - ground_s) <= clock.map.uncertainty_s + 1e-6
    slack_s = 2 * max(clock.map.uncertainty_s for clock in run.log.clocks.values()) + 1e-6
    for row in run.segments:
        times_s = [row.captured_s, row.queued_s, row.started_s, row.finished_s, row.delivered_s]
        assert min(np.diff([time_s for time_s in times_s if time_s is not None])) >= -slack_s


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_run_of_la_palma_keeps_its_latency_bound(tmp_path):
    """The bound is the plan's. Lateness that is this host's own, which the run reports, is taken off.

    It supposes that compression is no slower than the paper's, so the satellites have more boards than the work fills.
    """
    plan = make_plan(with_values(demo.scenario(), {"task.max_latency_s": 0.6, "cpu.boards": 10}))
    run = run_plan(plan, tmp_path / "run", Options(time_scale=10))
    assert run.summary["complete"]
    assert 0.3 * 10 < max(row.latency_s - row.host_delay_s for row in run.frames) <= 0.6 * 10


def test_a_host_that_cannot_keep_up_is_named_with_a_better_time_scale(tmp_path):
    plan = small_plan({"task.frame_widths": [3] * 40}, "direct")
    run = run_plan(plan, tmp_path / "run", Options(time_scale=0.001))
    [warning] = [text for text in run.summary["warnings"] if "DID NOT KEEP UP" in text]
    assert float(re.search(r"--time-scale (\S+)", warning)[1]) > 0.002
    assert run.summary["complete"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--images", "nowhere"], "nowhere"),
        (["--set", "isl.etta=1"], "eta"),
        (["--time-scale", "nan"], "--time-scale"),
        (["--time-scale", "-2"], "--time-scale"),
        (["--fault", "kill:9@1"], "satellites are 0 to 3"),
        (["--fault", "cut:0-2@1"], "not neighbours"),
        (["--board", "pi9"], "pi4"),
        (["--testbed", "none.toml"], "none.toml"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_folder(tmp_path, smec, arguments, cause):
    given = scenario_file(tmp_path) if "--set" in arguments else saved_plan(tmp_path)
    result = smec("--quiet", "run", given, "--out", "run", *arguments, cwd=tmp_path)
    assert result.returncode == 2
    [message] = result.stderr.splitlines()
    assert cause in message
    assert not (tmp_path / "run").exists()


def test_a_folder_that_holds_a_run_is_left_alone(tmp_path, smec):
    (tmp_path / "summary.json").write_text("precious")
    result = smec("run", scenario_file(tmp_path), "--out", tmp_path)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "already holds a run" in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["small.toml", "summary.json"]
    assert (tmp_path / "summary.json").read_text() == "precious"
