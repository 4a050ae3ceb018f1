"""A satellite's charge and temperature at one moment, and what a plan expects them to be."""

from bisect import bisect_right

from protocol.base.record import Record
from protocol.plan.plan import Plan


class SatelliteState(Record):
    """A satellite's charge and temperature at one of the mission's seconds. None is as at the mission's start."""

    mission_s: float
    charge_wh: float | None = None
    temperature_c: float | None = None


def planned_state(plan: Plan, satellite: int, time_s: float) -> SatelliteState:
    """A satellite's planned charge and temperature at any time, under the steady power of that time's epoch."""
    if plan.timeline is None:
        return SatelliteState(mission_s=time_s)
    edges_s = plan.timeline.edges_s
    planned, battery, thermal = (
        plan.timeline.satellites[satellite],
        plan.satellites[satellite].battery,
        plan.satellites[satellite].thermal,
    )
    time_s = min(time_s, edges_s[-1])
    epoch = min(max(bisect_right(edges_s, time_s) - 1, 0), len(edges_s) - 2)
    seconds, charge_wh, temperature_c = time_s - edges_s[epoch], None, None
    if battery and planned.charge_wh:
        load_w, sunlit = planned.load_w[epoch], planned.sunlit[epoch]
        charge_wh = battery.charge_after(planned.charge_wh[epoch], load_w, sunlit, seconds)
    if thermal and planned.temperature_c:
        temperature_c = thermal.temperature_after(planned.temperature_c[epoch], planned.heat_w[epoch], seconds)
    return SatelliteState(mission_s=time_s, charge_wh=charge_wh, temperature_c=temperature_c)
