"""Predictions for a mission of hours."""

from ground.prediction import predict
from tests.missions import small_mission


def test_an_empty_frame_of_a_mission_has_no_latency():
    plan = small_mission()
    empty = plan.frames[-1].model_copy(update={"width": 0, "direct_bits": 0, "direct": (), "segments": ()})
    *full_s, empty_s = predict(plan.model_copy(update={"frames": (*plan.frames[:-1], empty)})).timing.latency_s
    assert empty_s is None
    assert all(1000 < latency_s < 3000 for latency_s in full_s)
