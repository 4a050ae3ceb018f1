"""Finds what to calibrate: one board of each kind in the ring, on the strips that the scenario's runs use."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from ground.mission import CoverageGapError, LongMission, Mission, lay_out, lay_out_hours
from ground.planning import make_plan
from ground.scenario import Scenario, with_values
from hil.calibration.recipe import SLOW_CODECS, Depth, Request, typical_rows
from hil.testbed import Board, Testbed
from protocol.base.errors import InfeasibleError
from protocol.plan import Satellite
from protocol.plan.segmentation import MIN_SPLIT_ROWS, cut

FRAMES_CUT = 2_000


class Target(NamedTuple):
    """`agents` are places in the ring that is started, and the first is measured. `satellites` are as in a profile."""

    name: str
    satellites: tuple[int, ...]
    agents: tuple[int, ...]
    request: Request


class CalibrationBench(NamedTuple):
    targets: list[Target]
    agents: int
    testbed: Testbed


def mission_of(scenario: Scenario) -> Mission | LongMission:
    with suppress(CoverageGapError):
        if not scenario.spans_orbits:
            return lay_out(scenario)
    return lay_out_hours(scenario)


def widths_of(mission: Mission | LongMission) -> Sequence[int]:
    """The images in each slot of every task."""
    return mission.widths if isinstance(mission, Mission) else [width for task in mission.widths for width in task]


def request_for(scenario: Scenario, mission: Mission | LongMission, depth: Depth) -> Request:
    compression, camera = scenario.compression, scenario.camera.image
    halved = compression.codec_name in SLOW_CODECS and not depth.both_codecs
    return Request(
        camera=camera,
        codec=compression.codec_name,
        effort=compression.effort_or_default,
        max_ratio=compression.max_ratio,
        cpu=_cpu(scenario, None),
        strip_rows=typical_rows(_planned_rows(scenario, mission), depth.strips // (1 + halved), camera),
        depth=depth,
    )


def _planned_rows(scenario: Scenario, mission: Mission | LongMission) -> list[int]:
    """From the paper's plan. Where that compresses nothing or does not exist, as if the source did all the work."""
    with suppress(InfeasibleError):
        unbounded = with_values(scenario, {"task.max_latency_s": None, "task.min_psnr_db": None})
        frames = islice(
            cut(make_plan(unbounded, mission=mission if isinstance(mission, Mission) else None)), FRAMES_CUT
        )
        if rows := [strip.rows for strips in frames for strip in strips if strip.share]:
            return rows
    height = scenario.camera.height_px
    shares = [math.ceil(width * height / scenario.cpu.cores) for width in widths_of(mission) if width]
    return [min(max(share, MIN_SPLIT_ROWS), height) for share in shares] or [height]


def _cpu(scenario: Scenario, satellite: int | None) -> Satellite:
    values = scenario.cpu.model_dump(include={"cores", "max_frequency_ghz", "core_power_w"})
    for entry in scenario.satellite:
        if entry.index == satellite:
            values |= entry.model_dump(include=set(values), exclude_none=True)
    return Satellite(max_frequency_hz=values.pop("max_frequency_ghz") * 1e9, **values)


def lay_out_bench(
    scenario: Scenario, satellites: int, request: Request, testbed: Testbed, board: str | None
) -> CalibrationBench:
    """Every remote board is its own kind, and keeps its place. Without one, only an agent of each kind is started."""
    testbed.check_ring(satellites)
    unlisted = Board(satellite=0, name=board or "local", clocks="paced", virtual=board)
    entries = {entry.satellite: entry for entry in testbed.board}

    def kind(entry: Board, satellite: int | None) -> tuple[object, ...]:
        if entry.host:
            return (entry.name,)
        if entry.virtual:
            return "virtual", entry.virtual, entry.meter == "none", bool(entry.external_meter)
        return entry.clocks, entry.meter, entry.shunt_ohms, bool(entry.external_meter), _cpu(scenario, satellite)

    kinds: dict[tuple[object, ...], list[int]] = {}
    for index in range(satellites):
        kinds.setdefault(kind(entries.get(index, unlisted), index), []).append(index)
    targets, started = [], []
    for place, (key, members) in enumerate(kinds.items()):
        entry, is_usual = entries.get(members[0], unlisted), key == kind(unlisted, None)
        name = entry.name if is_usual or entry is not unlisted else f"{entry.name}-{members[0]}"
        own = request.model_copy(update={"cpu": _cpu(scenario, members[0])})
        targets.append(
            Target(name, () if is_usual else tuple(members), tuple(members) if testbed.remote else (place,), own)
        )
        started.append(entry.model_copy(update={"satellite": place, "name": name}))
    if testbed.remote:
        return CalibrationBench(targets, satellites, testbed)
    if len(started) == 1 and request.depth.relay_s:  # Relaying needs a source.
        started.append(Board(satellite=1, name="relay-source", clocks="paced"))
    return CalibrationBench(targets, len(started), testbed.model_copy(update={"board": tuple(started)}))
