import numpy as np
import pytest

from hil.report.ground_map import footprint_plot, track_plot
from protocol.plan.segmentation import cut
from protocol.plan.timeline import GroundStation, Scan
from tests.hil.results.mission_journal import entries_of, flown, mission

SCAN = Scan(centre=(179.999, 10.0), heading_deg=0, origin_m=(0, 0), gsd_m=10, lefts=((-1, 0), (-1, 0)))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Every satellite moves east along the equator from 170 E, and the first task's second frame is lost."""
    plan = mission()
    track = tuple(((170 + 3.6 * minute + 180) % 360 - 180, 0.0) for minute in range(61))
    stations = (GroundStation(name="a $b$", place=(-150, 5)), GroundStation(name="c", place=(-10, 0)))
    environment = plan.environment.model_copy(update={"tracks": (track,) * 4, "stations": stations})
    tasks = (plan.tasks[0].model_copy(update={"scan": SCAN}), plan.tasks[1])
    plan = plan.model_copy(update={"environment": environment, "tasks": tasks})
    entries, lost = entries_of(plan), {strip.id for strip in list(cut(plan))[1]}
    return flown(
        tmp_path_factory.mktemp("map") / "run", plan, [e for e in entries if getattr(e, "strip", -1) not in lost]
    )


def test_a_downlink_is_drawn_where_its_satellite_is_and_no_track_jumps_across_the_map(run):
    plot = track_plot(run)
    first = [row["longitude_deg"] for row in plot.data if row["what"] == "planned downlink" and row["satellite"] == 1]
    assert (first[0], first[-1]) == pytest.approx((-154.0, -150.4))
    steps = np.concatenate([np.abs(np.diff(line.get_xdata())) for line in plot.figure.axes[0].lines])
    assert np.nanmax(steps) < 2
    assert {row["name"] for row in plot.data if "name" in row} == {"a $b$", "c", "early"}


def test_missing_images_lie_on_their_own_slot_even_across_the_date_line(run):
    data = footprint_plot(run).data
    planned, missing = (
        np.array([(row["longitude_deg"], row["latitude_deg"]) for row in data if row["what"] == what])
        for what in ("planned", "missing")
    )
    assert missing.max(axis=0) == pytest.approx(planned.max(axis=0), abs=1e-6)
    assert missing[:, 1].min() == pytest.approx(planned[:, 1].mean(), abs=1e-6)


def test_the_papers_even_ring_has_no_map(tmp_path):
    run = flown(tmp_path / "run", mission(), entries_of(mission()))
    assert (track_plot(run), footprint_plot(run)) == (None, None)
