"""A bench's flight of the small mission, written by hand so that its truth is known.

The time scale is 2, a satellite is worth 3 boards that idle at 1 W, and only the spans in FLOWN are not skipped.
Each strip is down half a second after its time. Satellite 0 has a meter, which reads 2 W, and 3 W for ten seconds.
"""

from itertools import pairwise

import numpy as np

from ground.station import journal
from ground.station.time_sync import ClockMap, ClockOffset
from hil.results.folder import Header, Writer
from hil.results.run import Run
from protocol.messages.hardware import MeterInfo, Reading
from protocol.plan.segmentation import cut, job_for
from tests.missions import SATELLITE, small_mission

SCALE, BOARDS, GROUND_S, AGENT_AHEAD_S = 2.0, 3.0, 500.0, 70.0
FLOWN = ((0, 30), (590, 610), (1495, 1520), (1995, 2020), (2995, 3010))
METER = MeterInfo(name="ina219", label="measured", covers="the board", interval_s=0.1, resolution_w=0, relative_error=0)


def mission(deadlines_s=(None, None)):
    plan = small_mission(satellites=(SATELLITE.model_copy(update={"idle_w": 1.0}),) * 4)
    tasks = [task.model_copy(update={"deadline_s": s}) for task, s in zip(plan.tasks, deadlines_s, strict=True)]
    return plan.model_copy(update={"tasks": tuple(tasks)})


def bench_s(mission_s):
    return SCALE * sum(min(max(mission_s - start_s, 0), end_s - start_s) for start_s, end_s in FLOWN)


def charge_wh(plan, n, mission_s):
    """Of a satellite that only idles."""
    battery, charge = plan.satellites[n].battery, plan.satellites[n].battery.initial_wh
    for second in range(0, int(mission_s)):
        is_lit = not any(entry_s <= second < exit_s for entry_s, exit_s in plan.environment.eclipses[n])
        charge = battery.charge_after(charge, battery.platform_w + BOARDS, is_lit, 1)
    return charge


def entries_of(plan):
    entries = [journal.Started(ground_s=GROUND_S, unix_s=1e9, idle_from_s=-5)]
    for (_, end_s), (start_s, _) in pairwise(FLOWN):
        entries.append(journal.Skipped(time_s=bench_s(end_s), by_s=SCALE * (start_s - end_s)))
    for n in range(len(plan.satellites)):
        entries += _agent(plan, n)
    for strip in (strip for frame in cut(plan) for strip in frame):
        entries += _strip(strip)
    times_s = np.arange(-5, bench_s(3010), 0.1)
    readings = [Reading(time_s=_agent_s(t), power_w=2.0 + (24 <= round(t, 3) < 34)) for t in times_s.tolist()]
    entries.append(journal.Logged(satellite=0, boot="b", entry=journal.BoardRead(readings=readings)))
    return [*entries, journal.Ended(time_s=bench_s(3005))]


def _agent_s(time_s):
    return GROUND_S + AGENT_AHEAD_S + time_s


def _agent(plan, n):
    board = {"host_id": str(n), "model": "Pi", "machine": "arm", "cores": 2, "frequency_control": "hardware"}
    board |= {"meter": METER if n == 0 else None, "cycles_method": "a counter", "cycles_label": "measured"}
    facts = journal.AgentFacts(software={}, board=board, data_port=1, free_bytes=0)
    offset = ClockOffset(ground_s=GROUND_S, offset_s=AGENT_AHEAD_S, uncertainty_s=1e-3)
    yield journal.AgentDescribed(satellite=n, name=f"pi-{n}", description=facts)
    yield journal.AgentClock(satellite=n, boot="b", start_s=_agent_s(0), map=ClockMap(before=offset))
    for mission_s in (time_s for start_s, end_s in FLOWN for time_s in (start_s + 1, end_s - 1)):
        state = {"charge_wh": charge_wh(plan, n, mission_s), "temperature_c": 25.0, "stored_bits": 8e3 * n}
        yield journal.State(time_s=bench_s(mission_s), satellite=n, mission_s=mission_s, **state)


def _strip(strip):
    route, job = strip.itinerary, job_for(strip.share)
    if job:
        times_s = [_agent_s(bench_s(route.compress_s + after_s)) for after_s in (0, 0, 0.1)]
        work = journal.JobWork(requested_hz=1e8, applied_hz=1e8, cpu_s=0.3, busy_s=0.3, cycles=3e7)
        spans = dict(zip(("arrived_s", "started_s", "finished_s"), times_s, strict=True))
        done = journal.Compressed(strip=strip.id, attempt=0, core=0, work=work, size=100, mode="lossy", **spans)
        yield journal.Logged(satellite=job.satellite, boot="b", entry=done)
    yield journal.Delivered(
        strip=strip.id,
        attempt=0,
        job=job and journal.JobOrder.model_validate(job),
        size=100,
        arrived_s=bench_s(route.down_s + 0.5),
        ideal_s=bench_s(route.down_s + 0.4),
        psnr_db=job and 40.0,
        through=1 if route.down_s < 1000 else 3,
    )


def flown(folder, plan, entries, window=None):
    writer = Writer(folder)
    latencies_s = [SCALE * (plan.tasks[frame.task].delivered_s - frame.capture_s) for frame in plan.frames]
    setup = {"created": "", "command": "", "images": "terrain", "synthetic": True, "software": {}, "window": window}
    scale = {"time_scale": SCALE, "time_scale_chosen_by": "user", "boards": BOARDS}
    writer.begin(Header(**setup, **scale, predicted_latency_s=latencies_s), plan)
    for entry in entries:
        writer.record(entry)
    writer.close()
    return Run(folder)
