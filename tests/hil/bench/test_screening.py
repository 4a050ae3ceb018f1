"""The screening step from end to end, with the example's brightness threshold."""

from collections import Counter
from itertools import product

import numpy as np
import pytest
from PIL import Image

from ground.planning import make_plan
from ground.scenario import load_scenario, with_values
from hil import api
from hil.calibration.recipe import QUICK
from hil.calibration.runner import calibrate
from hil.imagery import read_image, synthetic_scene, write_image
from hil.results.masks import lay_masks
from hil.results.run import Run
from protocol.base import plugins
from protocol.base.errors import InputError
from tests.paths import ROOT
from tests.runs import table

SMALL = {"ring.satellites": 3, "task.frame_widths": [12, 12], "cpu.boards": 4, "camera.height_px": 64}


@pytest.fixture
def scenario():
    api.load_plugins(ROOT / "examples/brightness.py")
    values = SMALL | {"downlink.rate_gbps": 0.01, "camera.gsd_m": 8}
    return with_values(load_scenario(ROOT / "examples/cloudy.toml"), values)


@pytest.fixture
def clouds(tmp_path):
    """Eight tiles. 0 and 1 are white cloud, 2 is white snow, and 3 is under a cloud that only the mask shows."""
    scene, mask = synthetic_scene(256, 512) // 2, np.zeros((256, 512, 1), np.uint8)
    scene[:64] = scene[:64] // 4 + 200
    scene[64:128, :256] = scene[64:128, :256] // 4 + 200
    mask[:64] = mask[64:128, 256:] = 1
    (folder := tmp_path / "clouds").mkdir()
    write_image(folder / "alps_rgb.png", scene)
    write_image(folder / "alps_mask.png", mask)
    return folder


def test_a_run_that_discards_is_complete_and_is_scored_against_masks(scenario, clouds, tmp_path):
    plan = make_plan(scenario, lambda problem: [[api.Share(0, 0.5, 5), api.Share(1, 0.5, 5)]] * 2)
    run = api.run(plan, tmp_path / "run", images=clouds, time_scale=10, keep_images=True)
    summary, found = run.summary, run.outcome.screening
    assert summary["complete"]
    assert summary["recovery"] is None
    assert not run.events
    assert {(12 * row.frame + row.image) % 8 for row in run.discarded} == {0, 1, 2}
    assert summary["segments_discarded"] == len(table(run.folder, "discarded")) == 9
    assert (found.kept, found.images_discarded, found.predicted_kept) == (5 / 8, 9, 0.7)
    assert summary["compression"]["overall_ratio"] == pytest.approx(5, rel=0.02)
    assert summary["psnr_db"]["min"] > 30
    sent_bytes = sum(row.sent_bytes for row in run.segments) + 9
    assert [link.gather_bytes for link in run.links if link.receiver is None] == [sent_bytes]
    assert not read_image(run.folder / "images/frame0000_001.png")[0].any()

    assert lay_masks(run, clouds) == []
    score = Run(run.folder).outcome.screening.score
    assert (score.rightly_dropped, score.wrongly_dropped, score.wrongly_kept, score.rightly_kept) == (6, 3, 3, 12)
    assert (score.clear_pixels_dropped, score.cloud_pixels_kept) == (pytest.approx(1 / 5), pytest.approx(1 / 3))

    write_image(clouds / "alps_mask.png", np.arange(256 * 512).reshape(256, 512, 1).astype(np.uint8) % 3)
    with pytest.raises(InputError, match="values 0, 1, 2; say which mean cloud"):
        lay_masks(run, clouds)
    write_image(clouds / "alps_mask.png", np.zeros((10, 10, 1), np.uint8))
    with pytest.raises(InputError, match=r"10 x 10 pixels, and alps_rgb\.png has 512 x 256"):
        lay_masks(run, clouds)


def test_a_step_that_keeps_nothing_gives_a_complete_run_and_a_report(scenario, plugin, tmp_path):
    plugin("none", "def keep(pixels):\n    return False\n")
    plan = make_plan(with_values(scenario, {"screening.step": "none:keep", "screening.expected_kept": 0}), "local")
    run = api.run(plan, tmp_path / "run", time_scale=10)
    assert run.summary["complete"]
    assert not run.segments
    assert run.outcome.screening.images_discarded == 24
    assert "24 whole images" in (run.folder / "report.html").read_text()
    assert api.run(plan, tmp_path / "simulated", simulate=True).outcome.screening.images_discarded > 20


@pytest.mark.usefixtures("no_report")
def test_a_simulated_run_discards_at_the_expected_rate_and_survives_a_fault(scenario, tmp_path):
    values = {"task.frame_widths": [12] * 40, "screening.cycles_per_bit": 0.05, "ring.satellites": 5}
    plan = make_plan(with_values(scenario, values))
    found = api.run(plan, tmp_path / "run", simulate=True).outcome
    assert found.complete
    assert found.screening.kept == pytest.approx(0.7, abs=0.06)
    assert found.screening.cycles_per_bit == pytest.approx(0.05)
    assert found.mission.cycles_over_model == pytest.approx(1)
    assert found.energy_j.total == pytest.approx(plan.energy_j.total, rel=0.08)
    assert api.run(plan, tmp_path / "hurt", simulate=True, faults=["kill:1@3", "loss:0.05"]).summary["complete"]


@pytest.mark.slow
def test_a_calibration_measures_the_step_and_a_plan_follows_it(scenario, clouds, tmp_path):
    profile = calibrate(scenario, tmp_path / "profile.json", images=clouds, depth=QUICK)
    measured = profile.boards[0].screening
    assert measured.kept == 5 / 8
    run = api.run(make_plan(scenario, profile=profile), tmp_path / "run", images=clouds, time_scale=10)
    assert run.summary["complete"]
    assert run.outcome.screening.predicted_kept == 5 / 8
    assert 1 / 3 < run.outcome.screening.cycles_per_bit / measured.cycles_per_bit < 3


@pytest.mark.slow
def test_the_threshold_is_scored_on_published_masks(scenario, reference, tmp_path):
    camera = {"camera.width_px": 128, "camera.height_px": 32, "camera.bands": 4, "camera.bits_per_sample": 16}
    task = with_values(scenario, camera | {"task.frame_widths": [48] * 4, "camera.gsd_m": 64})
    run = api.run(make_plan(task, "local"), tmp_path / "run", images=reference("clouds"), time_scale=4)
    assert lay_masks(run, reference("clouds"), [4]) == []
    score = Run(run.folder).outcome.screening.score
    counts, keep = Counter(), plugins.find("screening", "brightness:keep")
    for name in ("landsat5", "landsat7", "sentinel2"):
        scene = read_image(reference(f"clouds/{name}_bgrn.tif"))[0]
        is_cloud = np.asarray(Image.open(reference(f"clouds/{name}_mask.png"))) == 4
        for top, left in product(range(0, 512, 32), range(0, 512, 128)):
            strip = np.s_[top : top + 32, left : left + 128]
            counts[keep(scene[strip]), is_cloud[strip].mean() >= 0.5] += 1
    found = (score.rightly_kept, score.wrongly_kept, score.rightly_dropped, score.wrongly_dropped)
    assert found == (counts[True, False], counts[True, True], counts[False, True], counts[False, False])
    assert found == (159, 16, 17, 0)  # As docs/evidence.md has it.
