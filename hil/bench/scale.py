"""The two numbers that make a bench a scale model of a mission, and the rehearsals that find them.

M, `boards`, belongs to the mission: how many of the bench's boards one satellite's computer is worth. The time scale S
belongs to the bench: its seconds for one second of the mission. A board that takes a job's real time needs S >= M.

The rehearsed M only fits the work in, and a latency bound can need more.

A mission of hours is rehearsed in the same way, with its frames sent on at once and its fastest downlink. Its M is the
fewest boards with which no satellite's work takes longer than the plan allows for it.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ground.prediction import predict
from ground.station import journal
from ground.station.staging import own_tiles
from ground.station.station import Hooks, Station
from hil.bench.ring import Ring
from hil.output.format_numbers import round_up
from hil.output.observer import SILENT, Observer
from hil.results.folder import BoardsChosenBy
from hil.results.host import TARGET_LAG
from protocol.base.errors import InputError, SmecError
from protocol.base.notices import info
from protocol.messages.control import Conditions
from protocol.plan import Frame, Plan, Share
from protocol.plan.segmentation import cut
from protocol.plan.timeline import Timeline

UNSHAPED = 1e-6  # A time scale at which the links are far faster than any host.
MARGIN = 1.5
ROUNDS = 2
LARGEST_STEP = 2.5
REHEARSAL_BITS = 128 * 2**20 * 8
SAMPLED_FRAMES = 6
SLACK = 0.02  # Work that overruns by less than a rehearsal can tell does not call for another board.


class Scale(NamedTuple):
    """`boards_needed` is the fewest with which the rehearsed work fits, where there was a rehearsal for it."""

    boards: float
    time_scale: float
    boards_chosen_by: BoardsChosenBy = "scenario"
    time_scale_chosen_by: Literal["user", "probe", "plan"] = "user"
    boards_needed: int | None = None


class Rehearsal(NamedTuple):
    """`ideal_s` is when the last strip would have arrived if the host had never been late."""

    finished_s: float
    latency_s: float
    ideal_s: float
    jobs: list[tuple[int, journal.Compressed]]


class Venue(NamedTuple):
    """Where a plan is rehearsed. The `conditions` are the run's, since reading a host's speed takes time too."""

    ring: Ring
    tiles: Sequence[str]
    conditions: Conditions


def choose_scale(venue: Venue, plan: Plan, time_scale: float | None = None, observer: Observer = SILENT) -> Scale:
    """What the plan and the user leave open is found by rehearsing on the ring itself."""
    ring = venue.ring
    given = time_scale or plan.time_scale
    is_stated = not plan.profile or plan.scenario.get("cpu", {}).get("boards")
    chosen_by: BoardsChosenBy = "model" if not plan.boards else "scenario" if is_stated else "profile"
    scale = Scale(plan.boards or 1.0, given or 1.0, chosen_by, "user" if time_scale else "plan")
    workers = {share.satellite for frame in plan.frames for share in frame.segments}
    if ring.simulator or not plan.images:
        return scale
    takes_real_time = not all(ring.descriptions[n].board.is_paced for n in workers)
    if not given or (workers and not plan.boards):
        observer.notice(info("rehearsing"))
    if workers and not plan.boards:
        needed = _fewest_boards(venue, plan)
        scale = scale._replace(boards=float(needed), boards_chosen_by="rehearsal", boards_needed=needed)
    if not given:
        least = scale.boards if takes_real_time else 1.0
        found = _least_time_scale(venue, plan.model_copy(update={"boards": scale.boards}), least, takes_real_time)
        return scale._replace(time_scale=found, time_scale_chosen_by="probe")
    if takes_real_time and scale.boards > given * (1 + 1e-9):
        if plan.boards:
            raise InputError(
                f"--time-scale {given:g}: one board does the work of the plan's {plan.boards:g} (cpu.boards) only at "
                f"a time scale of {plan.boards:g} or more"
            )
        return scale._replace(boards=given, boards_chosen_by="time-scale")
    return scale


def _fewest_boards(venue: Venue, plan: Plan) -> int:
    """Whole boards with which each satellite's work fits into the task, or into each slot if it is planned by frame.

    A few frames, from narrow to wide, show what a bit costs each satellite at its planned clock.
    """
    frames = sorted((frame for frame in plan.frames if frame.segments), key=lambda frame: frame.width)
    if len(frames) > SAMPLED_FRAMES:
        widths = [frame.width for frame in frames]
        frames = [frames[_position(widths, (n + 0.5) / SAMPLED_FRAMES)] for n in range(SAMPLED_FRAMES)]
    excerpt, _ = _excerpt(plan, frames)
    venue = venue._replace(tiles=own_tiles(plan, excerpt.source, venue.tiles))
    strips = [strip for frame in cut(excerpt) for strip in frame]
    cycles: Counter[int] = Counter()
    work_bits: Counter[int] = Counter()
    for satellite, job in _rehearse_flat_out(venue, excerpt, holds=False).jobs:
        if job.work:
            cycles[satellite] += round(job.work.busy_s * job.work.applied_hz)
            work_bits[satellite] += strips[job.strip].rows * plan.camera.row_bits
    usual = cycles.total() / max(work_bits.total(), 1)

    def as_measured(share: Share) -> Share:
        n = share.satellite
        applied_hz = venue.ring.applied_hz(n, share.frequency_hz, plan.satellites[n].max_frequency_hz)
        per_bit = cycles[n] / work_bits[n] if work_bits[n] else usual
        return share.model_copy(update={"cycles": (1 - SLACK) * per_bit * share.bits, "frequency_hz": applied_hz})

    measured = [frame.model_copy(update={"segments": tuple(map(as_measured, frame.segments))}) for frame in plan.frames]
    if plan.timeline:
        planned_s, measured_s = _work_s(plan.frames), _work_s(measured)
        overrun = max((measured_s[n] / planned_s[n] for n in planned_s if planned_s[n]), default=1.0)
        return max(math.ceil(overrun * plan.modelled_boards), 1)
    return predict(plan.model_copy(update={"frames": tuple(measured), "profile": None})).fewest_boards


def _work_s(frames: Sequence[Frame]) -> dict[int, float]:
    """The seconds of one core that each satellite's shares take."""
    seconds: dict[int, float] = {}
    for share in (share for frame in frames for share in frame.segments):
        seconds[share.satellite] = seconds.get(share.satellite, 0.0) + share.cycles / share.frequency_hz
    return seconds


def _position(weights: Sequence[int], fraction: float) -> int:
    """Where that fraction of the total weight is reached."""
    left = fraction * sum(weights)
    return next(index for index, weight in enumerate(weights) if (left := left - weight) <= 0)


def _least_time_scale(venue: Venue, plan: Plan, least: float, takes_real_time: bool) -> float:
    """`least` if the host keeps up with that, and else a larger one, rounded up to two figures.

    First the widest frame goes through with no link limits, and a slot must be half as long again as the host took
    over it. Then it goes through at that scale, which grows while the host adds more than 5 % to its latency.
    """
    excerpt, fraction = _excerpt(plan, [max(plan.frames, key=lambda frame: frame.width)])
    venue = venue._replace(tiles=own_tiles(plan, excerpt.source, venue.tiles))
    runs = [_rehearse_flat_out(venue, excerpt, holds=takes_real_time) for _ in range(2)]  # The first warms up.
    host_s = min(run.finished_s - run.ideal_s for run in runs)
    scale = max(MARGIN * host_s / fraction / plan.slot_s, least, 1.0)
    for _ in range(ROUNDS):
        rehearsal = _rehearse(venue, excerpt.stretched(scale))
        lag = 1 - rehearsal.ideal_s / rehearsal.latency_s
        if lag <= TARGET_LAG:
            break
        scale *= min(1.1 * lag / TARGET_LAG, LARGEST_STEP)
    return scale if scale == least else round_up(scale)


def _excerpt(plan: Plan, frames: Sequence[Frame]) -> tuple[Plan, float]:
    """A plan of those frames alone, each cut down if they are very large, and the part of them that it holds."""
    most = max(REHEARSAL_BITS // plan.camera.image_bits // len(frames), 1)
    if plan.timeline:
        plan, frames = _as_a_task(plan, plan.timeline, frames)
    kept = []
    for frame in frames:
        width = min(frame.width, most)
        part = width / frame.width
        shares = tuple(s.model_copy(update={"bits": s.bits * part, "cycles": s.cycles * part}) for s in frame.segments)
        kept.append(
            frame.model_copy(update={"width": width, "direct_bits": frame.direct_bits * part, "segments": shares})
        )
    return plan.model_copy(update={"frames": tuple(kept)}), sum(f.width for f in kept) / sum(f.width for f in frames)


def _as_a_task(plan: Plan, timeline: Timeline, frames: Sequence[Frame]) -> tuple[Plan, list[Frame]]:
    """Frames of a mission of hours as a task of seconds, from the source of the first of them."""
    fastest_bps = max((each.rate_bps for each in timeline.downlinks), default=0.0) / (plan.time_scale or 1.0)
    plain = [
        frame.model_copy(
            update={
                "task": 0,
                "capture_s": None,
                "direct": (),
                "downlink_bps": max(fastest_bps, frame.downlink_bps),
                "segments": tuple(share.model_copy(update={"itinerary": None}) for share in frame.segments),
            }
        )
        for frame in frames
    ]
    source = plan.tasks[frames[0].task].source
    return plan.model_copy(update={"source": source, "tasks": (), "environment": None, "timeline": None}), plain


def _rehearse_flat_out(venue: Venue, excerpt: Plan, holds: bool) -> Rehearsal:
    """Rehearses with no link limits. With `holds` a job takes one board's time, and else what it really takes."""
    return _rehearse(venue, excerpt.stretched(UNSHAPED).model_copy(update={"boards": UNSHAPED if holds else 1.0}))


def _rehearse(venue: Venue, flown: Plan) -> Rehearsal:
    ring, tiles, conditions = venue
    entries: list[journal.Entry] = []
    ended = Station(ring.uplink, flown, ring.store, tiles, conditions, Hooks(entries.append)).fly()
    if ended.failure or ended.abandoned:
        raise SmecError(f"the rehearsal failed: {ended.failure or ended.abandoned[0][1]}")
    delivered = [entry for entry in entries if isinstance(entry, journal.Delivered)]
    logged = [entry for entry in entries if isinstance(entry, journal.Logged)]
    return Rehearsal(
        finished_s=ended.time_s,
        latency_s=max(entry.arrived_s for entry in delivered),
        ideal_s=max(entry.ideal_s for entry in delivered),
        jobs=[(each.satellite, each.entry) for each in logged if isinstance(each.entry, journal.Compressed)],
    )
