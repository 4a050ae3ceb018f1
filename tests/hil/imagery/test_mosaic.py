from contextlib import closing
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil

from ground.planning import make_plan
from ground.scenario import scenario_from_dict
from hil import api
from hil.imagery import coverage
from hil.imagery.footprint_tiles import tiles_for, tiles_under
from hil.imagery.mosaic import open_mosaic
from hil.imagery.placement import scanned_tasks
from protocol.base.errors import InputError
from protocol.plan.segmentation import Strip, first_images
from tests.ground.mission.element_files import as_tle, plane
from tests.hil.imagery.located import AREA, CAMERA, CENTRE, errors_px, has_data, located_scene
from tests.hil.imagery.rasters import noise, raster, said


@cache
def plan_of(heading_deg=180, area=tuple(AREA), **camera):
    tables = {"task": {"area": area, "heading_deg": heading_deg}, "camera": CAMERA | camera}
    return make_plan(scenario_from_dict(tables | {"ring": {"satellites": 1}}, Path()), "direct")


def deliver(plan, images, path, arrives=lambda strip: True):
    """Hands the mosaic each image's two halves, as a station would. Returns the notices."""
    tiles = tiles_for(plan, images)
    with closing(open_mosaic(path, plan, images, tiles)) as mosaic:
        taken = list(tiles)
        order, half = tiles.for_each_image([str(n) for n in range(len(taken))]), plan.camera.height_px // 2
        for frame, first in enumerate(first_images(plan)[: len(plan.frames)]):
            for image in range(plan.frames[frame].width):
                for row in (0, half):
                    strip = Strip(0, frame, image, row, half, None)
                    if arrives(strip):
                        mosaic.keep(strip, taken[int(order[first + image])][row : row + half])
        assert mosaic.write()[0] == path
    return said(tiles.notices)


def assert_in_place(mosaic, scene, camera_px=1.0):
    """Nearest pixels are taken twice: half a pixel of the scene, and half the diagonal of one of the camera."""
    errors = errors_px(mosaic, scene)
    assert np.abs(errors).max() < 0.51 + 0.71 * camera_px
    assert np.abs(errors.mean(axis=1)).max() < 0.25


@pytest.mark.parametrize(
    ("heading_deg", "strategy", "rate_gbps"),
    [pytest.param(180, "direct", 0.004, marks=pytest.mark.slow), (37, "local", 0.002)],
)
def test_real_agents_deliver_a_mosaic_whose_pixels_lie_where_they_were_taken(
    tmp_path, heading_deg, strategy, rate_gbps
):
    scene, mosaic = located_scene(tmp_path / "scene.tif"), tmp_path / "run" / "mosaic.tif"
    tables = {"task": {"area": AREA, "heading_deg": heading_deg}, "camera": CAMERA, "ring": {"satellites": 2}}
    tables |= {"compression": {"ratio": 1.5}, "downlink": {"rate_gbps": rate_gbps}, "cpu": {"boards": 1}}
    plan = make_plan(scenario_from_dict(tables, Path()), strategy)
    assert any(frame.segments for frame in plan.frames) == (strategy == "local")
    assert api.run(plan, tmp_path / "run", images=scene, mosaic=mosaic, time_scale=1).summary["complete"]
    assert has_data(mosaic).all()
    assert_in_place(mosaic, scene)


@pytest.mark.slow
def test_real_agents_scan_an_area_on_the_next_pass_and_deliver_its_mosaic_hours_later(tmp_path):
    (tmp_path / "plane.tle").write_text(as_tle(plane(3)))
    east = [-17.86, 28.652, -17.85, 28.668]
    tables = {
        "task": [{"area": area, "start": "next-pass"} for area in (AREA, east)],
        "orbit": {"elements": "plane.tle", "start": "2026-04-27T12:00:00Z"},
        "station": [{"latitude_deg": -72.01, "longitude_deg": 2.53, "rate_gbps": 0.002}],
        "camera": CAMERA,
        "compression": {"ratio": 1.5},
    }
    plan, scene = make_plan(scenario_from_dict(tables, tmp_path)), located_scene(tmp_path / "scene.tif", side=700)
    assert len(plan.sources) == 2
    assert api.run(plan, tmp_path / "run", images=scene, mosaic=tmp_path / "mosaic.tif").summary["complete"]
    assert has_data(tmp_path / "mosaic.tif").all()
    assert has_data(tmp_path / "mosaic.tif", east).all()
    assert_in_place(tmp_path / "mosaic.tif", scene)


@pytest.mark.parametrize(
    ("crs", "size", "centre", "epsg", "camera_px"),
    [
        ("EPSG:4326", 1e-4, CENTRE, 32628, 1.03),
        ("EPSG:3857", 4, CENTRE, 32628, 2.9),
        ("EPSG:4326", 1e-4, (179.999, -17), 32760, 1),
        ("EPSG:3031", 10, (40, -86), None, 1.03),
    ],
)
def test_a_scene_in_any_projection_ends_up_in_place(tmp_path, crs, size, centre, epsg, camera_px):
    half_deg = np.array([0.007 / np.cos(np.radians(centre[1])), 0.007])
    area = [*(centre - half_deg).tolist(), *(centre + half_deg).tolist()]
    scene = located_scene(tmp_path / "scene.tif", crs, size, 1000, centre)
    assert deliver(plan_of(291, tuple(area)), scene, tmp_path / "mosaic.tif") == ""
    assert has_data(tmp_path / "mosaic.tif", area).all()
    assert_in_place(tmp_path / "mosaic.tif", scene, camera_px)
    with rasterio.open(tmp_path / "mosaic.tif") as made:
        assert (made.crs.to_epsg(), made.res, made.nodata) == (epsg, (10, 10), 0)


def test_a_missions_tasks_share_a_mosaic_unless_they_are_far_apart(tmp_path):
    far, beside = [10, 50, 10.02, 50.01], [-17.86, 28.652, -17.855, 28.668]
    tasks = [
        {"area": AREA, "heading_deg": 37, "start_s": 3.3},
        {"area": beside, "heading_deg": 100, "start_s": 3.4, "source": 1},
        {"frame_widths": [2, 0, 1]},
        {"name": "up north", "area": far, "start_s": 9},
    ]
    tables = {"task": [task | {"deadline_s": 20} for task in tasks], "camera": CAMERA, "ring": {"satellites": 2}}
    plan = make_plan(scenario_from_dict(tables | {"downlink": {"rate_gbps": 1}}, Path()), "direct")
    island = located_scene(tmp_path / "scenes" / "island.tif", side=600)
    north = located_scene(tmp_path / "scenes" / "north.tif", "EPSG:32632", side=600, centre=(10.01, 50.005))
    notices = deliver(plan, tmp_path / "scenes", tmp_path / "mosaic.tif")
    assert notices == "tasks without an area have 3 images, for which the camera repeats the images of an area"
    for name, scene, boxes in (("mosaic.tif", island, [AREA, beside]), ("mosaic-2-up_north.tif", north, [far])):
        assert all(has_data(tmp_path / name, box).all() for box in boxes)
        assert_in_place(tmp_path / name, scene)


def test_a_scene_in_the_mosaics_projection_and_resolution_comes_back_on_its_own_grid(tmp_path):
    scene = located_scene(tmp_path / "scene.tif")
    deliver(plan_of(), scene, tmp_path / "mosaic.tif")
    assert (np.abs(errors_px(tmp_path / "mosaic.tif", scene)) < 1e-3).mean() > 0.99


def test_an_image_is_not_mirrored_and_its_top_faces_forwards(tmp_path):
    scene = located_scene(tmp_path / "scene.tif")
    northwards, eastwards = (next(iter(tiles_for(plan_of(heading), scene))).astype(int) for heading in (0, 90))
    assert northwards[-1, -1] - northwards[0, 0] == pytest.approx([63, 47], abs=3)
    assert eastwards[-1, -1] - eastwards[0, 0] == pytest.approx([-47, 63], abs=3)


def test_rows_that_did_not_arrive_are_nodata_and_the_rest_of_their_image_is_not(tmp_path):
    scene = located_scene(tmp_path / "scene.tif")
    deliver(plan_of(), scene, tmp_path / "whole.tif")
    deliver(plan_of(), scene, tmp_path / "part.tif", lambda strip: (strip.frame, strip.first_row) != (0, 24))
    whole, part = (errors_px(tmp_path / name, scene).shape[1] for name in ("whole.tif", "part.tif"))
    assert whole - part == pytest.approx(plan_of().frames[0].width * 64 * 24, rel=0.01)
    # Flying south, the lower rows of the first frame are the northernmost 240 m.
    assert has_data(tmp_path / "part.tif").mean(axis=1).tolist() == [1] * 35 + [0] * 5


def test_what_the_scene_does_not_cover_is_reported_and_nodata_but_not_black_for_the_codec(tmp_path):
    scene = located_scene(tmp_path / "west.tif", part=np.s_[:, :250])
    assert "does not cover all of the area: it has data for 6" in deliver(plan_of(), scene, tmp_path / "mosaic.tif")
    covered = has_data(tmp_path / "mosaic.tif")
    assert (covered[:, :19].all(), covered[:, 21:].any()) == (True, False)
    assert_in_place(tmp_path / "mosaic.tif", scene)
    assert all(tile.all() and len(np.unique(tile[..., 0])) > 25 for tile in tiles_for(plan_of(), scene))


def test_scenes_side_by_side_and_a_vrt_and_small_windows_give_the_same_images(tmp_path, monkeypatch):
    whole = located_scene(tmp_path / "whole.tif")
    located_scene(tmp_path / "parts" / "a.tif", part=np.s_[:, :240])
    located_scene(tmp_path / "parts" / "b.tif", part=np.s_[:, 230:])
    located_scene(tmp_path / "parts" / "elsewhere.tif", centre=(-17, 28))
    rasterio.shutil.copy(whole, tmp_path / "whole.vrt", driver="VRT")
    expected = np.array(list(tiles_for(plan_of(37), whole)))
    monkeypatch.setattr(coverage, "WINDOW_BYTES", 8000)
    for other in (tmp_path / "parts", tmp_path / "whole.vrt"):
        tiles = tiles_for(plan_of(37), other)
        assert "cover" not in said(tiles.notices)
        assert np.array_equal(list(tiles), expected)


def test_a_scenes_own_nodata_stays_so_and_its_black_does_not_become_so(tmp_path):
    with rasterio.open(located_scene(tmp_path / "scene.tif", nodata=9999), "r+") as scene:
        scene.write(np.repeat(np.array([9999, 0], "u2"), 250)[None, :, None].repeat(2, 0).repeat(500, 2))
    assert "does not cover all" in deliver(plan_of(), tmp_path / "scene.tif", tmp_path / "mosaic.tif")
    covered = has_data(tmp_path / "mosaic.tif")
    assert (covered[:19].all(), covered[21:].any()) == (True, False)


def test_a_coarse_scene_is_said_to_flatter_compression(tmp_path):
    tiles = tiles_for(plan_of(), located_scene(tmp_path / "scene.tif", size=30))
    assert "flatters compression; camera.gsd_m = 30 avoids that" in said(tiles.notices)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_scene_from_elsewhere_or_nowhere_is_flown_as_tiles_and_refused_for_a_mosaic(tmp_path):
    elsewhere = located_scene(tmp_path / "elsewhere.tif", centre=(-16.5, 28.3))
    nowhere = raster(tmp_path / "nowhere.tif", noise(48, 64, 2, 10))
    for scene, cause in ((elsewhere, "28.660 N, 17.870 W, .* 28.300 N, 16.500 W"), (nowhere, "is not georeferenced")):
        assert len(list(tiles := tiles_for(plan_of(), scene))) > 0
        assert f"the images are cut from {scene} instead" in said(tiles.notices)
        with pytest.raises(InputError, match=f"--mosaic: .*{cause}"):
            deliver(plan_of(), scene, tmp_path / "mosaic.tif")
    with pytest.raises(InputError, match="give --images a georeferenced scene"):
        deliver(plan_of(), None, tmp_path / "mosaic.tif")
    with pytest.raises(InputError, match="no task has an area"):
        deliver(plan_of().model_copy(update={"tasks": ()}), elsewhere, tmp_path / "mosaic.tif")
    with pytest.raises(InputError, match=r"set camera\.bits_per_sample = 9"):
        tiles_for(plan_of(bits_per_sample=8), located_scene(tmp_path / "deep.tif"))


def test_a_mosaic_replaces_an_older_one_and_no_other_file(tmp_path):
    scene = located_scene(tmp_path / "scene.tif")
    deliver(plan_of(), scene, tmp_path / "mosaic.tif")
    deliver(plan_of(), scene, tmp_path / "mosaic.tif", lambda strip: False)
    assert not has_data(tmp_path / "mosaic.tif").any()
    for path, cause in ((scene, "is not a mosaic"), (tmp_path / "a.png", "must end in"), (scene / "a.tif", "written")):
        with pytest.raises(InputError, match=cause):
            deliver(plan_of(), scene, path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mosaic.tif", "scene.tif"]


def test_a_few_images_of_an_area_are_spread_over_the_part_that_the_scene_covers(tmp_path):
    scene, plan = located_scene(tmp_path / "west.tif", part=np.s_[:, :200]), plan_of()
    covered = list(tiles_for(plan, scene))
    few = tiles_under(scanned_tasks(plan.tasks, plan.camera), plan.camera, plan.images, scene, most=2)
    assert len(covered) == 8
    assert np.array_equal(list(few), [covered[2], covered[6]])
