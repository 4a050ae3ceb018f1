"""Checks one board that answers: its software, clocks, meter, timekeeping and disk."""

from collections.abc import Callable, Iterator
from functools import partial

from hil.bench.exercise import Effort, exercise, levels_of, settle_s, top_hz_of
from hil.bench.ring import Ring
from hil.deploy.bundle import DISTRIBUTION, agent_version
from hil.doctor.finding import Finding, subject_of
from hil.doctor.power import implausible_reading
from hil.testbed import Board
from onboard.drivers.boards.sampler import HEALTH_PERIOD_S
from onboard.drivers.timing.cycles import COUNTER_PROBLEMS
from protocol.base.errors import SmecError
from protocol.messages.control import Description
from protocol.messages.hardware import BoardInfo

PACED_STEP_S = 0.1
METER_INTERVALS = 3
CLOCK_TOLERANCE = 0.05  # Some drivers report an estimate of the clock, not the level.
TIMING_S = 0.002
LEAST_FREE_BYTES, AMPLE_FREE_BYTES = 128 * 2**20, 2**30

Report = Callable[..., Finding]


def check_board(ring: Ring, board: Board) -> Iterator[Finding]:
    """Runs a board's checks. If the one called `control` is not ok, the board takes no plan and cannot test links."""
    report, description = partial(Finding, subject_of(board)), ring.descriptions[board.satellite]
    info, deploy = description.board, f"run smec deploy --only {board.name}"
    yield _version(report, description, deploy)
    if board.host and info.is_paced != (board.clocks == "paced"):
        text = f'the testbed file has clocks = "{board.clocks}", but the agent was started otherwise'
        yield report("settings", "failed", text, deploy)
    yield _timing(report, ring, board.satellite)
    yield _space(report, description.free_bytes)
    for problem in info.problems:
        cause, _, fix = problem.partition("; ")
        check = "permissions" if problem in info.denied else "drivers"
        if check == "permissions" and board.install == "user":
            fix = 'a user\'s install is granted nothing; deploy it with install = "system", or set clocks = "paced"'
        yield report(check, "failed", cause, fix or deploy)
    yield from _cycles(report, board, info, deploy)
    lowest_hz, top_hz = min(levels_of(info), default=top_hz_of(info)), top_hz_of(info)
    steps = [(hz, 1) for hz in sorted({lowest_hz, top_hz})]
    if info.meter:
        steps.insert(0, (lowest_hz, 0))
    try:
        efforts = exercise(ring, board.satellite, steps, step_s(info))
    except SmecError as error:
        if info.problems:
            yield report("control", "skipped", "it takes no work until that is mended")
            return
        cause, _, fix = str(error).removeprefix(f"{subject_of(board)} ").partition("; ")
        yield report("control", "failed", f"it {cause}", fix or f"wait for any other run to end, or {deploy}")
        return
    if info.is_paced:
        yield report("control", "ok", "it compresses; its clocks are emulated by pacing, which needs no permission")
    else:
        yield report("control", "ok", "it compresses, and has permission to set its clocks")
        yield _levels(report, info, [effort for effort in efforts if effort.done])
        yield from _health(report, efforts)
    yield _meter(report, board, info, efforts[0], efforts[-1])


def step_s(info: BoardInfo) -> float:
    """How long to hold each load, so as to get a reading of the clock and a few of the meter."""
    if info.is_paced and not info.meter:
        return PACED_STEP_S
    meter_s = METER_INTERVALS * info.meter.interval_s + info.meter.delay_s if info.meter else 0
    return settle_s(info) + max(1.5 * HEALTH_PERIOD_S, meter_s)


def _version(report: Report, description: Description, deploy: str) -> Finding:
    """Compares the agent's code with ours. An agent that smec deploy did not install has only a release number."""
    theirs, ours = description.software.get(DISTRIBUTION, "unknown"), agent_version()
    if theirs not in (ours, ours.rpartition("+")[0]):
        return report("version", "failed", f"its agent is {theirs}, and this machine's is {ours}", deploy)
    python, info = description.software.get("python"), description.board
    return report("version", "ok", f"{theirs}, Python {python}, {info.machine}, {info.model}")


def _timing(report: Report, ring: Ring, satellite: int) -> Finding:
    ring.uplink.synchronise([satellite])
    clock = ring.uplink.contacts[satellite].clock
    text = f"{clock.offset_s:+.3f} s from the ground's, measured to within {clock.uncertainty_s * 1e3:.2f} ms"
    if clock.uncertainty_s > TIMING_S:
        fix = "its times are no more exact than that; use wired Ethernet, and keep both machines idle"
        return report("clock offset", "warning", text, fix)
    return report("clock offset", "ok", text)


def _space(report: Report, free_bytes: int) -> Finding:
    text = f"{free_bytes / 1e9:.2f} GB"
    if free_bytes >= AMPLE_FREE_BYTES:
        return report("free space", "ok", text)
    fix = "clear some space on its disk; a source holds each distinct image of the task, uncompressed"
    return report("free space", "failed" if free_bytes < LEAST_FREE_BYTES else "warning", text, fix)


def _cycles(report: Report, board: Board, info: BoardInfo, deploy: str) -> Iterator[Finding]:
    if info.cycle_counter == "counting":
        yield report("cycles", "ok", "they are measured by the hardware counter")
    elif info.cycle_counter:
        cause, _, fix = COUNTER_PROBLEMS[info.cycle_counter].partition("; ")
        if info.cycle_counter != "forbidden":
            fix = "use a kernel that has the processor's counters; most virtual machines have none"
        elif board.cycle_counter:
            fix = deploy
        elif board.install == "user" or not board.host:
            fix = "have root put kernel.perf_event_paranoid = 2 in /etc/sysctl.d, and run sysctl --system"
        text = f"{cause}, so cycles will be estimated from CPU time"
        yield report("cycles", "failed" if board.cycle_counter else "warning", text, fix)


def _clock_label(info: BoardInfo, efforts: list[Effort]) -> str:
    """Where the clock's readings came from. Most kernels only echo the requested level, which is no measurement."""
    if info.is_simulated:
        return "simulated"
    return "measured" if all(effort.median("measured_hz") for effort in efforts) else "as the kernel reports it"


def _levels(report: Report, info: BoardInfo, efforts: list[Effort]) -> Finding:
    label = _clock_label(info, efforts)
    for effort in efforts:
        applied_hz = effort.done[0].applied_hz or top_hz_of(info)
        found_hz = effort.clock_hz
        if found_hz is None or abs(found_hz / applied_hz - 1) > CLOCK_TOLERANCE:
            found = "could not be read back" if found_hz is None else f"ran at {found_hz / 1e6:.0f} MHz ({label})"
            fix = "stop whatever else sets its clocks, such as jetson_clocks or force_turbo, and check its cooling"
            # Without a table, as on most PCs, the processor has the last word and its top clock is only a peak.
            status = "failed" if info.policies[0].frequencies_hz else "warning"
            return report("levels", status, f"set to {applied_hz / 1e6:.0f} MHz, the clock {found}", fix)
    levels = levels_of(info)
    span = f"{len(levels)} from {min(levels) / 1e6:.0f} to {max(levels) / 1e6:.0f} MHz"
    mode = f", in power mode {info.power_mode}" if info.power_mode else ""
    return report("levels", "ok", f"{span}{mode}; the clock follows when set ({label})")


def _health(report: Report, efforts: list[Effort]) -> Iterator[Finding]:
    readings = [reading for effort in efforts for reading in effort.readings]
    if any(reading.under_voltage for reading in readings):
        yield report("supply", "failed", "it reports under-voltage", "use a stronger supply and a shorter cable")
    elif any(reading.throttled for reading in readings):
        yield report("cooling", "failed", "it throttles with one core busy", "fit a heat sink or a fan")


def _meter(report: Report, board: Board, info: BoardInfo, idle: Effort, busy: Effort) -> Finding:
    meter = info.meter
    if meter is None and info.meter_hint:
        cause, _, fix = info.meter_hint.partition("; ")
        return report("meter", "warning", f"{cause}, so its energy will be modelled", fix)
    if meter is None and (board.clocks == "paced" or board.meter == "none") and not board.virtual:
        return report("meter", "ok", "none is read, so its energy will be modelled")
    if meter is None:
        fix = 'wire one as docs/guides/bench.md shows, or set meter = "none" for this board'
        return report("meter", "warning", "none was found, so its energy will be modelled", fix)
    if not (power_w := busy.median("power_w")) or power_w < 0:
        found = "gave no reading" if power_w is None else f"reads {power_w:g} W"
        return report("meter", "failed", f"{meter.name} {found}", "check its wiring, and the shunt's direction")
    if odd := implausible_reading(info.model, meter, idle.median("power_w"), power_w):
        return report("meter", "warning", *odd)
    text = f"{meter.name} reads {power_w:.2f} W with one core busy ({meter.label}), and covers {meter.covers}"
    return report("meter", "ok", text)
