"""`smec plan`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.output import console
from hil.output.format_numbers import counted, percent
from protocol.base.errors import InputError

if TYPE_CHECKING:
    from protocol.plan import Plan


def register(app: typer.Typer) -> None:
    app.command()(plan)


def plan(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file (TOML).")],
    strategy: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="optimal, common-ratio, bcd, bcd-printed, local, direct, or FILE.py:FUNCTION."
        ),
    ] = "optimal",
    per_frame: console.PerFrameOption = False,
    max_iterations: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop bcd or bcd-printed after this many rounds.")
    ] = None,
    profile: console.ProfileOption = None,
    time_scale: Annotated[
        float | None,
        typer.Option(metavar="S", help="With --profile, state the same plan in bench seconds."),
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="PLAN", help="Save the plan here.")] = None,
    plugins: console.PluginOption = None,
    overrides: console.SetOption = None,
    as_json: console.JsonOption = False,
    testbed: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --profile, the file that says which board each satellite is."),
    ] = None,
    board: Annotated[
        str | None, typer.Option(metavar="KIND", help="With --profile, the virtual board of every other satellite.")
    ] = None,
) -> None:
    """Decide who compresses what, at which ratio and clock.

    Example: smec plan scenario.toml --set isl.eta=0.1 -o plan.json
    """
    from ground.checking.planfile import check_destination, save_plan
    from ground.planning import make_plan
    from ground.planning.cheap_latency import hint
    from ground.scenario import load_scenario
    from hil.bench.plugins import load_plugins

    load_plugins(plugins, testbed)
    loaded = load_scenario(scenario, overrides or ())
    if output:
        check_destination(output)
    if profile:
        from ground.planning.measured.planner import plan_from_profile
        from hil.bench.profiles import load_for_bench
        from hil.output.console.progress import ConsoleObserver

        if max_iterations:
            raise InputError("--max-iterations is for the bcd strategy, which does not plan from a profile")
        measured = load_for_bench(profile, testbed, board, ConsoleObserver())
        result = plan_from_profile(loaded, measured, strategy, per_frame, time_scale)
    elif testbed or board:
        raise InputError("--testbed and --board need --profile; a plan from the paper's models suits any bench")
    elif time_scale is not None:
        raise InputError("--time-scale needs --profile; a plan from the paper's models is stretched when it is run")
    else:
        result = make_plan(loaded, strategy, per_frame, max_iterations=max_iterations)
    if result.timeline is None and (advice := hint(loaded, result)):
        result = result.model_copy(update={"notices": (*result.notices, advice)})
    for text in result.notices:
        console.notice(f"note: {text}")
    if output:
        save_plan(result, output)
        console.notice(f"Saved the plan as {output}")
    if as_json:
        console.print_json(summary(result, loaded.task_names[0]))
    else:
        print(describe(result))


def summary(plan: "Plan", first_task: str) -> dict[str, Any]:
    from ground.prediction import predict
    from hil.output.mission_plan import timeline_json

    prediction = predict(plan)
    keys = {"strategy", "per_frame", "energy_j", "lower_bound_j", "solve_s", "slot_s", "max_latency_s", "notices"}
    frames = [
        frame.model_dump(exclude={"downlink_delay_s", "downlink_j_per_bit"}) | {"predicted_latency_s": latency_s}
        for frame, latency_s in zip(plan.frames, prediction.timing.latency_s, strict=True)
    ]
    return plan.model_dump(include=keys) | {
        "planned_from": "profile" if plan.is_calibrated else "paper",
        "time_scale": plan.time_scale or 1.0,
        "boards": plan.boards,
        "energy_source": "modelled",
        "idle_energy_j": prediction.idle_j,
        "images": plan.images,
        "frames": frames,
        "tasks": _tasks_json(plan, first_task, prediction.timing.latency_s),
        "timeline": plan.timeline and plan.environment and timeline_json(plan, plan.timeline, plan.environment),
    }


def _tasks_json(plan: "Plan", name: str, latencies_s: Sequence[float | None]) -> list[dict[str, Any]]:
    """A mission's tasks. Any other plan is one task, which is delivered with its last predicted arrival."""
    if plan.timeline:
        return [task.model_dump(include={"name", "source", "start_s", "images", "delivered_s"}) for task in plan.tasks]
    arrivals_s = [plan.capture_s(index) + seconds for index, seconds in enumerate(latencies_s) if seconds is not None]
    delivered_s = max(arrivals_s) / (plan.time_scale or 1.0) if arrivals_s else None
    return [{"name": name, "source": plan.source, "start_s": 0.0, "images": plan.images, "delivered_s": delivered_s}]


def describe(plan: "Plan") -> str:
    from ground.planning.hours.bound_scope import bound_scope
    from ground.prediction import predict
    from hil.output import mission_plan

    energy, prediction, timeline = plan.energy_j, predict(plan), plan.timeline
    how = f"{plan.strategy}, frame by frame" if plan.per_frame else plan.strategy
    modelled = "All figures are modelled; times are h:mm:ss." if timeline else "Energy and latency are modelled."
    lines = [
        f"Plan      {how}; solved in {plan.solve_s:.2f} s. {modelled}",
        *(
            mission_plan.mission_lines(plan, timeline, plan.environment)
            if timeline and plan.environment
            else _slots(plan)
        ),
        f"Energy    {energy.total:.6g} J: scatter {energy.scatter:.4g}, processing {energy.processing:.4g}, "
        f"gather {energy.gather:.4g}",
    ]
    if plan.is_calibrated:
        seconds = f"; times are bench seconds at time scale {plan.time_scale:g}" if plan.time_scale else ""
        lines.insert(1, f"Profile   cpu.boards = {plan.boards:g} in each satellite; processing is above idle{seconds}")
    if idle_j := prediction.idle_j:
        aim = "" if timeline else "; the plan makes the sum least"
        lines.append(f"Idle      {idle_j:.6g} J more until the last arrival{aim}")
    elif plan.lower_bound_j:
        gap = 1 - plan.lower_bound_j / energy.total
        gap_text = percent(100 * gap) if gap >= 1e-3 else f"{gap:.1e}"
        rival = bound_scope(plan) if timeline else "such plan"
        lines.append(f"Bound     no {rival} takes under {plan.lower_bound_j:.6g} J (a gap of {gap_text})")
    if timeline:
        lines += [*mission_plan.limit_lines(plan, timeline), "", *_aligned(mission_plan.task_rows(plan))]
        lines += ["", *_table(plan)] if plan.images else []
    elif plan.images:
        worst_s, frame = max((seconds or 0.0, -index) for index, seconds in enumerate(prediction.timing.latency_s))
        bound = f"; the bound is {plan.max_latency_s:g} s" if plan.max_latency_s else ""
        lines += [f"Latency   at most {worst_s:.3g} s, in frame {-frame}{bound}", "", *_table(plan)]
    return "\n".join(lines)


def _slots(plan: "Plan") -> list[str]:
    return [
        f"Task      {counted(plan.images, 'image')} in {counted(len(plan.frames), 'frame')}"
        f" of {plan.slot_s * 1e3:.4g} ms",
        f"Ring      {counted(len(plan.satellites), 'satellite')}, source {plan.source}, destination "
        + " then ".join(map(str, dict.fromkeys(frame.destination for frame in plan.frames)))
        + f", downlink {_span([frame.downlink_bps / 1e9 for frame in plan.frames], '.4g')} Gb/s",
    ]


def _table(plan: "Plan") -> list[str]:
    by_satellite = defaultdict(list)
    for frame in plan.frames:
        for segment in frame.segments:
            by_satellite[segment.satellite].append(segment)
    rows = [("Satellite", "Images", "Share", "Ratio", "Clock GHz")]

    def add(name: str, bits: float, ratios: str, clocks: str) -> None:
        images = bits / plan.camera.image_bits
        rows.append((name, f"{images:.2f}", f"{100 * images / plan.images:.1f} %", ratios, clocks))

    for satellite, segments in sorted(by_satellite.items()):
        ratios, clocks_ghz = [s.ratio for s in segments], [s.frequency_hz / 1e9 for s in segments]
        add(str(satellite), sum(s.bits for s in segments), _span(ratios, ".2f"), _span(clocks_ghz, ".3g"))
    if direct_bits := sum(frame.direct_bits for frame in plan.frames):
        add("direct", direct_bits, "", "")
    return _aligned(rows)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def _span(values: list[float], style: str) -> str:
    return " to ".join(dict.fromkeys(format(value, style) for value in (min(values), max(values))))
