"""The part of a profile that a plan carries, and whether it fits the plan's scenario and a bench.

Another bit depth, count of bands, codec, effort, kind of bench or paced top clock is refused, and so is a ratio, clock
or count of cores outside what was measured. Another image size gets a notice. Another model, power mode, meter, codec
kernel or software version gets a warning in the run.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from ground.costs.profile import PROFILE_FORMAT, BoardProfile, Profile
from ground.costs.screening import LEAST_KEPT
from protocol.base.errors import InputError
from protocol.codec import kernel, names
from protocol.messages.control import Description
from protocol.messages.hardware import BoardInfo
from protocol.plan import Plan

KINDS = {"emulated": "a paced host", "simulated": "a virtual board", "hardware": "a board with real clocks"}


def effort_of(plan: Plan) -> int:
    return names.effort_or_default(plan.codec, plan.effort)


def profile_of(plan: Plan) -> Profile:
    """The profile that a plan carries. Version 1 stored the bench's hosts beside it, and those are ignored."""
    return PROFILE_FORMAT.load((plan.profile or {}).get("profile"), "the plan's profile is damaged")


def kept_fraction(plan: Plan, profile: Profile) -> float:
    """What the plan's screening step kept of the calibration's images. That is the same on every board."""
    measured = profile.board_for(plan.source).screening
    return max(measured.kept, LEAST_KEPT) if plan.screening and measured else 1.0


def _screening_notices(plan: Plan, boards: Sequence[BoardProfile]) -> Iterator[str]:
    """Raises if the plan's step was not measured, as it is now, on each of these boards."""
    if (step := plan.screening) is None:
        return
    for board in boards:
        if (measured := board.screening) is None or measured.step != step:
            raise InputError(
                f"the profile of {board.name} has not measured the screening step {step}; calibrate with this scenario"
            )
        if plan.plugins.get(step, measured.digest) != measured.digest:
            raise InputError(f"the screening step {step} has changed since {board.name} was calibrated; do that again")
        if plan.cost is None and plan.scenario.get("screening", {}).get("expected_kept") is not None:
            yield f"the profile found that {step} keeps {measured.kept:.3g}, which replaces screening.expected_kept"


def attach(plan: Plan, profile: Profile) -> Plan:
    """The plan with what it needs of the profile, and a notice for each doubt. What cannot fit at all is refused."""
    notices = profile.check_camera(plan.camera)
    if (digest := profile.plugins.get(plan.codec)) and plan.plugins.get(plan.codec, digest) != digest:
        raise InputError(f"the codec {plan.codec} has changed since it was calibrated; do that again")
    boards = [profile.board_for(n) for n in range(len(plan.satellites))]
    used = [board for board in profile.boards if any(board is other for other in boards)]
    for n, (board, satellite) in enumerate(zip(boards, plan.satellites, strict=True)):
        if not board.frequencies_hz:
            raise InputError(f"the profile of {board.name} has no usable clock; calibrate it again")
        top_hz = board.frequencies_hz[-1]
        if board.info.is_paced and not math.isclose(top_hz, satellite.max_frequency_hz):
            raise InputError(
                f"the profile of {board.name} was paced for a top clock of {top_hz / 1e9:g} GHz, and satellite {n} "
                f"has {satellite.max_frequency_hz / 1e9:g} GHz; calibrate with this scenario"
            )
    notices += _screening_notices(plan, used)
    notices += [f"the profile of {board.name}: {note}" for board in used for note in board.notes]
    if profile.imagery.synthetic:
        notices.append("the profile was measured on synthetic images, so its quality does not hold for real scenes")
    imagery = profile.imagery.model_copy(update={"tiles": ()})
    part = profile.model_copy(update={"boards": tuple(_trimmed(board, plan) for board in used), "imagery": imagery})
    data = {"profile": part.model_dump(mode="json", exclude_none=True)}
    return plan.model_copy(update={"profile": data, "notices": tuple(dict.fromkeys((*plan.notices, *notices)))})


def _trimmed(board: BoardProfile, plan: Plan) -> BoardProfile:
    points = tuple(board.operating_points(plan.codec, effort_of(plan)))
    return board.model_copy(update={"points": points, "samples": (), "relay_samples": (), "heat_samples": ()})


def check_bench(plan: Plan, found: Sequence[BoardInfo]) -> None:
    """Refuses a bench on which the plan's clocks and predictions would mean something else."""
    profile = profile_of(plan)
    for n, info in enumerate(found):
        board = profile.board_for(n)
        was, now = board.info.frequency_control, info.frequency_control
        if was != now or (now == "simulated" and board.info.model != info.model):
            raise InputError(
                f"satellite {n} is {KINDS[now]} ({info.model}), and its profile was measured on {KINDS[was]} "
                f"({board.info.model}); give the --board or --testbed that was calibrated, or calibrate this bench"
            )


def bench_doubts(plan: Plan, found: dict[int, Description]) -> Iterator[str]:
    """Smaller differences between the bench that was calibrated and the one that flew."""
    profile = profile_of(plan)
    differing: defaultdict[str, list[int]] = defaultdict(list)
    for n, description in sorted(found.items()):
        board = profile.board_for(n)
        was, now = _traits(board.info, board.software), _traits(description.board, description.software)
        if changes := [f"{key} {now[key]}, not {was[key]}" for key in was if was[key] != now.get(key, was[key])]:
            differing["; ".join(changes)].append(n)
    for text, satellites in differing.items():
        others = f" and {len(satellites) - 1} more" if len(satellites) > 1 else ""
        yield f"the predictions are for another bench: satellite {satellites[0]}{others} had {text}"


def _traits(info: BoardInfo, software: dict[str, str]) -> dict[str, object]:
    levels_hz = info.policies[0].levels_hz if info.policies else ()
    return {
        "the model": info.model,
        "a core count of": info.cores,
        "the power mode": info.power_mode or "none",
        "the meter": info.meter.name if info.meter else "none",
        "the codec kernel": software.get(kernel.SOFTWARE_KEY, "numpy"),
        "the clocks": f"{min(levels_hz) / 1e6:g} to {max(levels_hz) / 1e6:g} MHz" if levels_hz else "of a paced host",
        **{name: version for name, version in software.items() if name != kernel.SOFTWARE_KEY},
    }
