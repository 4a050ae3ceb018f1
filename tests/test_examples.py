from pathlib import Path

import pytest

from hil import api

EXAMPLES = Path(__file__).parents[1] / "examples"


def planned(name, values=None):
    return api.make_plan(api.load_scenario(EXAMPLES / name, values))


def test_the_papers_set_up_takes_its_known_energy():
    plan = planned("paper.toml")
    assert (len(plan.frames), plan.images, round(plan.energy_j.total)) == (83, 1452, 621)


def test_two_islands_have_empty_frames_between_them():
    plan = planned("own-area.toml")
    assert plan.frames[0].width * plan.frames[-1].width > 0 == min(frame.width for frame in plan.frames)
    assert max(filter(None, api.predict_latency(plan))) <= 0.5


def test_the_orbit_example_gives_the_ring_of_its_elements():
    assert len(planned("real-orbit.toml").satellites) == 11


def test_the_orbit_example_takes_real_elements(reference):
    values = {"orbit.elements": str(reference("tle/iridium-NEXT.tle")), "orbit.plane_of": "IRIDIUM 114"}
    assert len(planned("real-orbit.toml", values).satellites) >= 11


def test_the_example_of_two_passes_scans_both_areas_and_delivers_them():
    plan = planned("two-passes.toml")
    assert [task.name for task in plan.tasks] == ["islands", "malaga"]
    assert sum(downlink.bits for downlink in plan.timeline.downlinks) > 0


def test_the_demo_keeps_the_shape_of_the_papers_plan():
    from hil.studies import demo

    small, full = api.make_plan(demo.scenario()), planned("paper.toml")
    assert small.slot_s == pytest.approx(full.slot_s)
    assert 36 * small.energy_j.total == pytest.approx(full.energy_j.total, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "faults"),
    [("laptop.toml", []), pytest.param("fault-drill.toml", ["kill:1@3", "loss:0.02"], marks=pytest.mark.slow)],
)
def test_the_small_examples_fly_through_the_python_api(tmp_path, name, faults):
    api.save_plan(planned(name), str(tmp_path / "saved.json"))
    plan = api.load_plan(tmp_path / "saved.json")
    run = api.run(plan, str(tmp_path / "run"), time_scale=6, faults=faults)
    assert run.summary["complete"]
    for fault in faults:
        assert fault in [incident["what"] for incident in run.summary["recovery"]["incidents"]]
    assert api.load_run(tmp_path / "run").segments == run.segments
