from hil.output.mission_plan import limit_lines, mission_lines, task_rows, timeline_json
from protocol.plan import Plan
from tests.ground.checking.worked_mission import document


def test_the_timeline_has_the_fixed_keys_and_null_for_what_is_not_modelled():
    data = document()
    data["satellites"][0]["storage_bits"] = None
    plan = Plan.model_validate(data)
    timeline = timeline_json(plan, plan.timeline, plan.environment)
    assert timeline["edges_s"] == (0, 10, 100, 200, 220)
    unmodelled = dict.fromkeys(("charge_wh", "temperature_c", "stored_bits"))
    assert timeline["satellites"][0] == {"sunlit": (1, 1, 1, 1), "load_w": (0.4, 0, 0, 0), **unmodelled}
    assert [len(timeline["satellites"][1][key]) for key in unmodelled] == [5, 5, 5]
    assert timeline["downlinks"][0] == {"station": "malaga", "satellite": 2, "start_s": 200, "end_s": 210, "bits": 2e6}


def test_the_text_names_the_satellite_and_the_time_closest_to_each_limit():
    plan = Plan.model_validate(document())
    assert list(limit_lines(plan, plan.timeline)) == [
        "Charge    lowest 9.098 Wh (91.0 %) on satellite 1 at 0:01:40; the floor is 9 Wh",
        "Heat      highest 20.6 °C on satellite 1 at 0:01:40; the limit is 22 °C, less a margin of 1 K",
        "Storage   fullest 375 kB on satellite 1 at 0:00:10; it holds 500 kB",
    ]
    assert task_rows(plan)[1:] == [
        ("north", "0", "4", "0:00:00", "0:03:24", "0:03:25"),
        ("south", "3", "1", "0:01:40", "0:03:32", ""),
    ]
    assert list(mission_lines(plan, plan.timeline, plan.environment))[1:] == [
        "Station   malaga gets 375 kB in 2 downlinks",
        "Station   svalbard gets nothing",
    ]


def test_a_broken_floor_is_said_plainly():
    data = document()
    data["satellites"][1]["battery"]["floor_wh"], data["timeline"]["keeps_floor"] = 9.5, False
    plan = Plan.model_validate(data)
    assert next(limit_lines(plan, plan.timeline)).endswith("that BREAKS its floor of 9.5 Wh")
