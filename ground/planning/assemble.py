"""Turns an allocation into a plan."""

from functools import cache
from typing import Any

from ground.costs import paper
from ground.planning.problem import Allocation, Problem
from ground.prediction import Prediction, predict
from ground.scenario import Scenario
from protocol.base.errors import InputError
from protocol.base.limits import MAX_DISTINCT_SHARES, MAX_PLAN_SHARES
from protocol.plan import CostModel, Energy, Frame, Link, Plan, Satellite, Share

NO_QUALITY = "task.min_psnr_db is not applied: the paper's models know nothing of quality, but a profile does"
ALL_KEPT = "the plan expects the screening step to keep every strip; set screening.expected_kept, or give a --profile"


def blank_plan(scenario: Scenario, problem: Problem, strategy: str, per_frame: bool, notices: tuple[str, ...]) -> Plan:
    """The ring and its task, with every frame sent down raw. `filled` gives it its shares and its energy."""
    columns = (problem.widths, problem.destinations, problem.downlink_bps, problem.downlink_delay_s)
    frames = tuple(
        Frame(
            width=width,
            destination=destination,
            downlink_bps=rate_bps,
            downlink_delay_s=delay_s,
            downlink_j_per_bit=paper.link_j_per_bit(problem.downlink_power_w, rate_bps),
            direct_bits=width * problem.camera.image_bits,
            segments=(),
        )
        for width, destination, rate_bps, delay_s in zip(*(column.tolist() for column in columns), strict=True)
    )
    parts = (problem.slot_s, problem.source, problem.satellites, problem.links, problem.cost, frames)
    own = {"per_frame": per_frame, "notices": notices, "scenario": _self_contained(scenario, problem)}
    return ring_plan(scenario, strategy, *parts).model_copy(update=own)


def ring_plan(
    scenario: Scenario,
    strategy: str,
    slot_s: float,
    source: int,
    satellites: tuple[Satellite, ...],
    links: tuple[Link, ...],
    cost: CostModel,
    frames: tuple[Frame, ...],
) -> Plan:
    """What every plan of a scenario starts from."""
    return Plan(
        strategy=strategy,
        slot_s=slot_s,
        boards=scenario.cpu.boards,
        source=source,
        camera=scenario.camera.image,
        codec=scenario.compression.codec_name,
        effort=scenario.compression.effort,
        screening=scenario.screening.step,
        cost=cost,
        satellites=satellites,
        links=links,
        frames=frames,
        energy_j=Energy(total=0, scatter=0, processing=0, gather=0),
    )


def _self_contained(scenario: Scenario, problem: Problem) -> dict[str, Any]:
    """The scenario as JSON, with the widths in place of an area file, and the ring's true size."""
    data = scenario.model_dump(mode="json", exclude_none=True)
    data["task"].pop("area", None)
    data["task"]["frame_widths"] = problem.widths.tolist()
    data["ring"]["satellites"] = len(problem.satellites)
    return data


def filled(blank: Plan, allocation: Allocation) -> Plan:
    """The blank plan with the allocation's shares, and with the cycles and energy that its cost model gives them."""
    _check_size(blank, allocation)

    @cache
    def shared_out(group: int, width: int) -> dict[str, Any]:
        bits, cost = width * blank.camera.image_bits, blank.cost
        segments = tuple(
            Share(
                satellite=satellite,
                bits=fraction * bits,
                ratio=ratio,
                frequency_hz=frequency_hz or blank.satellites[satellite].max_frequency_hz,
                cycles=fraction * bits * paper.cycles_per_bit(ratio, cost) if cost else 0.0,
            )
            for satellite, fraction, ratio, frequency_hz in allocation.parts[group]
        )
        return {"direct_bits": allocation.direct[group] * bits, "segments": segments}

    frames = tuple(
        frame.model_copy(update=shared_out(group, frame.width)) if frame.width else frame
        for frame, group in zip(blank.frames, allocation.groups.tolist(), strict=True)
    )
    prediction = predict(blank.model_copy(update={"frames": frames}))
    if blank.cost is None:
        frames = with_cycles(frames, prediction)
    notices = (*blank.notices, *allocation.notices)
    return blank.model_copy(update={"frames": frames, "energy_j": prediction.energy_j, "notices": notices})


def with_cycles(frames: tuple[Frame, ...], prediction: Prediction) -> tuple[Frame, ...]:
    """Measured cycles depend on the strips, which are cut only once the shares are known."""
    counted = (
        tuple(share.model_copy(update={"cycles": job.cycles}) for share, job in zip(f.segments, jobs, strict=True))
        for f, jobs in zip(frames, prediction.jobs, strict=True)
    )
    return tuple(f.model_copy(update={"segments": shares}) for f, shares in zip(frames, counted, strict=True))


def _check_size(blank: Plan, allocation: Allocation) -> None:
    kinds = [(group, f.width) for f, group in zip(blank.frames, allocation.groups.tolist(), strict=True) if f.width]
    # By a profile, the cycles of like frames differ with the rows that each one's strips get.
    for counted, most in ((kinds, MAX_PLAN_SHARES), (set(kinds) if blank.cost else kinds, MAX_DISTINCT_SHARES)):
        if (shares := sum(len(allocation.parts[group]) for group, _ in counted)) > most:
            raise InputError(
                f"the plan would hold {shares} shares of frames, and the limit is {most}; shorten the task, or make "
                "distant satellites relay_only"
            )
