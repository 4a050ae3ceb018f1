"""The battery and the temperature, and the meter that drives them."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.power.supply import PowerSupply
from onboard.power.vitals import Vitals
from protocol.messages.control import Conditions, Load
from protocol.messages.hardware import BoardInfo, MeterInfo, Reading, Work
from protocol.plan.parts import parts_of
from protocol.plan.states import SatelliteState
from tests.missions import SATELLITE, small_mission

IDLING = SATELLITE.model_copy(update={"idle_w": 1.0})
AT_REST = SatelliteState(mission_s=0)
METER = MeterInfo(name="m", label="measured", covers="", interval_s=0.1, resolution_w=0, relative_error=0)
BOARD = BoardInfo(
    host_id="",
    model="",
    machine="",
    cores=2,
    frequency_control="hardware",
    meter=METER,
    cycles_method="",
    cycles_label="measured",
)
JOB = Work(requested_hz=9e8, applied_hz=9e8, cpu_s=0, busy_s=8, cycles=None)  # 10 W / 2**3 for 8 s.


def test_every_board_idles_and_each_is_heated_by_its_part_of_the_work():
    vitals = Vitals(IDLING, 3, [(0, 5000)], AT_REST)
    vitals.compute(1800, until_s=300)
    vitals.transmit(360)
    vitals.advance(300)
    assert vitals.charge_wh == pytest.approx(8 - ((4 + 3) * 300 + 1800 + 360) / 3600)
    assert vitals.temperature_c == pytest.approx(25 + 5 * 2 * (1 - math.exp(-1)))


@given(st.lists(st.floats(0, 9000), max_size=8))
def test_one_long_skip_comes_to_the_same_as_many_steps(stops_s):
    both = [Vitals(IDLING, 1, [(2000, 7500)], AT_REST) for _ in range(2)]
    for vitals, times_s in zip(both, ([], sorted(stops_s)), strict=True):
        vitals.compute(5000, until_s=100)
        for time_s in (*times_s, 9000):
            vitals.advance(time_s)
    skipped, stepped = (
        (each.charge_wh, each.lowest_charge_wh, each.temperature_c, each.highest_temperature_c) for each in both
    )
    assert skipped == pytest.approx(stepped)
    assert both[0].lowest_charge_wh == pytest.approx(8 + (5 * 2000 - 5000 - 5 * 5500) / 3600)


@given(st.floats(0, 2.99), st.floats(20, 120))
def test_a_halt_ends_at_the_time_that_it_foretells(charge_wh, temperature_c):
    state = SatelliteState(mission_s=0, charge_wh=charge_wh, temperature_c=temperature_c)
    vitals = Vitals(IDLING, 1, [(500, 1500)], state)
    resumes_s = vitals.resumes_s()
    vitals.advance(resumes_s - 0.01)
    assert vitals.halted
    vitals.advance(resumes_s + 0.01)
    assert not vitals.halted


def test_a_satellite_whose_panels_cannot_carry_it_never_resumes():
    vitals = Vitals(IDLING, 6, [], SatelliteState(mission_s=0, charge_wh=1))
    assert (vitals.halted, vitals.resumes_s()) == ("battery", math.inf)


def test_a_state_that_is_ahead_holds_until_its_time():
    vitals = Vitals(IDLING, 1, [], SatelliteState(mission_s=500, charge_wh=5, temperature_c=60))
    vitals.advance(499)
    assert (vitals.charge_wh, vitals.temperature_c) == (5, 60)


def readings(from_s, until_s, power_w):
    return [Reading(time_s=k / 10, power_w=power_w) for k in range(10 * from_s + 1, 10 * until_s + 1)]


def flown(heard, board=BOARD, baseline_w=2.0, **conditions):
    """The report after 100 s of eclipse, which are 4 s on the bench, with five boards and one job."""
    plan, mission = parts_of(small_mission().model_copy(update={"boards": 5.0}))[2]
    load = Load(satellite=2, plan=plan, mission=mission, neighbours=(), conditions=Conditions(**conditions))
    supply = PowerSupply(load, board)
    supply.hear(readings(0, 1, 9.0 if baseline_w else None) + readings(1, 2, baseline_w), 2)
    supply.start(None, 2)
    supply.work(JOB, until_s=50)
    supply.hear(heard, 6)
    supply.advance(100, link_j=1)
    return supply.report()


def drained(heard, **how):
    report = flown(heard, **how)
    return pytest.approx((8 - report["charge_wh"]) * 3600), report["power_label"]


def test_metered_energy_above_idle_carries_over_and_idle_is_scaled_to_the_mission():
    assert drained(readings(2, 6, 5.0)) == ((4 + 5 * 2) * 100 + 3 * 4 + 1, "measured")


@pytest.mark.parametrize("later", [readings(4, 6, None), []], ids=["failed", "stopped"])
def test_the_model_stands_in_for_missing_readings_and_the_label_says_so(later):
    assert drained(readings(2, 4, 5.0) + later) == ((4 + 5 * 2) * 100 + 3 * 2 + 10 / 2 + 1, "mixed")


@pytest.mark.parametrize(
    "reason",
    [{"board": BOARD.model_copy(update={"meter": None})}, {"shared_meters": (2,)}, {"baseline_w": None}],
    ids=["no meter", "shared meter", "idle power unknown"],
)
def test_without_a_meter_of_its_own_a_satellite_uses_modelled_joules(reason):
    assert drained(readings(2, 6, 5.0), **reason) == (4 * 100 + 10 + 1, "modelled")


def test_a_metered_board_starts_settled_at_its_measured_idle_power():
    assert flown(readings(2, 6, 2.0))["temperature_c"] == pytest.approx(20 + 5 * 2)
