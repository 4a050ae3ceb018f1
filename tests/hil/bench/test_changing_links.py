import pytest

from ground.prediction import predict
from hil import api
from hil.bench.link_table import read_link_table
from tests.plans import CAMERA, hand_plan
from tests.runs import saved_plan, small_plan, summary

# One raw image a slot goes over link 0-1 and then down, and no frame waits for another.
PLAN = hand_plan(
    satellites=3, widths=[1] * 6, shares={None: 1}, destination=1, slot_s=0.5, isl_bps=1e6, downlink_bps=1e9
)
PLAN = PLAN.model_copy(update={"energy_j": predict(PLAN).energy_j})
CROSSING_S = CAMERA.image_bits / 1e6

pytestmark = pytest.mark.usefixtures("no_report")


def added_latency_s(folder, faults, time_scale=None):
    usual = api.predict_latency(PLAN)
    run = api.run(PLAN, folder, simulate=True, faults=faults, time_scale=time_scale)
    return run, [row.latency_s / (time_scale or 1) - usual[k] for k, row in enumerate(run.frames)]


@pytest.mark.parametrize("time_scale", [None, 3])
def test_a_rate_and_a_delay_change_for_the_frames_that_are_named(tmp_path, time_scale):
    faults = ["link:0-1@1-3:rate_gbps=0.0005", "link:down@2s:delay_ms=102"]
    run, added_s = added_latency_s(tmp_path, faults, time_scale)
    assert added_s == pytest.approx([0, CROSSING_S, CROSSING_S, 0, 0.1, 0.1], abs=1e-5)
    # The transmitter keeps its power, so the two slow images cost twice as much on that link.
    extra_j = 2 * CAMERA.image_bits * PLAN.links[0].energy_j_per_bit
    assert run.summary["energy_j"]["total"] == pytest.approx(PLAN.energy_j.total + extra_j)


def test_loss_strikes_one_link_for_a_while(tmp_path):
    run, added_s = added_latency_s(tmp_path / "used", ["link:1-0@2-3:loss=0.4"])
    assert [late_s > 1e-4 for late_s in added_s] == [False, False, True, False, False, False]
    assert run.summary["recovery"]["chunks_resent"] > 0
    assert added_latency_s(tmp_path / "unused", ["link:1-2@0:loss=0.9"])[0].summary["recovery"]["chunks_resent"] == 0


def test_a_row_of_a_table_holds_until_the_next_for_its_link(tmp_path):
    (path := tmp_path / "links.csv").write_text(
        "time_s;link;rate_gbps;delay_ms\n1,5;1-0;;\n0,5;0-1;0,0005;\n2;down;;102\n"
    )
    _, added_s = added_latency_s(tmp_path / "run", read_link_table(path, PLAN))
    assert added_s == pytest.approx([0, CROSSING_S, CROSSING_S, 0, 0.1, 0.1], abs=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time_s,link,rate_mbps\n1,0-1,5\n", "unknown column rate_mbps"),
        ("time_s,link,loss\n1,0-1,5\n", "line 2: .* loss is between 0 and 1"),
        ("time_s,link,loss\n1,0-7,0.5\n", "line 2: .* satellites are 0 to 2"),
        ("time_s,link,loss\n1,0-1,0.5\n1,1-0,0.1\n", "line 3.* twice"),
        ("time_s,link,rate_gbps\n1,0-1,0\n", "rate_gbps is between"),
        ("time_s,link,loss\n,0-1,0.5\n", "not a time"),
        ("time_s,link,loss\n0,0-1,0.1\n#VALUE!,0-1,0.5\n2,0-1,0\n", "line 3, column time_s: '#VALUE!'"),
        ("time_s,link,loss,Notes\n1,01-Feb,0.5,a date\n", "line 2, column link: '01-Feb' is not a link"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, cause):
    (tmp_path / "links.csv").write_text(text)
    with pytest.raises(api.InputError, match=cause):
        read_link_table(tmp_path / "links.csv", PLAN)


def test_real_agents_follow_a_table(tmp_path, smec):
    (tmp_path / "links.csv").write_text("time_s,link,delay_ms\n0,down,400\n")
    options = "--link-table", tmp_path / "links.csv", "--time-scale", 4
    assert smec("run", saved_plan(tmp_path), "--out", tmp_path / "run", *options).returncode == 0
    assert (
        max(filter(None, api.predict_latency(small_plan()))) < 0.4 < summary(tmp_path / "run")["latency_s"]["p50"] / 4
    )
