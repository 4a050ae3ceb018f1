"""Runs a plan from start to end: checks the input, brings up the ring, flies, and writes the run folder."""

import platform
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from functools import partial
from importlib.metadata import version
from pathlib import Path

from ground.checking.checker import check
from ground.costs.embedded_profile import check_bench, profile_of
from ground.costs.profile import Profile
from ground.planning.replanning import replan, replan_mission
from ground.prediction.timing import predict_timing
from ground.station import journal
from ground.station.mission_supervisor import Course
from ground.station.staging import own_tiles, stage
from ground.station.station import Hooks, Station
from ground.station.supervisor import Supervisor
from ground.station.uplink import PING_S
from ground.station.window import starts_amid_work, window_of
from hil.bench.external_meters import check_meters, external_meters
from hil.bench.injector import Injector
from hil.bench.plugins import check_meter_files
from hil.bench.ring import Ring, open_ring, open_simulated_ring
from hil.bench.sample_images import SampleImages
from hil.bench.scale import Scale, Venue, choose_scale
from hil.deploy.bundle import agent_version
from hil.deploy.strikes import open_strikers
from hil.faults import Fault, parse_fault, with_faults
from hil.imagery import Tiles
from hil.imagery.footprint_tiles import tiles_for
from hil.imagery.mosaic import Mosaic, open_mosaic
from hil.metering.energy import FEWEST_INTERVALS
from hil.output.observer import SILENT, Observer
from hil.output.wording import word
from hil.results.folder import Header, Writer, check_free
from hil.results.run import Run
from hil.simulation.pixels import SimulatedTiles
from hil.testbed import Testbed, load_testbed
from protocol.base import plugins
from protocol.base.errors import InputError, SmecError
from protocol.base.limits import MAX_UPLINKED_FRAMES, check_time_scale
from protocol.base.notices import detail, info, warning
from protocol.base.priority import GIL_SWITCH_S
from protocol.messages.control import Conditions
from protocol.plan import Plan

IDLE_S = (2.0, 15.0)  # The least and the most that the baseline takes unless the user says.
CALM_S = 10.0  # The mission's seconds between a simulated ring's statuses, while no fault is near.
LONGEST_CALM_S = 3600.0
PACKAGES = ("smec-testbed", "numpy", "cvxpy", "clarabel", "pyzmq", "zstandard")
STEADIED = (
    "paced cores were held to the speed that their host had when it was calibrated, so cycles, busy times and latency "
    "leave out its drift; CPU times do not"
)
REPEAT_STEADIED = "the command that repeats this run keeps that speed only if you add the comparison's --profile"
AMID_WORK = (
    "the window starts while satellites compress. Its first charge and temperature are the plan's, which spreads work "
    "evenly over an epoch, so the jobs that are then under way may be counted twice or not at all"
)


@dataclass(frozen=True)
class Options:
    """The options of `smec run`. `notices` are kept with the run, and shown in its report."""

    testbed: Path | None = None
    images: Path | None = None
    board: str | None = None
    time_scale: float | None = None
    faults: Sequence[str] = ()
    keep_images: bool = False
    idle_s: float | None = None
    storage_bytes: int = Conditions().storage_bytes
    notices: Sequence[str] = ()
    simulate: bool = False
    seed: int = 0
    sudo_password: Callable[[str], str] | None = None  # By name, for a deployed board that is to be killed or frozen.
    mosaic: Path | None = None
    window: tuple[float, float] | None = None  # In the mission's seconds.


@dataclass(frozen=True)
class Bench:
    """A ring with the images staged on it, ready to fly any plan of the same task. A simulated one has no `tiles`."""

    ring: Ring
    tiles: Tiles | None
    digests: Sequence[str]
    observer: Observer = SILENT
    mosaic: Mosaic | None = None

    @property
    def images(self) -> str:
        return self.tiles.description if self.tiles is not None else "none: a simulated run has no pixels"

    @property
    def is_synthetic(self) -> bool:
        return self.tiles is not None and self.tiles.synthetic

    def host_speeds(self, plan: Plan, profile: Profile | None = None) -> tuple[tuple[int, float], ...]:
        """Paced cores keep the speed that they have in `profile`, or else in the plan's own."""
        profile = profile or (profile_of(plan) if plan.profile else None)
        return tuple(profile.host_speeds(len(plan.satellites)).items()) if profile and not self.ring.simulator else ()

    def choose_scale(self, plan: Plan, time_scale: float | None = None, profile: Profile | None = None) -> Scale:
        venue = Venue(self.ring, self.digests, Conditions(host_speeds=self.host_speeds(plan, profile)))
        return choose_scale(venue, plan, time_scale, self.observer)


class RunInterrupted(KeyboardInterrupt):
    """A signal ended a run that had started. Its journal is written, up to that moment."""


def run_plan(plan: Plan, out: Path, options: Options, observer: Observer = SILENT) -> Run:
    """A run that falls short is still returned; its summary says so."""
    check_free(out)
    check(plan)
    with closing(Writer(out)) as writer, ExitStack() as stack:
        try:
            with open_bench(plan, options, observer) as bench:
                mosaic = bench.mosaic and stack.enter_context(closing(bench.mosaic))
                fly(bench, plan, writer, options)
        except KeyboardInterrupt as interrupt:
            if writer.started:
                raise RunInterrupted from interrupt
            raise
        if mosaic and not writer.error:
            _write_mosaic(mosaic, out, observer)
    if writer.error:
        raise SmecError(f"the run was stopped: {writer.error.strerror}. Make room, then run smec report {out}")
    return Run(out)


def _write_mosaic(mosaic: Mosaic, out: Path, observer: Observer) -> None:
    observer.notice(info("writing-mosaic"))
    try:
        paths = mosaic.write()
    except SmecError as error:
        raise SmecError(f"{error}. The run itself is kept: smec report {out} writes its report") from error
    observer.notice(info("mosaic", paths=paths))


@contextmanager
def open_bench(plan: Plan, options: Options, observer: Observer = SILENT) -> Iterator[Bench]:
    """All input is checked before any agent is started."""
    testbed = load_testbed(options.testbed) if options.testbed else Testbed()
    faults = check_options(plan, options)
    if options.simulate:
        with open_simulated_ring(plan) as ring:
            yield Bench(ring, None, SimulatedTiles.digests, observer)
        return
    check_meters(testbed)
    tiles = tiles_for(plan, options.images)
    mosaic = open_mosaic(options.mosaic, plan, options.images, tiles) if options.mosaic else None
    for notice in tiles.notices:
        observer.notice(notice)
    count = len(plan.satellites)
    if options.testbed and not testbed.board:
        observer.notice(warning("no-boards", testbed=options.testbed))
    observer.notice(info("images", description=tiles.description))
    observer.notice(info("starting", agents=count))
    struck = {fault.satellites[0] for fault in faults if fault.kind in ("kill", "freeze")}
    with (
        open_strikers(testbed, struck, options.sudo_password) as strikers,
        _short_gil_turns(),
        open_ring(count, testbed, options.board) as ring,
        external_meters(ring, testbed.board, observer),
    ):
        ring.strikable.update(strikers)
        for board in testbed.remote:
            if ring.descriptions[board.satellite].software.get("smec-testbed") != agent_version():
                observer.notice(warning("other-code", board=board.name))
        check_meter_files(testbed, ring.descriptions)
        if plan.profile:
            check_bench(plan, [description.board for description in ring.descriptions])
        digests = tiles.for_each_image(ring.keep(tiles)) if plan.images else []
        for source in plan.sources:
            sent = stage(ring.uplink, source, ring.store, own_tiles(plan, source, digests))
            observer.notice(detail("staged", tiles=sent, board=ring.uplink.name(source)))
        yield Bench(ring, tiles, digests, observer, mosaic)


def check_options(plan: Plan, options: Options) -> list[Fault]:
    """Raises InputError for options that cannot be used with this plan. Returns the parsed faults."""
    check_time_scale(options.time_scale)
    if plan.timeline and options.storage_bytes != Options.storage_bytes:
        raise InputError("--storage-mb: a mission of hours plans for its stores, so set storage.capacity_gb instead")
    if options.window:
        window_of(plan, *options.window)
    if not plan.timeline and len(plan.frames) * len(plan.satellites) > MAX_UPLINKED_FRAMES:
        raise InputError(
            f"every agent is sent the whole plan, so a ring of {len(plan.satellites)} can fly at most "
            f"{MAX_UPLINKED_FRAMES // len(plan.satellites)} frames, not {len(plan.frames)}; split the task"
        )
    if options.idle_s is not None and not 0 <= options.idle_s <= 3600:
        raise InputError(f"--idle {options.idle_s:g}: it must be between 0 and 3600 seconds")
    if not 0 <= options.seed < 2**62:
        raise InputError(f"--seed {options.seed}: it must be a whole number from 0 to 2^62")
    if options.simulate:
        if options.mosaic:
            raise InputError("--mosaic: a simulated run has no pixels; leave out --simulate")
        if options.images or options.keep_images:
            flag = "--images" if options.images else "--keep-images"
            raise InputError(f"{flag}: a simulated run has no pixels; calibrate on the images, and give that --profile")
        if (options.board or options.testbed) and not plan.profile:
            flag = "--board" if options.board else "--testbed"
            raise InputError(f"{flag}: a simulated run knows boards only by their profile; add --profile")
    else:  # A simulated satellite runs no plug-in.
        plugins.check(plan.onboard_plugins, plan.plugins, "its file has changed since the plan was made, so plan again")
    return [parse_fault(spec, plan) for spec in options.faults]


def fly(
    bench: Bench,
    plan: Plan,
    writer: Writer,
    options: Options,
    scale: Scale | None = None,
    profile: Profile | None = None,
) -> None:
    """One flight, into one folder. Flights that are to be compared share a `scale`, and the `profile` of their host."""
    ring, faults = bench.ring, [parse_fault(spec, plan) for spec in options.faults]
    if host_speeds := bench.host_speeds(plan, profile):
        notices = (STEADIED,) if plan.profile else (STEADIED, REPEAT_STEADIED)
        options = replace(options, notices=(*options.notices, *notices))
    if options.window and starts_amid_work(plan, window_of(plan, *options.window)):
        options = replace(options, notices=(*options.notices, AMID_WORK))
    if not ring.simulator:  # A plan that was written by hand may name a plug-in without its digest.
        plan = plan.model_copy(update={"plugins": plugins.digests(plan.onboard_plugins) | plan.plugins})
    scale = scale or bench.choose_scale(plan, options.time_scale, profile)
    plan = plan.model_copy(update={"boards": scale.boards})
    header = _header(bench, plan.stretched(scale.time_scale), options, faults, scale, drift_corrected=bool(host_speeds))
    flown = header.flown(plan)
    end_s = max(flown.capture_s(k) + (latency_s or 0) for k, latency_s in enumerate(header.predicted_latency_s))
    if header.window:
        end_s = min(end_s, header.window.until_s * scale.time_scale)
    if ring.simulator:
        ring.simulator.prepare(flown, options.seed)
    elif plan.timeline:
        bench.observer.notice(info("mission-time-scale", time_scale=scale.time_scale))
    else:
        bench.observer.notice(info("time-scale", time_scale=scale.time_scale, slot_s=flown.slot_s, run_s=end_s))
    writer.begin(header, plan)
    sample_images = SampleImages(flown, writer.folder, options.keep_images, has_pixels=not ring.simulator)

    def record(entry: journal.Entry) -> None:
        writer.record(entry)
        view.record(entry)
        injector.follow(entry)

    injector = Injector(faults, flown, ring.strikable, record, ring.simulator.clock.at if ring.simulator else None)

    def tick(now: float, supervisor: Supervisor) -> None:
        injector.tick(now)
        view.tick(now, supervisor.health)

    hooks = Hooks(
        record, tick, lambda request: replan(plan, *request), sample_images.wants, sample_images.keep, injector.ends_s
    )
    if plan.timeline:
        calm_s = min(CALM_S * scale.time_scale, LONGEST_CALM_S) if ring.simulator else 0.0
        course = Course(header.window, injector.times_s, injector.strikes_s, calm_s if calm_s > PING_S else 0.0)
        hooks = replace(hooks, replan_mission=partial(replan_mission, plan), course=course)
    if bench.mosaic:
        hooks = replace(hooks, on_strip=bench.mosaic.keep)
    usual = Conditions(storage_bytes=options.storage_bytes, host_speeds=host_speeds, seed=options.seed)
    if plan.timeline:
        hosts = [description.board.host_id for description in ring.descriptions]
        shared = tuple(n for n, host in enumerate(hosts) if hosts.count(host) > 1)
        usual = usual.model_copy(update={"shared_meters": shared})
    station = Station(ring.uplink, flown, ring.store, bench.digests, with_faults(usual, faults, flown), hooks)
    try:
        with (SILENT if ring.simulator else bench.observer).flight(flown, end_s) as view:
            for n, description in enumerate(ring.descriptions):
                name = ring.uplink.contacts[n].endpoint.name
                record(journal.AgentDescribed(satellite=n, name=name, description=description))
            station.fly(*_meter_times_s(ring, options))
    except OSError as error:
        if not writer.started:
            raise
        writer.error = writer.error or error
    finally:
        _keep_logs(ring, writer)


def _meter_times_s(ring: Ring, options: Options) -> tuple[float, float]:
    """How long to idle on each side of the run, and to linger. A board may have a meter that we cannot see."""
    meters = [item.board.meter for item in ring.descriptions if item.board.meter]
    interval_s = max((meter.interval_s for meter in meters), default=0.0)
    delay_s = max((meter.delay_s for meter in meters), default=0.0)
    needs_baseline = bool(meters) or (len(ring.local) < len(ring.descriptions) and not ring.simulator)
    idle_s = min(max(1.2 * FEWEST_INTERVALS * interval_s, IDLE_S[0]), IDLE_S[1]) if needs_baseline else 0.0
    return idle_s if options.idle_s is None else options.idle_s, 2 * interval_s + delay_s


def _header(
    bench: Bench, flown: Plan, options: Options, faults: Sequence[Fault], scale: Scale, drift_corrected: bool
) -> Header:
    tiles = bench.tiles
    return Header(
        created=datetime.now(timezone.utc).isoformat(timespec="seconds"),
        command=_command(flown, options, scale),
        **scale._asdict(),
        simulated=options.simulate,
        seed=options.seed,
        window=window_of(flown, *options.window) if options.window else None,
        drift_corrected=drift_corrected,
        images=bench.images,
        synthetic=bench.is_synthetic,
        tile_origins=tiles.origins if tiles is not None and flown.screening else (),
        faults=tuple(faults),
        notices=(*options.notices, *flown.notices, *(() if tiles is None else map(word, tiles.notices))),
        software={"python": platform.python_version(), "platform": platform.platform()}
        | {package: version(package) for package in PACKAGES},
        predicted_latency_s=tuple(predict_timing(flown).latency_s),
        min_psnr_db=_min_psnr_db(flown),
    )


def _min_psnr_db(plan: Plan) -> float | None:
    """The scenario's floor on quality. Several tasks are stored as a list, and all have the same floor."""
    task = plan.scenario.get("task", {})
    floor_db: float | None = (task[0] if isinstance(task, list | tuple) else task).get("min_psnr_db")
    return floor_db


def _command(plan: Plan, options: Options, scale: Scale) -> str:
    words = ["smec", "run", "plan.json", "--out", "repeat", "--time-scale", repr(scale.time_scale)]
    values = {
        "--set": f"cpu.boards={scale.boards:.15g}",
        "--testbed": options.testbed and options.testbed.absolute(),
        "--images": options.images and options.images.absolute(),
        "--board": options.board,
        "--idle": options.idle_s,
        "--storage-mb": None if options.storage_bytes == Options.storage_bytes else options.storage_bytes / 1e6,
        "--seed": options.seed or None,
        "--window": options.window and "{:.15g}:{:.15g}".format(*options.window),
    }
    for flag, value in (*values.items(), *(("--fault", spec) for spec in options.faults)):
        words += [] if value is None else [flag, str(value)]
    for source in dict.fromkeys(filter(None, map(plugins.source_of, plan.onboard_plugins.values()))):
        words += ["--plugin", str(source.path)]
    switches = {"--keep-images": options.keep_images, "--simulate": options.simulate}
    return shlex.join([*words, *(flag for flag, is_on in switches.items() if is_on)])


def _keep_logs(ring: Ring, writer: Writer) -> None:
    with suppress(OSError):
        for agent in ring.local.values() if writer.started else ():
            if agent.log.stat().st_size:
                (writer.folder / "logs").mkdir(exist_ok=True)
                shutil.copyfile(agent.log, writer.folder / "logs" / f"{agent.name}.log")


@contextmanager
def _short_gil_turns() -> Iterator[None]:
    """Arrivals are stamped on the main thread, which the decoders must not keep waiting."""
    before_s = sys.getswitchinterval()
    sys.setswitchinterval(GIL_SWITCH_S)
    try:
        yield
    finally:
        sys.setswitchinterval(before_s)
