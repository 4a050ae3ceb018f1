import re

import pytest

from ground.planning import make_plan
from ground.planning.replanning import plan_again
from ground.scenario import with_values
from protocol.base.errors import InfeasibleError
from tests.ground.planning.hours.test_planner import ECLIPSE

ALONE = {"link.2-3.down": True, "link.3-4.down": True, "downlink.rate_gbps": 0.003, "ring.destination": 3}
NO_FLOOR = {"power.keep_floor": False}


QUICK = [
    ({"power.min_charge": 0.8}, "no work, the battery of satellite 3 is under its floor of 0.08 Wh at 720 s", "min_ch"),
    ({"task.deadline_s": 100.0}, "satellite 3 has no way to a station from 901 s", "task.deadline_s"),
    (NO_FLOOR | {"task.deadline_s": 193.3}, "the downlink from satellite 5 to station is full at 1093", "deadline"),
    (
        ALONE | {"power.solar_w": 0.0},
        "the battery of satellite 3 reaches its floor of 0.067 Wh at 1470 s",
        "min_charge",
    ),
]
SLOW = [
    (NO_FLOOR | {"storage.capacity_gb": 3e-5}, r"the storage of satellite \d is full at 1093 s", "capacity_gb"),
    ({"satellite.3.energy_budget_j": 1.0}, "satellite 3 has spent its energy budget of 1 J by 1470 s", "budget"),
    (
        ALONE | NO_FLOOR | {"downlink.rate_gbps": 2e-5, "thermal.resistance_k_per_w": 1e4},
        r"satellite 3 reaches its temperature limit of 73 °C at \d+ s",
        "thermal.max_c",
    ),
    ({"task.deadline_s": 100.0, "satellite.3.energy_budget_j": 1.0}, "no way to a station", "deadline.* and .*budget"),
]


@pytest.mark.parametrize(
    ("values", "cause", "key"), [*QUICK, *(pytest.param(*c, marks=pytest.mark.slow) for c in SLOW)]
)
def test_a_refusal_names_the_limit_the_satellite_and_the_time_and_its_advice_works(values, cause, key):
    scenario = with_values(ECLIPSE, values)
    with pytest.raises(InfeasibleError, match=cause) as refusal:
        make_plan(scenario)
    options = str(refusal.value).split("It can be flown with ")[1].split(", or with ")
    assert re.search(key, options[0])
    for option in options:
        changes = {name: float(value) for name, value in re.findall(r"(\S+) = (\S+)", option)}
        assert make_plan(with_values(scenario, changes)).tasks[0].delivered_s


def test_a_baseline_that_cannot_be_flown_is_refused_without_advice():
    with pytest.raises(InfeasibleError, match=r"cannot be flown$"):
        plan_again(make_plan(with_values(ECLIPSE, {"storage.capacity_gb": 1e-3})), "direct")


def test_a_source_that_is_cut_off_is_given_no_advice_that_cannot_work():
    with pytest.raises(InfeasibleError, match=r"satellite 3 has no way to a station .* No wider limit"):
        make_plan(with_values(ECLIPSE, ALONE | {"ring.destination": 0}))
