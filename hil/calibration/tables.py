"""Turns a board's raw samples into its operating points, levels and cost of relaying. Pure.

Workers wait for their next strip, and a virtual board's also for the host. The share of the time that they executed is
a level's `occupancy`, and the rest is filled in at the watts of an executing core at that clock. That suits a virtual
board, whose power is linear in its busy cores; a real board's may not be. A level under 70 % judges no model.

A level's `speed` compares the same strips with one core at the top clock, so it shows what memory and other busy cores
cost. It includes waiting, and `own_speed` does not.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import fmean, stdev
from typing import TypeVar

import numpy as np
from scipy.optimize import nnls

from ground.costs.paper import core_power_w
from ground.costs.profile import BoardProfile, Level, OperatingPoint, Relay
from ground.costs.samples import RelaySample, Sample
from hil.calibration.recipe import paced_clocks_hz
from hil.calibration.sizes import with_size_factors
from protocol.messages.trials import Cost, Setting
from protocol.plan import Camera, Satellite
from protocol.plan.levels import takes_turns

K = TypeVar("K", bound=Hashable)
LevelKey = tuple[float, int]  # A clock, and a count of busy cores.
StripPlace = tuple[int, int, int]  # As in `Cost.place`.

MOST_FIXED = 0.9  # Of a strip's time. Tiny strips may show no cost for a bit at all.
CROWDED = 1.15  # Real time over a core's own time, from which one worker is said to have waited for the host.
LEAST_MET = 0.95
LEAST_OCCUPANCY = 0.7  # Below this, a level's power is more inferred than read, and judges no model.


def tabulate(board: BoardProfile, camera: Camera, cpu: Satellite) -> BoardProfile:
    """`cpu` gives the paper's power model, for a board without a meter."""
    good = [sample for sample in board.samples if not sample.set_aside]
    is_paced = board.info.is_paced
    host_speed = _host_speed(good) if is_paced else None
    filled = board.model_copy(
        update={
            "points": tuple(_points(good, camera, host_speed)),
            "levels": tuple(_paced_levels(cpu) if is_paced else _levels(good, board, camera, cpu)),
            "relay": _relay(board.relay_samples),
            "host_speed": host_speed,
        }
    )
    return filled.model_copy(update={"notes": tuple(_notes(filled))})


def _group(samples: Iterable[Sample], key: Callable[[Sample], K]) -> dict[K, list[Sample]]:
    groups: defaultdict[K, list[Sample]] = defaultdict(list)
    for sample in samples:
        groups[key(sample)].append(sample)
    return dict(groups)


def _costs(samples: Iterable[Sample]) -> list[Cost]:
    return [cost for sample in samples for cost in sample.costs]


def _host_speed(samples: Sequence[Sample]) -> float | None:
    read = [(cost.host_speed, cost.cpu_s) for cost in _costs(samples) if cost.host_speed and cost.cpu_s]
    return sum(speed * cpu_s for speed, cpu_s in read) / sum(cpu_s for _, cpu_s in read) if read else None


def _points(samples: Sequence[Sample], camera: Camera, host_speed: float | None) -> list[OperatingPoint]:
    measured = []
    for setting, group in _group((s for s in samples if s.sweep not in ("size", "level")), lambda s: s.setting).items():
        thin, costs = group[0].sweep != "ratio", [at_speed(cost, host_speed) for cost in _costs(group)]
        point = _point(setting, costs, 0.0 if thin else _fixed_s(costs), camera)
        measured.append((point.model_copy(update={"thin": thin}), costs))
    points = with_size_factors(measured, camera.row_bits)
    return sorted(points, key=lambda point: (point.codec, point.mode, point.effort, point.ratio))


def at_speed(cost: Cost, host_speed: float | None) -> Cost:
    """As a run's jobs are corrected: what the strip would have cost if a paced host had not drifted."""
    if not (host_speed and cost.host_speed):
        return cost
    factor = cost.host_speed / host_speed
    return cost.model_copy(update={"busy_s": cost.busy_s * factor, "cycles": cost.cycles and cost.cycles * factor})


def _fixed_s(costs: Sequence[Cost]) -> float:
    """The intercept of time against height. Errors are relative, or the tallest strips would decide it."""
    if len({cost.rows for cost in costs}) < 2:
        return 0.0
    rows = np.array([cost.rows for cost in costs], dtype=float)
    seconds = np.array([cost.busy_s / cost.repeats for cost in costs])
    expected = rows
    for _ in range(4):  # Weights come from the line, since weights from the data would favour lucky strips.
        design = np.column_stack((np.ones_like(rows), rows))
        line = nnls(design / expected[:, None], seconds / expected)[0]
        expected = design @ line
    return float(line[0])


def _point(setting: Setting, costs: Sequence[Cost], fixed_s: float, camera: Camera) -> OperatingPoint:
    repeats = np.array([cost.repeats for cost in costs])
    bits = np.array([cost.rows * camera.row_bits for cost in costs], dtype=float) * repeats
    seconds = np.array([cost.busy_s for cost in costs])
    fixed_s = min(fixed_s, MOST_FIXED * float(seconds.sum() / repeats.sum()))
    seconds_per_bit = float((seconds.sum() - fixed_s * repeats.sum()) / bits.sum())
    errors = seconds / (fixed_s * repeats + seconds_per_bit * bits) - 1
    counted = [cost for cost in costs if cost.cycles]
    cycles_per_s = sum(c.cycles or 0 for c in counted) / sum(c.busy_s for c in counted) if counted else None
    scores = [cost.psnr_db for cost in costs if cost.psnr_db is not None]
    noise = np.average([0.0 if c.psnr_db is None else 10 ** (-c.psnr_db / 10) for c in costs], weights=bits)
    return OperatingPoint(
        codec=setting.codec,
        effort=setting.effort,
        mode=setting.mode,
        ratio=setting.ratio,
        achieved_ratio=float(bits.sum()) / 8 / sum(cost.sent_bytes for cost in costs),
        psnr_db=-10 * math.log10(noise) if scores else None,
        worst_psnr_db=min(scores, default=None),
        seconds_per_bit=seconds_per_bit,
        fixed_s=fixed_s,
        cycles_per_bit=cycles_per_s and cycles_per_s * seconds_per_bit,
        fixed_cycles=cycles_per_s and cycles_per_s * fixed_s,
        spread=float(np.sqrt(np.average(errors**2, weights=bits))),
        lossless_share=float(np.average([cost.lossless for cost in costs], weights=bits)),
        strips=int(repeats.sum()),
    )


def _paced_levels(cpu: Satellite) -> list[Level]:
    """A paced core's time is its cycles over its clock, and its power is the paper's law."""
    levels = []
    for hz in paced_clocks_hz(cpu):
        speed = hz / cpu.max_frequency_hz
        levels.append(Level(frequency_hz=hz, busy_cores=0, power_w=0.0))
        levels += [
            Level(frequency_hz=hz, busy_cores=busy, power_w=busy * core_power_w(cpu, hz), speed=speed, own_speed=speed)
            for busy in range(1, cpu.cores + 1)
        ]
    return levels


def _levels(samples: Sequence[Sample], board: BoardProfile, camera: Camera, cpu: Satellite) -> list[Level]:
    groups = _group((s for s in samples if s.sweep == "level"), lambda s: (s.frequency_hz, s.busy_cores))
    top_hz = max((sample.frequency_hz for sample in board.samples), default=0.0)
    speeds = _speeds(groups, top_hz, board.info.is_physical, camera)
    levels = []
    for hz in sorted({hz for hz, _ in groups}):
        loads = {busy: group for (clock_hz, busy), group in groups.items() if clock_hz == hz}
        if board.info.meter is None:
            powers = {busy: {"power_w": busy * core_power_w(cpu, hz)} for busy in (0, *loads)}
        else:
            powers = _metered(loads) if 0 in loads else {}
        levels += [
            Level(frequency_hz=hz, busy_cores=busy, **powers[busy], **speeds.get((hz, busy), {}))
            for busy in sorted(powers)
            if not busy or (hz, busy) in speeds
        ]
    return levels


def _speeds(
    groups: dict[LevelKey, list[Sample]], top_hz: float, real_clocks: bool, camera: Camera
) -> dict[LevelKey, dict[str, float]]:
    """Each level is set against one core at the top clock, on the same strips."""
    if (top_hz, 1) not in groups:
        return {}
    costs = {point: _costs(group) for point, group in groups.items() if point[1]}
    if real_clocks:
        usual_s = _seconds_by_strip(costs[top_hz, 1])
        own_speeds = {point: _efficiency(found, usual_s) for point, found in costs.items()}
    else:
        usual_s, own_speeds = _virtual_speeds(costs, top_hz)
    top_bps = sum(rows for _, _, rows in usual_s) * camera.row_bits / sum(usual_s.values())
    speeds = {}
    for (hz, busy), own_speed in own_speeds.items():
        if own_speed:
            speed = own_speed / max(_waiting(costs[hz, busy]), 1.0)
            speeds[hz, busy] = {"speed": speed, "own_speed": own_speed, "throughput_bps": busy * speed * top_bps}
    return speeds


def _virtual_speeds(
    costs: dict[LevelKey, list[Cost]], top_hz: float
) -> tuple[dict[StripPlace, float], dict[LevelKey, float | None]]:
    """The strips' seconds at the top clock, and each level's own speed, for a virtual board's cores.

    They work on a host and then wait, so all clocks are pooled, which averages out the drift of a shared host.
    It takes longer while another worker computes. A trial's workers start together and so nearly always meet; in a run
    they meet by chance, which is small at a low clock. At the lowest they take turns, and never meet.
    """
    cores = max(busy for _, busy in costs)
    stretches = {point: sum(c.busy_s for c in found) / sum(c.cpu_s for c in found) for point, found in costs.items()}
    apart = {point for point, stretch in stretches.items() if point[1] == 1 or takes_turns(stretch, cores)}
    alone: list[Cost] = []
    crowded: list[Cost] = []
    for (hz, busy), found in costs.items():
        at_top = [cost.model_copy(update={"busy_s": cost.busy_s * hz / top_hz}) for cost in found]
        (alone if (hz, busy) in apart else crowded).extend(at_top)
    usual_s = _seconds_by_strip(alone)
    slowdown = max(1 / (_efficiency(crowded, usual_s) or 1.0) - 1, 0.0)  # Less is the host's own speed wandering.
    speeds: dict[LevelKey, float | None] = {}
    for (hz, busy), stretch in stretches.items():
        meeting = 0.0 if (hz, busy) in apart else 1 - max(1 - 1 / stretch, 0.0) ** (busy - 1)
        speeds[hz, busy] = hz / top_hz / (1 + slowdown * meeting)
    return usual_s, speeds


def _seconds_by_strip(costs: Sequence[Cost]) -> dict[StripPlace, float]:
    return {
        place: sum(c.busy_s for c in costs if c.place == place) / sum(c.repeats for c in costs if c.place == place)
        for place in sorted({cost.place for cost in costs})
    }


def _efficiency(costs: Sequence[Cost], usual_s: dict[StripPlace, float]) -> float | None:
    """The time that these strips usually take, over the time that they took. None if none of them is known."""
    same = [cost for cost in costs if cost.place in usual_s]
    return sum(usual_s[c.place] * c.repeats for c in same) / sum(c.busy_s for c in same) if same else None


def _waiting(costs: Sequence[Cost]) -> float:
    return sum(cost.wall_s for cost in costs) / sum(cost.busy_s for cost in costs)


def _metered(loads: dict[int, list[Sample]]) -> dict[int, dict[str, float]]:
    """Power at one clock by count of busy cores, had they never waited.

    The time that they waited is filled in at the watts of an executing core, which all counts help to find.
    """
    read = {busy: _mean_power(group) for busy, group in loads.items()}
    idle_w, idle_error_w = read.pop(0)
    shares = {busy: fmean(min(s.occupancy or 1.0, 1.0) for s in loads[busy]) for busy in read}
    active = np.array([busy * shares[busy] for busy in read])
    weights = active / (active @ active) if read else active
    core_w = float(weights @ [power_w - idle_w for power_w, _ in read.values()])
    core_error_w = math.hypot(*(weights * [error_w for _, error_w in read.values()]), weights.sum() * idle_error_w)
    powers = {0: {"power_w": max(idle_w, 0.0), "uncertainty_w": idle_error_w}}
    for busy, (power_w, error_w) in read.items():
        waiting = busy * (1 - shares[busy])
        powers[busy] = {
            "power_w": max(power_w + waiting * core_w, 0.0),
            "uncertainty_w": math.hypot(error_w, waiting * core_error_w),
            "occupancy": shares[busy],
        }
    return powers


def _mean_power(samples: Sequence[Sample]) -> tuple[float, float]:
    """And its uncertainty. The meter's gain error does not average out, so a window's own is the floor."""
    powers_w = [sample.power_w for sample in samples if sample.power_w is not None]
    scatter_w = stdev(powers_w) / math.sqrt(len(powers_w)) if len(powers_w) > 1 else 0.0
    return fmean(powers_w), max(scatter_w, fmean(sample.uncertainty_w or 0.0 for sample in samples))


def _relay(samples: Sequence[RelaySample]) -> Relay | None:
    idle, busy = [s for s in samples if not s.bits], [s for s in samples if s.bits]
    if not idle or len({sample.chunk_bytes for sample in busy}) < 2:
        return None
    idle_share = sum(sample.cpu_s for sample in idle) / sum(sample.duration_s for sample in idle)
    chunks = np.array([sample.bits / 8 / sample.chunk_bytes for sample in busy])
    seconds = np.array([sample.cpu_s - idle_share * sample.duration_s for sample in busy])
    megabits = np.array([8 * sample.chunk_bytes / 1e6 for sample in busy])
    per_chunk, per_megabit = nnls(np.column_stack((np.ones_like(megabits), megabits)), seconds / chunks)[0]
    return Relay(seconds_per_bit=float(per_megabit) / 1e6, seconds_per_chunk=float(per_chunk), idle_share=idle_share)


def _notes(board: BoardProfile) -> list[str]:
    notes = [
        f"{count} of {len(board.samples)} samples were set aside because {reason}"
        for reason, count in Counter(sample.set_aside for sample in board.samples if sample.set_aside).items()
    ]
    tried = {(sample.frequency_hz, sample.busy_cores) for sample in board.samples if sample.sweep == "level"}
    if lost := sorted(tried - {(level.frequency_hz, level.busy_cores) for level in board.levels}):
        listed = ", ".join(f"{busy} at {hz / 1e6:.0f} MHz" for hz, busy in lost[:6]) + (
            ", ..." if len(lost) > 6 else ""
        )
        notes.append(f"no usable sample for these counts of busy cores, so they are left out: {listed}")
    alone = _costs(s for s in board.samples if s.sweep == "ratio" and not s.set_aside)
    if alone and not board.info.is_paced and (waiting := _waiting(alone)) > CROWDED:
        notes.append(
            f"other work on the host made a lone worker take {waiting:.1f} times as long, and speeds include that; "
            "calibrate again when the host is quiet"
        )
    if waited := [level.occupancy for level in board.levels if level.occupancy and level.occupancy < LEAST_OCCUPANCY]:
        notes.append(
            f"at {len(waited)} of {len(board.levels)} levels the cores executed for as little as {min(waited):.0%} of "
            "the time; the rest of their power is inferred, so they are left out of the verdicts"
        )
    if missed := {p.ratio for p in board.points if p.ratio and not p.thin and p.achieved_ratio < p.ratio * LEAST_MET}:
        notes.append(f"the codec fell short of these ratios: {', '.join(f'{r:g}' for r in sorted(missed))}")
    if board.relay is None and board.info.is_physical:
        notes.append("the cost of relaying was not measured")
    return notes
