"""Fits a scenario's satellites to their calibrated boards, and lists what each may choose from."""

import math
from collections.abc import Iterator, Sequence

from ground.costs.measured import MeasuredCpu
from ground.costs.paper import core_power_w
from ground.costs.profile import TOLERANCE, BoardProfile, OperatingPoint
from ground.planning.measured.unknowns import WorkerChoices
from ground.scenario import Scenario
from protocol.plan import Plan, Satellite
from protocol.plan.levels import level_for


def fitted(satellite: Satellite, board: BoardProfile) -> Satellite:
    """With no more cores than were measured, and a top clock that the board can reach down to."""
    top_hz = satellite.max_frequency_hz
    if not board.info.is_paced:
        top_hz = max(top_hz, min(board.frequencies_hz, default=0.0))
    pinned_hz = satellite.pinned_frequency_hz
    if pinned_hz and not board.info.is_paced and board.frequencies_hz:
        pinned_hz = level_for(pinned_hz, _up_to(board.frequencies_hz, top_hz))
    return satellite.model_copy(
        update={
            "cores": min(
                satellite.cores, max(map(board.cores_at, _up_to(board.frequencies_hz, top_hz)), default=0) or 1
            ),
            "max_frequency_hz": top_hz,
            "pinned_frequency_hz": pinned_hz,
            "min_frequency_hz": 0.0,  # The board has a lowest clock of its own.
            "core_power_w": core_power_w(satellite, top_hz),
        }
    )


def _up_to(clocks_hz: list[float], top_hz: float) -> list[float]:
    return [hz for hz in clocks_hz if hz <= top_hz * (1 + 1e-9)]


def offered(cpu: MeasuredCpu, scenario: Scenario) -> WorkerChoices:
    return WorkerChoices(_points(cpu, scenario), clocks_hz(cpu))


def clocks_hz(cpu: MeasuredCpu) -> list[float]:
    """Up to the scenario's top clock, and without those at which so many cores made the board throttle."""
    pinned_hz = cpu.satellite.pinned_frequency_hz
    allowed_hz = [pinned_hz] if pinned_hz else _up_to(cpu.clocks_hz, cpu.satellite.max_frequency_hz)
    return [hz for hz in allowed_hz if cpu.cores_at(hz) >= cpu.satellite.cores]


def _points(cpu: MeasuredCpu, scenario: Scenario) -> list[OperatingPoint]:
    """The measured ratios up to the scenario's limit, and that limit, where they keep the floor on quality."""
    max_ratio, floor_db = scenario.compression.max_ratio, scenario.task.min_psnr_db
    ratios = [scenario.compression.ratio] if scenario.compression.ratio else [p.ratio or 1.0 for p in cpu.points]
    allowed = [cpu.screened(cpu.point(ratio)) for ratio in sorted({min(ratio, max_ratio) for ratio in ratios})]
    return [point for point in allowed if floor_db is None or point.psnr_db is None or point.psnr_db >= floor_db]


def notices(cpu: MeasuredCpu, asked: Satellite, scenario: Scenario) -> Iterator[str]:
    """Where the plan has less to choose from than the scenario or the board would give."""
    name, satellite, top_ratio = cpu.board.name, cpu.satellite, cpu.points[-1].ratio or 1.0
    if top_ratio * (1 + TOLERANCE) < scenario.compression.max_ratio:
        yield (
            f"the profile of {name} goes up to a ratio of {top_ratio:g}, so none above it is planned, though "
            f"compression.max_ratio is {scenario.compression.max_ratio:g}"
        )
    if satellite.cores < asked.cores:
        yield f"{name} was measured with at most {satellite.cores} busy cores, so the plan does not use {asked.cores}"
    if satellite.max_frequency_hz > asked.max_frequency_hz:
        yield (
            f"{name} has no clock as low as the scenario's {asked.max_frequency_hz / 1e9:g} GHz, so it runs at "
            f"{satellite.max_frequency_hz / 1e9:g} GHz"
        )
    elif satellite.max_frequency_hz * (1 + TOLERANCE) < cpu.top_hz:
        yield (
            f"{name} goes up to {cpu.top_hz / 1e9:g} GHz, but cpu.max_frequency_ghz holds it to "
            f"{satellite.max_frequency_hz / 1e9:g}"
        )
    if (hz := satellite.pinned_frequency_hz) and not math.isclose(hz, asked.pinned_frequency_hz or hz):
        yield f"{name} was not measured at cpu.frequency_ghz, so its clock is pinned at {hz / 1e9:g} GHz"
    if not cpu.is_metered:
        yield f"{name} has no meter, so its power is modelled: the scenario's cubic law, with no static power"


def quality_notices(cpus: Sequence[MeasuredCpu], plan: Plan, scenario: Scenario) -> Iterator[str]:
    floor_db = scenario.task.min_psnr_db
    used = {(segment.satellite, segment.ratio) for frame in plan.frames for segment in frame.segments}
    worst_db = min((cpus[n].point(ratio).worst_psnr_db or math.inf for n, ratio in used), default=math.inf)
    if floor_db is not None and worst_db < floor_db:
        yield (
            f"every planned ratio keeps task.min_psnr_db on average, but the worst calibrated strip had "
            f"{worst_db:.1f} dB, so expect some strips under it"
        )
